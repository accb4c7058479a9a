"""Several runs of one session as one recording, with the MEG of each brought to the first's head position."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Float

from megjax import files
from megjax.feedback.problems import InputError, Remarks, listed
from megjax.feedback.verbosity import log_level
from megjax.files.channel_names import locate, projector
from megjax.forward.layers import unit_sphere
from megjax.recordings.head.geometry import USUAL_ORIGIN, head_shape
from megjax.recordings.head.simulation import mne_lead_field
from megjax.recordings.inputs import channels
from megjax.recordings.inputs.conditions import SAME_PLACE, shared_info
from megjax.recordings.inputs.runs import head_movement
from megjax.recordings.inputs.sensors import coil_positions, sensor_info
from megjax.recordings.inputs.stretches import columns, enough_trials, evenly

N_DIPOLES, DEPTH = 400, 0.035  # of a layer that stands for the brain, so many m inside the nearest coil
RIDGE = 0.01  # of the layer's power at a usual channel, that is taken to be noise
MOST_SAMPLES = 2000  # that show how noisy each channel is
LEFT_OVER = 0.1  # of a run's movement: the error that it leaves along each axis.
FARTHEST = 0.04  # m. Past that, the helmet sees other parts of the brain.


class Joined(NamedTuple):
    inst: Any
    cov: mne.Covariance | None
    error_mm: float
    """What the head's movement adds to `head_error_mm`."""


def _change(
    info: mne.Info, position: mne.Transform, names: list[str], samples: Float[np.ndarray, "*trials names T"]
) -> Float[np.ndarray, "names names"]:
    """What to add to samples with the head at `position`, for those with the head where `info` has it.

    With L and L' the lead fields of a layer of dipoles at the two, it is (L' - L) L⁺. So what the brain
    cannot give, such as a sensor's own noise, stays as it was. A noisy channel counts less in L⁺, or it would
    spread to its neighbours in the pattern of a source.
    """
    there = sensor_info(info, names, False, "The first run", Remarks(quiet=True))
    (here := there.copy())["dev_head_t"] = position
    origin = np.array(USUAL_ORIGIN) if (shape := head_shape(info)) is None else shape.origin
    nearest = min(np.linalg.norm(coil_positions(own) - origin, axis=1).min() for own in (here, there))
    layer = origin + max(nearest - DEPTH, 0.6 * nearest) * unit_sphere(N_DIPOLES).vertices
    coils = [there.ch_names[pick] for pick in channels.coils(there)]
    rows, kept = [coils.index(name) for name in names], projector(info["projs"], names)
    old, new = (
        kept @ mne_lead_field(own, mne.make_sphere_model(origin, None), layer).reshape(-1, len(coils)).T[rows]
        for own in (here, there)
    )
    types, trials = np.array(info.get_channel_types(names)), samples.reshape(-1, *samples.shape[-2:])
    some = evenly(columns(enough_trials(trials, MOST_SAMPLES)).T, MOST_SAMPLES).T
    gram, ridge = old @ old.T, RIDGE * channels.type_medians(np.sum(old**2, axis=1), types)
    # A channel's own noise is in what the layer leaves of it.
    left = ridge[:, None] * np.linalg.solve(gram + np.diag(ridge), kept @ some)
    usual = channels.type_medians(noise := left.var(axis=1), types)
    ridge *= np.divide(noise, usual, out=np.ones(len(names)), where=(noise > usual) & (usual > 0))
    inverse = np.linalg.solve(gram + np.diag(ridge), old).T
    return (new - old) @ inverse @ kept


def check_alike(runs: Sequence[Any]) -> None:
    """Refuse what cannot be runs of one session."""
    first = runs[0]
    for number, run in enumerate(runs[1:], 2):
        kinds = (mne.Evoked, mne.io.BaseRaw, mne.BaseEpochs)
        fault = None
        if any(isinstance(run, kind) != isinstance(first, kind) for kind in kinds):
            fault = "is of another kind. Give all as raw recordings, as epochs or as averages."
        elif not np.isclose(run.info["sfreq"], first.info["sfreq"], rtol=1e-4):
            fault = "has another sampling rate. Resample them alike."
        elif not set(run.ch_names) & set(first.ch_names):
            fault = "has none of its channels. Give runs of one session."
        elif run.info.compensation_grade != first.info.compensation_grade:
            fault = "has another compensation grade. Match them with apply_gradient_compensation."
        elif not isinstance(run, mne.io.BaseRaw) and not (
            len(run.times) == len(first.times) and np.isclose(run.times[0], first.times[0], atol=1e-5)
        ):
            fault = "has other times. Crop them alike."
        if fault:
            raise InputError(f"The runs cannot be joined: beside the first, run {number} {fault}")


def _one(runs: Sequence[Any], samples: list[np.ndarray], info: mne.Info) -> files.Instance:
    first = runs[0]
    if isinstance(first, mne.io.BaseRaw):
        parts = [mne.io.RawArray(own, info) for own in samples]
        for part, run in zip(parts, runs, strict=True):
            marks = run.annotations
            part.set_annotations(
                mne.Annotations(marks.onset - run.first_time, marks.duration, marks.description)
            )
        return mne.concatenate_raws(parts)
    if isinstance(first, mne.Evoked):
        counts = [run.nave for run in runs]
        inst = mne.EvokedArray(np.average(samples, 0, counts), info, first.tmin, first.comment)
        inst.nave = sum(counts)
    else:
        named = [{code: name for name, code in run.event_id.items()} for run in runs]
        kinds = [own[code] for own, run in zip(named, runs, strict=True) for code in run.events[:, 2]]
        codes = {
            kind: code for code, kind in enumerate(dict.fromkeys(n for own in named for n in own.values()), 1)
        }
        events = np.c_[np.arange(len(kinds)), np.zeros(len(kinds), int), [codes[kind] for kind in kinds]]
        inst = mne.EpochsArray(
            np.concatenate(samples), info, events, first.tmin, codes, proj=False, on_missing="ignore"
        )
    inst.baseline = first.baseline
    return inst


def _movements(runs: Sequence[Any]) -> list[float]:
    """Of the cortex, from the first run to each, in m."""
    positions = [run.info["dev_head_t"] for run in runs]
    if not any(is_known := [own is not None and np.isfinite(own["trans"]).all() for own in positions]):
        return [0.0] * len(runs)
    if not all(is_known):
        raise InputError(
            f"Run {is_known.index(False) + 1} has no head position (dev_head_t), and others have. Leave it "
            "out, or copy the position of a run in which the head was at the same place."
        )
    moved = [head_movement([positions[0], own]) for own in positions]
    if max(moved) > FARTHEST:
        raise InputError(
            f"In run {np.argmax(moved) + 1} the head is {1e3 * max(moved):.0f} mm from its place in the "
            "first, too far to be corrected. Check its position, or leave it out (in a study, with --run)."
        )
    return moved


def _mixed(cov: mne.Covariance, names: list[str], changes: list[np.ndarray], n_runs: int) -> mne.Covariance:
    """The mean of the runs' covariances, once these changes were added to some of them."""
    matrix, picks = np.diag(cov.data) if cov.data.ndim == 1 else cov.data, locate(names, cov.ch_names)
    mixed = (n_runs - len(changes)) * matrix
    for change in changes:
        (step := np.eye(len(matrix)))[np.ix_(picks, picks)] += change
        mixed = mixed + step @ np.nan_to_num(matrix) @ step.T
    return mne.Covariance(mixed / n_runs, cov.ch_names, cov["bads"], cov["projs"], cov["nfree"])


def join_runs(
    runs: Sequence[Any],
    cov: mne.Covariance | None,
    bads: Sequence[str],
    ch_type: str | None,
    remarks: Remarks,
) -> Joined:
    """Raw recordings, epochs or averages. A channel that is bad or absent in one is left out of all."""
    info = shared_info({f"run {k}": run.info for k, run in enumerate(runs, 1)}, remarks)
    if lacking := [name for name in runs[0].ch_names if name not in info.ch_names]:
        remarks.note(f"Left out {listed(lacking)}, which not all runs have.")
    has_coils = np.isin(channels.of_type(info, ch_type, "The first run"), channels.coils(info)).any()
    moved = _movements(runs) if has_coils else [0.0] * len(runs)
    with log_level("error"):
        samples = [np.array(run.get_data(info.ch_names)) for run in runs]
        names = (
            channels.usable(info, bads, "meg", "The first run", Remarks(quiet=True))
            if max(moved) > SAME_PLACE
            else []
        )
        picks, changes = [info.ch_names.index(name) for name in names], []
        for run, own, distance in zip(runs, samples, moved, strict=True):
            if distance > SAME_PLACE:
                known = np.nan_to_num(own[..., picks, :], posinf=0, neginf=0)
                changes.append(_change(info, run.info["dev_head_t"], names, known))
                own[..., picks, :] += changes[-1] @ known
        cov = _mixed(cov, names, changes, len(runs)) if cov is not None and changes else cov
        inst = _one(runs, samples, info)
    error = LEFT_OVER * 1e3 * float(np.sqrt(np.mean(np.square(moved))))
    text = f"Joined {len(runs)} runs."
    if max(moved) > SAME_PLACE:
        text += (
            f" The head was up to {1e3 * max(moved):.1f} mm from its place in the first, to which their "
            f"MEG was brought. Regions allow for {error:.1f} mm more along each axis."
        )
    remarks.note(text)
    return Joined(inst, cov, error)
