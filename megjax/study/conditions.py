"""One person's recording, as an average or as epochs for each condition."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import mne

from megjax.feedback.problems import InputError, Remarks, listed
from megjax.files import Instance
from megjax.files.conditions import choose_condition
from megjax.files.recordings import MIXED_RATES, NAMING, read_recordings
from megjax.recordings.inputs.recording import Band
from megjax.study.bids import check_runs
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


def _is_contrast(comment: str, names: Collection[str]) -> bool:
    """Whether it is `mne.combine_evoked`'s name for a sum of these conditions, with any weights."""
    terms = [re.sub(r"^-?([\d.]+ × )?", "", term) for term in re.split(r" [+-] ", comment)]
    known = [term.startswith("(") or (term != comment and term in names) for term in terms]
    is_signed = " - " in comment or comment.startswith("-")
    if not is_signed and WEIGHT.match(comment):  # the mean of one condition's kinds of event
        return False
    return any(known) if is_signed or " × " in comment else len(terms) > 1 and all(known)


def _cut(
    raw: mne.io.BaseRaw, codes: dict[str, int], epoch: tuple[float, float], band: Band | None
) -> mne.Epochs:
    raw = raw.copy().load_data()  # Only one run's samples are held at a time.
    if band is not None:  # before the cut, since a filter may be longer than an epoch
        raw.filter(band[0] or None, band[1])
    events, _ = mne.events_from_annotations(raw, codes)
    options = {"baseline": None, "proj": False, "on_missing": "ignore", "event_repeated": "drop"}
    return mne.Epochs(raw, events, codes, *epoch, preload=True, **options)


def _epochs(
    runs: list[mne.io.BaseRaw],
    file: Path,
    wanted: Sequence[str],
    epoch: tuple[float, float],
    band: Band | None,
) -> list[mne.BaseEpochs]:
    """Around the wanted events, for each run that has any."""
    kinds = sorted({kind for raw in runs for kind in mne.events_from_annotations(raw)[1]})
    if not kinds:
        raise InputError(f"{file} is continuous and has no events. Give its epochs or its averages.")
    # Events of other kinds may fall on the same sample, and epochs can hold only one of them.
    tagged = [kind for kind in kinds if any(set(name.split("/")) <= set(kind.split("/")) for name in wanted)]
    codes = {str(kind): code for code, kind in enumerate(tagged or kinds, 1)}
    return [_cut(raw, codes, epoch, band) for raw in runs if set(raw.annotations.description) & set(codes)]


class Recorded:
    """What a person's files hold. Continuous ones are filtered to `band`, and cut to `epoch`."""

    def __init__(
        self, person: Person, wanted: Sequence[str], epoch: tuple[float, float], band: Band | None
    ) -> None:
        check_runs(person)
        self.remarks, self._file = Remarks(), person.files[0]
        harmless = NAMING, MIXED_RATES  # It is loaded whole.
        self._runs: list[list[Any]] = [read_recordings(file, self.remarks, harmless) for file in person.files]
        self.info, self.was_continuous = self._runs[0][0].info, isinstance(self._runs[0][0], mne.io.BaseRaw)
        if self.was_continuous:
            raws = [raw for (raw,) in self._runs]
            self._runs = [[one] for one in _epochs(raws, self._file, wanted, epoch, band)]

    def names(self) -> list[str]:
        """Of all its conditions."""
        found = self._runs[0]
        if isinstance(found[0], mne.BaseEpochs):
            names = list(dict.fromkeys(name for (epochs,) in self._runs for name in epochs.event_id))
        else:
            averages = [evoked for evoked in found if evoked.kind == "average"]
            every = [name for evoked in averages for name in (evoked.comment, _name(evoked))]
            # A contrast shares the trials of its conditions, so it is fitted only if it is asked for.
            names = [_name(evoked) for evoked in averages if not _is_contrast(evoked.comment or "", every)]
        if not 0 < len(names) <= MOST_CONDITIONS or len(set(names)) < len(names):
            raise InputError(
                f"{self._file} has {len(names)} conditions: {listed(names, 12)}. Choose some by name or "
                "number, with conditions (--condition)."
            )
        return names

    def _condition(self, found: list[Any], name: str) -> Instance:
        averages = (inst for inst in found if isinstance(inst, mne.Evoked) and inst.kind == "average")
        for inst in averages:  # A condition that is called "1" is not the file's second.
            if name in (inst.comment, _name(inst)):
                return inst
        return choose_condition(found, name, str(self._file), self.remarks, must_choose=True)

    def runs(self, name: str) -> list[Instance]:
        """This condition, from each run that has trials of it."""
        runs = [self._condition(found, name) for found in self._runs]
        for run in runs[1:] if isinstance(runs[0], mne.Evoked) else ():
            run.comment = runs[0].comment  # which makes them runs of one
        return [run for run in runs if isinstance(run, mne.Evoked) or len(run)] or runs[:1]
