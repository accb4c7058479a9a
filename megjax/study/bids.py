"""The people of a BIDS data set, or of what mne-bids-pipeline derived from one."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import mne

from megjax.feedback.problems import InputError, listed
from megjax.study.extras import require
from megjax.study.people import Person

DESCRIPTION = "dataset_description.json"
NOBODY = ("average", "emptyroom")  # the subjects that are no people
RAW = (".fif", ".ds", ".con", ".sqd", ".pdf", ".vhdr", ".edf", ".bdf", ".set", ".mff", ".cdt")
FOR_MAXFILTER = ("calibration", "crosstalk")  # the acquisitions that are no recordings
PIPELINE = Path("derivatives", "mne-bids-pipeline")


def is_root(path: Path) -> bool:
    return path.is_dir() and ((path / DESCRIPTION).is_file() or any(path.glob("sub-*/**/[me]eg")))


def data_set(root: Path) -> Path:
    """The folder with participants.tsv and the derivatives."""
    return root.parents[1] if root.parent.name == "derivatives" else root


def _entities(file: Path) -> dict[str, str]:
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", file.name))


def _derived(root: Path) -> list[Path]:
    """For each person and task the averages, or the cleaned epochs if the pipeline has not made those yet."""
    found: dict[tuple[Path, str | None], list[Path]] = {}
    for pattern in ("*_proc-clean*_epo.fif", "*_ave.fif"):
        own = defaultdict(list)
        for file in sorted(root.glob(f"sub-*/**/[me]eg/sub-{pattern}")):
            entities = _entities(file)
            # The pipeline also averages the blinks and heartbeats, as proc-ica+eog and proc-ica+ecg.
            if int(entities.get("split", 1)) == 1 and not entities.get("proc", "").startswith("ica+"):
                own[file.parent, entities.get("task")].append(file)
        found |= own
    return sorted(file for files in found.values() for file in files)


def _raw(root: Path) -> list[Path]:
    paths = require("mne_bids").find_matching_paths(
        root, suffixes=["meg", "eeg"], datatypes=["meg", "eeg"], extensions=list(RAW), ignore_nosub=True
    )
    firsts = (path for path in paths if int(path.split or 1) == 1 and path.task != "noise")
    return sorted({Path(path.fpath) for path in firsts if path.acquisition not in FOR_MAXFILTER})


def _chosen(files: list[Path], root: Path, entity: str, word: str, wanted: str | None) -> list[Path]:
    """Those of one task, or one session. Nobody may have several."""
    values = {file: _entities(file).get(entity, "") for file in files}
    choices = listed(sorted(set(values.values()) - {""}), 12) or "none"
    if wanted is not None:
        if kept := [file for file in files if values[file] == wanted.removeprefix(f"{entity}-")]:
            return kept
        raise InputError(f"{root} has no {word} {wanted!r}. It has: {choices}.")
    owners = {(_entities(file)["sub"] if entity == "ses" else "", values[file]) for file in files}
    if len(owners) > len({owner for owner, _ in owners}):
        raise InputError(f"{root} has several {word}s: {choices}. Choose one with {word} (--{word}).")
    return files


def _companion(folder: Path, recording: Path, ending: str) -> Path | None:
    """The file of this kind that is the recording's own, or else the empty room's or the person's."""
    ranks = {None: 1, "noise": 2, "rest": 3} | {_entities(recording).get("task"): 0}
    own = {file: _entities(file) for file in folder.glob(f"sub-*_{ending}")}
    # An ad hoc covariance measured no noise.
    files = [file for file in own if own[file].get("task") in ranks and own[file].get("proc") != "adhoc"]
    files.sort(key=lambda file: (ranks[own[file].get("task")], own[file].get("proc") != "clean", file))
    return next(iter(files), None)


def _anatomy(subjects_dirs: list[Path], recording: Path) -> dict[str, Any]:
    """The person's FreeSurfer subject, and its BEM with the most layers."""
    own = _entities(recording)
    names = [f"sub-{own['sub']}_ses-{own.get('ses')}", own["sub"], f"sub-{own['sub']}"]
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
    root: Path, task: str | None, session: str | None, ch_type: str | None, subjects_dir: Path | None
) -> list[Person]:
    """A person for each subject, with the covariance, transform and head model that the layout holds."""
    derived = _derived(root)
    files = [file for file in derived or _raw(root) if _entities(file)["sub"] not in NOBODY]
    if not files:
        raise InputError(f"{root} holds no MEG or EEG recordings. Give a BIDS root, or a list of files.")
    preferred = "eeg" if ch_type == "eeg" else "meg"
    files = [file for file in files if file.parent.name == preferred] or files
    files = _chosen(_chosen(files, root, "task", "task", task), root, "ses", "session", session)
    runs = defaultdict(list)
    for file in files:
        runs[f"sub-{_entities(file)['sub']}"].append(file)
    freesurfer = data_set(root) / "derivatives" / "freesurfer"
    subjects_dirs = [subjects_dir] if subjects_dir else [freesurfer / "subjects", freesurfer]
    people = []
    for name, own in runs.items():
        folder, entities = own[0].parent.relative_to(root), _entities(own[0])
        # A covariance or a forward solution of the pipeline's does not fit the data before it cleaned them.
        kept = {"trans": "trans.fif"} | ({"cov": "cov.fif", "forward": "fwd.fif"} if derived else {})
        beside = root / folder if derived else root / PIPELINE / folder
        found = {key: path for key, ending in kept.items() if (path := _companion(beside, own[0], ending))}
        stem = "_".join(f"{key}-{entities[key]}" for key in ("sub", "ses", "task") if key in entities)
        found |= _anatomy(subjects_dirs, own[0])
        people.append(Person(name, tuple(own), folder / stem, found, None if derived else root))
    return people


def check_runs(person: Person) -> None:
    """Two versions of one run, such as before and after MaxFilter, would count its trials twice."""
    runs = [_entities(file).get("run") for file in person.files]
    if len(set(runs)) < len(runs):
        raise InputError(
            f"{person.name} has several recordings that are not runs of one: "
            f"{listed([file.name for file in person.files])}. Give a list of files, with one for each person."
        )


def read_run(file: Path) -> mne.io.BaseRaw:
    """A raw recording, with what its sidecars say of channels and events."""
    mne_bids = require("mne_bids")
    return mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(file, check=False), verbose="error")


def landmarks_file(person: Person) -> Path | None:
    """The sidecar of their MRI that marks the fiducials."""
    sidecars = sorted((person.bids_root / person.name).glob("**/anat/*_T1w.json")) if person.bids_root else []
    return next((file for file in sidecars if b"AnatomicalLandmarkCoordinates" in file.read_bytes()), None)


def trans_from_landmarks(file: Path, landmarks: Path, subject: str, subjects_dir: Path) -> mne.Transform:
    """BIDS keeps no head-to-MRI transform, but the fiducials in both frames."""
    mne_bids = require("mne_bids")
    image = mne_bids.get_bids_path_from_fname(landmarks).update(extension=None)
    return mne_bids.get_head_mri_trans(
        mne_bids.get_bids_path_from_fname(file, check=False),
        t1_bids_path=image,
        fs_subject=subject,
        fs_subjects_dir=subjects_dir,
        verbose="error",
    )
