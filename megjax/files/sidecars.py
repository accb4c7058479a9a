"""Which files of a BIDS layout speak of a recording, by the specification's rule of inheritance."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from megjax.feedback.problems import InputError
from megjax.files.tables import read_text

LEVELS = 4  # of folders from which a sidecar is inherited: the data type's, session's, subject's and root


def entities(path: Path) -> dict[str, str]:
    """Such as {"sub": "01", "task": "tones"}. A run or a split has no leading zeros."""
    found = dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", path.name))
    return found | {key: str(int(found[key])) for key in ("run", "split") if found.get(key, "").isdecimal()}


def sidecars(path: Path, ending: str, free: Sequence[str] = ()) -> list[Path]:
    """Those that apply, the most specific first. They may have the `free` entities, if `path` has not."""
    own, found = entities(path), []
    for folder in path.absolute().parents[:LEVELS]:
        ranks = {}
        for file in folder.glob(f"*{ending}"):
            more = {key: value for key, value in entities(file).items() if own.get(key) != value}
            is_sidecar = file.name.split("_")[-1] == ending and not file.name.startswith(".")
            if is_sidecar and more.keys() <= set(free) - own.keys():
                # Of several spaces, the one that is the head frame comes first.
                others = len(more.keys() - {"space"})
                ranks[file] = others, len(more) - len(entities(file)), more.get("space") != "CapTrak", file
        found += sorted(ranks, key=ranks.__getitem__)
        if not re.fullmatch(r"eeg|meg|anat|(ses|sub)-.+", folder.name):
            break
    return found


def merged(files: Sequence[Path]) -> dict[str, Any]:
    """What these JSON sidecars say. The first has the last word."""
    found: dict[str, Any] = {}
    for file in reversed(files):
        try:
            found |= dict(json.loads(read_text(file)))
        except (ValueError, TypeError) as error:
            raise InputError(f"{file} is not a JSON object ({error}). Mend it, or move it away.") from error
    return found


def coordinate_system(table: Path, recording: Path | None = None) -> dict[str, Any]:
    """What is said of a table of electrodes, for its own space if that is named."""
    if not table.name.lower().endswith("electrodes.tsv"):
        return {}
    space, named = entities(table).get("space"), table.with_name(re.sub(r"space-[^_]+_", "", table.name))
    found = sidecars(named, "coordsystem.json", ["space"])
    found = found or sidecars(recording or named, "coordsystem.json", ["space", "acq", "task", "run"])
    spaces = {entities(file).get("space") for file in found}
    chosen = space if space in spaces else spaces.pop() if space is None and len(spaces) == 1 else None
    own = merged([file for file in found if entities(file).get("space") == chosen])
    return {"EEGCoordinateSystem": space} | own
