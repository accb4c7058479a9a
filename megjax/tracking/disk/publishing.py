"""Replacing the files of one result by those of another, so that an error or a kill leaves one of them whole.

No system renames several files at once. So each name first becomes a link through one link to the old files,
that link is turned to the new files, and each name becomes a plain file again. Where there are no links, the
old files are moved aside, and come back after an error, or at the next run after a kill.
"""

import json
import os
import shutil
from contextlib import suppress
from pathlib import Path

from megjax.runtime.atomic import replacing

STAGED, LINKED, CURRENT, ASIDE, ARRIVING = "results", "linked", "current", "aside", "arriving.json"


def publish(work: Path, old: list[Path], last: str) -> None:
    """Put the files of `work / STAGED` in the place of `old`, in the folder that holds `work`.

    Where files must be moved one by one, the one named `last` leaves first and arrives last.
    """
    new = sorted((path.name for path in (work / STAGED).iterdir()), key=lambda name: (name == last, name))
    try:
        if _link_old(work, old):
            for name in dict.fromkeys([*(path.name for path in old), *new]):
                _point(work.parent / name, Path(work.name, CURRENT, name), work)
            _point(work / CURRENT, Path(STAGED), work)
        else:
            _move(work, sorted(old, key=lambda path: path.name != last), new)
    finally:
        recover(work, last)


def _link_old(work: Path, old: list[Path]) -> bool:
    if os.name == "nt":  # it cannot rename one link to a folder over another
        return False
    try:
        shutil.rmtree(work / LINKED, ignore_errors=True)
        (work / LINKED).mkdir()
        for path in old:
            os.link(path.resolve(), work / LINKED / path.name)
        _point(work / CURRENT, Path(LINKED), work)
    except OSError:
        return False
    return True


def _point(link: Path, target: Path, work: Path) -> None:
    scratch = work / "link"
    scratch.unlink(missing_ok=True)
    scratch.symlink_to(target)
    scratch.replace(link)


def _move(work: Path, old: list[Path], new: list[str]) -> None:
    (work / ASIDE).mkdir()
    for path in old:
        path.replace(work / ASIDE / path.name)
    with replacing(work / ARRIVING, overwrite=True) as scratch:
        scratch.write_text(json.dumps(new), encoding="utf-8")
    for name in new:
        (work / STAGED / name).replace(work.parent / name)
    shutil.rmtree(work / "replaced", ignore_errors=True)
    (work / ASIDE).replace(work / "replaced")


def recover(work: Path, last: str) -> None:
    """Leave one whole result as plain files, wherever `publish` stopped."""
    out = work.parent
    if (work / CURRENT).is_symlink():
        for path in list(out.iterdir()):
            if path.is_symlink() and path.readlink() == Path(work.name, CURRENT, path.name):
                if path.exists():
                    (work / CURRENT / path.name).replace(path)
                else:
                    path.unlink()
        (work / CURRENT).unlink()
    if (work / ASIDE).is_dir():
        with suppress(FileNotFoundError):
            for name in reversed(json.loads((work / ARRIVING).read_text(encoding="utf-8"))):
                (out / name).unlink(missing_ok=True)
        (work / ARRIVING).unlink(missing_ok=True)
        for path in sorted((work / ASIDE).iterdir(), key=lambda path: path.name == last):
            path.replace(out / path.name)
        (work / ASIDE).rmdir()
    (work / ARRIVING).unlink(missing_ok=True)
