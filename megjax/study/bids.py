"""The people of a BIDS data set, or of what mne-bids-pipeline derived from one."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import mne

from megjax.feedback.problems import InputError, listed
from megjax.feedback.verbosity import log_level
from megjax.files.bids import RECORDING
from megjax.files.recordings import is_4d_folder
from megjax.files.sidecars import entities
from megjax.study.people import Person

DESCRIPTION = "dataset_description.json"
NOBODY = ("average", "emptyroom")  # the subjects that are no people
RAW = (".fif", ".fif.gz", ".ds", ".con", ".sqd", ".vhdr", ".edf", ".bdf", ".set", ".mff", ".cdt")
FOR_MAXFILTER = ("calibration", "crosstalk")  # the acquisitions that are no recordings
PIPELINE = Path("derivatives", "mne-bids-pipeline")


def is_root(path: Path) -> bool:
    return path.is_dir() and ((path / DESCRIPTION).is_file() or any(path.glob("sub-*/**/[me]eg")))


def data_set(root: Path) -> Path:
    """The folder with participants.tsv and the derivatives."""
    return root.parents[1] if root.parent.name == "derivatives" else root


def _derived(root: Path) -> list[Path]:
    """For each person and task the averages, or the cleaned epochs if the pipeline has not made those yet."""
    found: dict[tuple[Path, str | None], list[Path]] = {}
    for pattern in ("*_proc-clean*_epo.fif", "*_ave.fif"):
        own = defaultdict(list)
        for file in sorted(root.glob(f"sub-*/**/[me]eg/sub-{pattern}")):
            named = entities(file)
            # The pipeline also averages the blinks and heartbeats, as proc-ica+eog and proc-ica+ecg.
            if named.get("split", "1") == "1" and not named.get("proc", "").startswith("ica+"):
                own[file.parent, named.get("task")].append(file)
        found |= own
    return sorted(file for files in found.values() for file in files)


def _raw(root: Path) -> list[Path]:
    """Each run's file, or its first. A 4D run is a folder with no ending."""
    found = []
    for file in [*root.glob("sub-*/[me]eg/sub-*"), *root.glob("sub-*/ses-*/[me]eg/sub-*")]:
        match, named = RECORDING.fullmatch(file.name), entities(file)
        is_run = named.get("task") != "noise" and named.get("acq") not in FOR_MAXFILTER
        if match and is_run and named.get("split", "1") == "1":
            found += [file] * ((match[3] or "").lower() in RAW or is_4d_folder(file))
    return sorted(found)


def _of_runs(files: list[Path], root: Path, wanted: Sequence[str]) -> list[Path]:
    known = {entities(file).get("run", "") for file in files}
    runs = {entities(Path(f"run-{run.removeprefix('run-')}")).get("run") for run in wanted}
    if not runs <= known:
        raise InputError(
            f"{root} has not all of the runs {listed(wanted)}. It has: {listed(sorted(known), 12) or 'none'}."
        )
    return [file for file in files if entities(file).get("run") in runs or not wanted]


def _chosen(files: list[Path], root: Path, entity: str, word: str, wanted: str | None) -> list[Path]:
    """Those of one task, or one session. Nobody may have several."""
    values = {file: entities(file).get(entity, "") for file in files}
    choices = listed(sorted(set(values.values()) - {""}), 12) or "none"
    if wanted is not None:
        if kept := [file for file in files if values[file] == wanted.removeprefix(f"{entity}-")]:
            return kept
        raise InputError(f"{root} has no {word} {wanted!r}. It has: {choices}.")
    owners = {(entities(file)["sub"] if entity == "ses" else "", values[file]) for file in files}
    if len(owners) > len({owner for owner, _ in owners}):
        raise InputError(f"{root} has several {word}s: {choices}. Choose one with {word} (--{word}).")
    return files


def _companion(folder: Path, recording: Path, ending: str) -> Path | None:
    """The file of this kind that is the recording's own, or else the empty room's or the person's."""
    ranks = {None: 1, "noise": 2, "rest": 3} | {entities(recording).get("task"): 0}
    own = {file: entities(file) for file in folder.glob(f"sub-*_{ending}")}
    # An ad hoc covariance measured no noise.
    files = [file for file in own if own[file].get("task") in ranks and own[file].get("proc") != "adhoc"]
    files.sort(key=lambda file: (ranks[own[file].get("task")], own[file].get("proc") != "clean", file))
    return next(iter(files), None)


def _subject_of(forward: Path | None) -> str | None:
    """Whose MRI its source space is from. With use_template_mri that is not the person."""
    if forward is not None:
        with suppress(Exception), log_level("error"):  # A damaged one is named when it is used.
            return mne.read_source_spaces(forward)[0]["subject_his_id"]
    return None


def _anatomy(subjects_dirs: list[Path], recording: Path, subject: str | None) -> dict[str, Any]:
    """That FreeSurfer `subject`, or else the person's, and its BEM with the most layers."""
    own = entities(recording)
    names = (
        [subject] if subject else [f"sub-{own['sub']}_ses-{own.get('ses')}", own["sub"], f"sub-{own['sub']}"]
    )
    for folder in (subjects_dir / name for subjects_dir in subjects_dirs for name in names):
        found: dict[str, Any] = {}
        if (folder / "mri" / "T1.mgz").is_file():
            found |= {"subject": folder.name, "subjects_dir": folder.parent}
        if solutions := sorted(folder.glob("bem/*-bem-sol.fif")):
            found["bem"] = max(solutions, key=lambda file: file.stat().st_size)
        if found:
            return found
    return {}


def from_bids(
    root: Path,
    task: str | None,
    session: str | None,
    run: Sequence[str] | None,
    ch_type: str | None,
    subjects_dir: Path | None,
) -> list[Person]:
    """A person for each subject, with the covariance, transform and head model that the layout holds."""
    derived = _derived(root)
    files = [file for file in derived or _raw(root) if entities(file)["sub"] not in NOBODY]
    if not files:
        raise InputError(f"{root} holds no MEG or EEG recordings. Give a BIDS root, or a list of files.")
    preferred = "eeg" if ch_type == "eeg" else "meg"
    files = [file for file in files if file.parent.name == preferred] or files
    files = _chosen(_chosen(files, root, "task", "task", task), root, "ses", "session", session)
    runs = defaultdict(list)
    for file in sorted(
        _of_runs(files, root, run or ()), key=lambda file: entities(file).get("run", "").zfill(9)
    ):
        runs[f"sub-{entities(file)['sub']}"].append(file)
    freesurfer = data_set(root) / "derivatives" / "freesurfer"
    subjects_dirs = [subjects_dir] if subjects_dir else [freesurfer / "subjects", freesurfer]
    people = []
    for name, own in runs.items():
        folder, named = own[0].parent.relative_to(root), entities(own[0])
        # A covariance or a forward solution of the pipeline's does not fit the data before it cleaned them.
        kept = {"trans": "trans.fif"} | ({"cov": "cov.fif", "forward": "fwd.fif"} if derived else {})
        beside = root / folder if derived else root / PIPELINE / folder
        found = {key: path for key, ending in kept.items() if (path := _companion(beside, own[0], ending))}
        stem = "_".join(f"{key}-{named[key]}" for key in ("sub", "ses", "task") if key in named)
        found |= _anatomy(subjects_dirs, own[0], _subject_of(_companion(beside, own[0], "fwd.fif")))
        people.append(Person(name, tuple(own), folder / stem, found, None if derived else root))
    return people


def check_runs(person: Person) -> None:
    """Two versions of one run, such as before and after MaxFilter, would count its trials twice."""
    runs = [entities(file).get("run") for file in person.files]
    if len(set(runs)) < len(runs):
        raise InputError(
            f"{person.name} has several recordings that are not runs of one: "
            f"{listed([file.name for file in person.files])}. Give a list of files, with one for each person."
        )
