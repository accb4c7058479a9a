"""One person's recording, as an average or as epochs for each condition."""

import re
from collections.abc import Sequence
from pathlib import Path

import mne

from megjax.feedback.problems import InputError, Remarks, listed
from megjax.files import Instance
from megjax.files.conditions import choose_condition
from megjax.files.recordings import read_recordings
from megjax.recordings.inputs.recording import Band
from megjax.study.bids import check_runs, read_run
from megjax.study.people import Person

MOST_CONDITIONS = 8  # that are fitted unasked. A recording with more kinds of event needs a choice.
UNNAMED = "average"
WEIGHT = re.compile(r"\b\d\.\d\d × ")  # in MNE's name for a mean of several kinds of event


def _name(evoked: mne.Evoked) -> str:
    """MNE names a mean of several kinds of event by their shares of the trials, which differ between people.

    So "0.48 × tone/low + 0.52 × tone/high" is "tone", as in mne-bids-pipeline, or else the kinds' sum.
    """
    name, n_kinds = WEIGHT.subn("", evoked.comment or UNNAMED)
    kinds = [kind.split("/") for kind in name.split(" + ")]
    common = [tag for tag in kinds[0] if all(tag in kind for kind in kinds)]
    return "/".join(common) if common and n_kinds == len(kinds) and " - " not in name else name


def _is_difference(name: str, names: Sequence[str]) -> bool:
    """Whether it is `mne.combine_evoked`'s name for one of the others less something."""
    first, minus, _ = name.partition(" - ")
    return bool(minus) and (first in names or first.startswith("("))


def _cut(
    raw: mne.io.BaseRaw, codes: dict[str, int], epoch: tuple[float, float], band: Band | None
) -> mne.Epochs:
    raw.load_data()
    if band is not None:  # before the cut, since a filter may be longer than an epoch
        raw.filter(band[0] or None, band[1])
    events, _ = mne.events_from_annotations(raw, codes)
    return mne.Epochs(
        raw, events, codes, *epoch, baseline=None, proj=False, on_missing="ignore", event_repeated="drop"
    )


def _epochs(
    runs: list[mne.io.BaseRaw],
    file: Path,
    wanted: Sequence[str],
    epoch: tuple[float, float],
    band: Band | None,
) -> mne.BaseEpochs:
    """Around the wanted events of all runs. A channel that is bad in one is bad in all."""
    kinds = sorted({kind for raw in runs for kind in mne.events_from_annotations(raw)[1]})
    if not kinds:
        raise InputError(f"{file} is continuous and has no events. Give its epochs or its averages.")
    # Events of other kinds may fall on the same sample, and epochs can hold only one of them.
    tagged = [kind for kind in kinds if any(set(name.split("/")) <= set(kind.split("/")) for name in wanted)]
    codes = {str(kind): code for code, kind in enumerate(tagged or kinds, 1)}
    bads = sorted({name for raw in runs for name in raw.info["bads"]})
    for raw in runs:
        raw.info["bads"] = list(bads)
    parts = [_cut(raw, codes, epoch, band) for raw in runs if set(raw.annotations.description) & set(codes)]
    try:
        return mne.concatenate_epochs(parts) if len(parts) > 1 else parts[0].load_data()
    except ValueError as error:
        raise InputError(
            f"The runs of {file.name} cannot be joined ({error}). Bring them to one head position and one "
            "set of channels, as mne-bids-pipeline does, and give its derivatives."
        ) from error


class Recorded:
    """What a person's files hold. Continuous ones are filtered to `band`, and cut to `epoch`."""

    def __init__(
        self, person: Person, wanted: Sequence[str], epoch: tuple[float, float], band: Band | None
    ) -> None:
        check_runs(person)
        self.remarks, self._file = Remarks(), person.files[0]
        self._found: list[Instance] = [
            inst
            for file in person.files
            for inst in ([read_run(file)] if person.bids_root else read_recordings(file, self.remarks))
        ]
        self.was_continuous = isinstance(self._found[0], mne.io.BaseRaw)
        if self.was_continuous:
            self._found = [_epochs(self._found, self._file, wanted, epoch, band)]
        elif len(person.files) > 1:
            raise InputError(
                f"{person.name} has several recordings: {listed([file.name for file in person.files])}. "
                "Give a list of files, with one for each person."
            )

    def names(self) -> list[str]:
        """Of all its conditions."""
        first = self._found[0]
        if isinstance(first, mne.BaseEpochs):
            names = list(first.event_id)
        else:
            names = [_name(evoked) for evoked in self._found if evoked.kind == "average"]
            # A difference of two conditions shares their trials, so it is fitted only if it is asked for.
            names = [name for name in names if not _is_difference(name, names)]
        if not 0 < len(names) <= MOST_CONDITIONS or len(set(names)) < len(names):
            raise InputError(
                f"{self._file} has {len(names)} conditions: {listed(names, 12)}. Choose some by name or "
                "number, with conditions (--condition)."
            )
        return names

    def condition(self, name: str) -> Instance:
        averages = (inst for inst in self._found if isinstance(inst, mne.Evoked) and inst.kind == "average")
        for inst in averages:  # A condition that is called "1" is not the file's second.
            if name in (inst.comment, _name(inst)):
                return inst
        return choose_condition(self._found, name, str(self._file), self.remarks, must_choose=True)
