"""The public names, which the reference and the tests of docstrings both follow."""

import re
from importlib import import_module
from pathlib import Path


def public_names() -> dict[str, list[str]]:
    """For each module with a section in api.md: the names in its tables, and the rest of its `__all__`."""
    found: dict[str, list[str]] = {}
    for section in Path(__file__).with_name("api.md").read_text(encoding="utf-8").split("\n#")[1:]:
        if heading := re.match(r"#+ `(megjax[\w.]*)`", section):
            cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
            listed = [name for cell in cells for name in re.findall(r"`(\w+)", cell)]
            exported = getattr(import_module(heading[1]), "__all__", [])
            found[heading[1]] = list(dict.fromkeys([*found.get(heading[1], []), *listed, *exported]))
    return found
