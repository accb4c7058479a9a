"""Named sources as the command line writes them, with lengths in mm."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from megjax.feedback.problems import InputError
from megjax.tracking.options.named import Source, as_sources

EXAMPLE = "Write it like 'A1; at=-47,10,51; radius=30; along=0,0,1; mirrored', or 'V1; label=lh.V1.label'."


def _parsed(text: str) -> Source:
    given: dict[str, Any] = {}
    for part in filter(None, map(str.strip, text.split(";"))):
        key, equals, value = (word.strip() for word in part.partition("="))
        try:
            if not equals:
                given |= {"mirrored": True} if key == "mirrored" else {"name": key}
            elif key in ("name", "label"):
                given[key] = value
            elif key == "radius":
                given[key] = 1e-3 * float(value)
            elif key == "at":
                given["center"] = tuple(1e-3 * float(number) for number in value.split(","))
            elif key == "along":
                given["orientation"] = tuple(map(float, value.split(",")))
            else:
                raise ValueError(key)
        except ValueError:
            raise InputError(
                f"--source {text!r} has the part {part!r}, which cannot be read. {EXAMPLE}"
            ) from None
    if 0 < max(map(abs, given.get("center", [0]))) < 0.0005:
        raise InputError(f"--source {text!r} looks like metres. Give its place in mm.")
    return Source(**given)


def parse_sources(texts: Iterable[str]) -> list[Source]:
    """Each text describes one source, or is the path of a sources.csv."""
    sources: list[Source] = []
    for text in texts:
        is_table = Path(text).suffix.lower() in (".csv", ".tsv", ".txt") and "=" not in Path(text).name
        sources += as_sources(Path(text)) if is_table else [_parsed(text)]
    return sources
