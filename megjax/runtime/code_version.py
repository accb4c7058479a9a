"""Names for the code that this process runs, under which caches keep what it makes."""

import hashlib
import re
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[1]
IMPORT = re.compile(r"^ *from (megjax[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def _read() -> dict[str, bytes]:
    sources = {}
    for path in sorted(ROOT.rglob("*.py")):
        try:
            sources[".".join(("megjax", *path.relative_to(ROOT).with_suffix("").parts))] = path.read_bytes()
        except OSError:  # an editor's dangling link, or an upgrade under way
            continue
    return sources


_imported = _read()


def is_unchanged() -> bool:
    """Whether the files are as they were at `import megjax`.

    Modules load on first use, so after an upgrade a process may run a mix of two versions. No cache may keep
    what that makes.
    """
    return _read() == _imported


@cache
def digest(module: str | None = None, within: tuple[str, ...] = ("megjax",)) -> str:
    """A name for all the code, or for one module and all that it imports from the packages `within`."""
    names = list(_imported) if module is None else [module]
    for name in names if module else ():
        for origin, members in IMPORT.findall(_imported.get(name, b"").decode()):
            for other in (origin, *(f"{origin}.{member}" for member in re.findall(r"\w+", members))):
                if other in _imported and other.startswith(within) and other not in names:
                    names.append(other)
    return hashlib.sha256(b"".join(_imported.get(name, b"") for name in sorted(names))).hexdigest()
