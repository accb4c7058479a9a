"""Finding channels that are broken but not marked bad.

`inputs.inspection` has dropped those that are constant, but it passes over simulations without noise, brief
windows and live data, and it cannot tell the reference electrode. So flat channels are sought here too.
"""

from itertools import compress

import numpy as np
from jaxtyping import Bool, Float

from megjax.anatomy.layouts import TEN_FIVE, layout
from megjax.feedback.problems import Remarks, listed
from megjax.files.channel_names import electrodes_named
from megjax.forward.scanning import Fields, apply, explained_power, orthonormal
from megjax.recordings.cleaning.electrodes import find_faults, smoothness
from megjax.recordings.cleaning.scan import Matrix
from megjax.recordings.inputs.channels import type_medians
from megjax.recordings.inputs.stretches import FEWEST_SAMPLES, Trials, columns, enough_trials

NOISY = 6.0  # times the usual noise of that sensor type, relative to what the covariance expects
LOUD = 5.0  # the same, where the covariance knows of it and so makes it harmless
RELATED = 0.9  # a brain source's strongest channel correlates at least this well with some other
FAINTLY_RELATED, FEWEST_RELATED = 0.5, 4  # and this well with so many; a fault can span a chip's 3 channels
# Times the usual misfit to its neighbours, that nine in ten reference electrodes stay under, and nearly all.
IN_PLACE, OUT_OF_PLACE = 2.0, 3.0
# Where laboratories put the reference. The last four are the vertex of EGI's nets.
REFERENCES = "ref vref cz fcz cpz fz afz pz m1 m2 a1 a2 tp9 tp10 p9 p10 nose nz e33 e65 e129 e257".split()  # noqa: SIM905
LIKE_A_SOURCE = 0.8  # share of one sample that a dipole must explain, for a lone peak to be the brain's

Samples = Float[np.ndarray, "channels samples"]
Chosen = Bool[np.ndarray, " channels"]


def _relative(sizes: Float[np.ndarray, " channels"], types: np.ndarray) -> Float[np.ndarray, " channels"]:
    """Each size over the median of its sensor type; 0 if that is 0."""
    usual = type_medians(sizes, types)
    return np.divide(sizes, usual, out=np.zeros_like(sizes), where=usual > 0)


def _side_by_side(trials: Trials) -> Samples:
    """All the trials' samples, each trial less its channels' means if it is long enough to have any."""
    if trials.shape[-1] >= FEWEST_SAMPLES and len(trials) > 1:
        good = np.isfinite(trials)
        # Taking its first sample off keeps a flat channel exactly flat.
        trials = trials - np.take_along_axis(trials, good.argmax(axis=-1)[..., None], axis=-1)
        counts = good.sum(axis=-1, keepdims=True).clip(1)
        trials -= np.sum(trials, axis=-1, where=good, keepdims=True) / counts
    return np.hstack(list(trials))


def _as_reference(name: str, data: Samples, lone: int, fields: Fields, remarks: Remarks) -> tuple[bool, bool]:
    """Whether to keep the one flat electrode as what the others were measured against, and whether it may be.

    A dead electrode beside the reference agrees with its neighbours nearly as well as the reference does, and
    moves a source by centimetres. So only one at a customary site is kept.
    """
    if np.linalg.norm(data.sum(axis=0)) < 1e-4 * np.linalg.norm(data):
        return False, False  # their mean is the reference
    precision = smoothness(fields)
    misfits = np.linalg.norm(precision @ data, axis=1) / np.sqrt(np.diag(precision))
    # One sample's misfits are as scattered as any normal numbers are.
    misfit = misfits[lone] / np.median(misfits) / (1 + 1 / data.shape[1])
    site = next(iter(electrodes_named(name, {*layout(TEN_FIVE), *REFERENCES})), None)
    if site in REFERENCES and misfit < IN_PLACE:
        remarks.note(
            f"Kept {name}, which is flat, as the reference: that is a usual site, and its neighbours agree."
        )
        return True, True
    if may_be := site in (None, *REFERENCES) and misfit < OUT_OF_PLACE:
        remarks.note(f"Left out {name}, which is flat. It may be the reference, or dead.")
    return False, may_be


def _noisy(data: Samples, types: np.ndarray, expected: Float[np.ndarray, " channels"]) -> Chosen:
    """Far larger than the others, and unrelated to them."""
    sizes = data.std(axis=1)
    noisy = _relative(sizes / expected, types) > NOISY
    if noisy.any():
        unit = data / np.where(sizes > 0, sizes, 1)[:, None]
        correlations = np.abs(unit[noisy] @ unit.T) / data.shape[1]
        correlations[np.arange(noisy.sum()), np.flatnonzero(noisy)] = 0
        # A projector copies a noisy channel faintly to the others: they correlate, but are far smaller.
        comparable = _relative(sizes, types) > 0.25 * _relative(sizes, types)[noisy, None]
        alone = np.max(correlations * comparable, axis=1) < RELATED
        noisy[noisy] = alone | (np.sum(correlations > FAINTLY_RELATED, axis=1) < FEWEST_RELATED)
    return noisy


def _lone_peaks(scaled: Samples, fields: Fields) -> Chosen:
    """In too few samples to correlate: up to three channels far above all others, that no dipole explains."""
    sizes = np.linalg.norm(scaled, axis=1)
    lone = sizes > max(NOISY * np.median(sizes), NOISY / 2 * np.sort(sizes)[-FEWEST_RELATED])
    if lone.any():
        explained = explained_power(orthonormal(fields), scaled).sum(axis=1).max()
        lone &= explained < LIKE_A_SOURCE * np.sum(sizes**2)
    return lone


def _agreeing(
    names: list[str], potentials: Samples, electrodes: Chosen, fields: Fields, remarks: Remarks, where: str
) -> Chosen:
    """All but the electrodes that disagree with their neighbours."""
    agrees, numbers = np.ones(len(names), bool), np.flatnonzero(electrodes)
    for faulty, fault in find_faults(potentials, fields[..., electrodes]):
        agrees[numbers[faulty]] = False
        remarks.warn(
            f"Left out {' and '.join(names[k] for k in numbers[faulty])}: judged by the neighbouring "
            f"electrodes{where}, {fault}. Check the cap and its wiring, or mark such channels bad."
        )
    return agrees


def flat_in(cov: Matrix, electrodes: Chosen) -> Chosen:
    """The covariance may be under another reference, which is then the one electrode that is flat in it."""
    silent = np.diag(cov) <= 0
    return silent & ~(electrodes & ((silent & electrodes).sum() == 1))


def good_channels(
    names: list[str],
    types: np.ndarray,
    trials: Trials,
    cov: Matrix | None,
    fields: Fields,
    remarks: Remarks,
    *,
    where: str = "",
    trial_noise: Trials | None = None,
    keep_noisy: bool = False,
) -> Chosen:
    """Which channels to keep. One that is empty, flat or noisy would bend the fit, so it is named and goes.

    `fields` is the lead field all over the head. Electrodes are compared with their neighbours in
    `trial_noise` if there is any, which has more samples than an average.
    """

    def report(faulty: np.ndarray, fault: str, outcome: str = "Left out") -> None:
        if faulty.any():
            named = listed([*compress(names, faulty)])
            remarks.warn(f"{outcome} {named}: {fault}{where}, but not marked bad. Mark such channels bad.")

    data = _side_by_side(trials)
    finite = np.isfinite(data)
    empty = finite.sum(axis=1) < 0.5 * np.median(finite.sum(axis=1))
    report(empty, "mostly NaN")
    data = np.nan_to_num(data[:, finite[~empty].all(axis=0)])
    if not data.size:
        silent = np.zeros_like(empty) if cov is None else ~empty & flat_in(cov, types == "eeg")
        report(silent, "flat in the covariance")
        return ~empty & ~silent
    is_short = data.shape[1] < FEWEST_SAMPLES
    data = data if is_short else data - data.mean(axis=1, keepdims=True)
    sizes, electrodes = np.linalg.norm(data, axis=1), (types == "eeg") & ~empty
    flat = ~empty & (sizes < (1e-12 if is_short else 1e-6) * type_medians(sizes, types))
    untold = np.zeros(len(names), bool)
    if (lone := flat & electrodes).sum() == 1:
        name, among = names[lone.argmax()], lone[electrodes].argmax()
        keep, untold[lone] = _as_reference(name, data[electrodes], among, fields[..., electrodes], remarks)
        flat[lone] = not keep
    if cov is not None:
        flat |= ~empty & flat_in(cov, electrodes)
    report(flat & ~untold, "flat")
    good = ~empty & ~flat
    if keep_noisy:
        return good

    if (judged := electrodes & good).any():
        seen = data[judged] if trial_noise is None else columns(enough_trials(trial_noise)[:, judged])
        good &= _agreeing(names, seen, judged, fields, remarks, where)

    # Electrodes are judged under their mean, so that the reference does not matter.
    judged = electrodes & good
    centring = np.eye(len(names)) - np.outer(judged, judged) / max(judged.sum(), 1)
    data = centring @ data if electrodes.any() else data
    expected = np.ones(len(names))
    if cov is not None:
        expected = np.sqrt(np.where(good, np.sum(centring @ cov * centring, axis=1), 1))
    if not is_short:
        noisy = good & _noisy(data, types, expected)
    elif cov is not None:
        scaling = good[:, None] * centring / expected[:, None]
        noisy = _lone_peaks(scaling @ data, apply(scaling, fields))
    else:
        return good
    if cov is None:
        report(noisy, "far noisier than the others")
    else:
        report(noisy, "far noisier than the covariance says")
        loud = good & ~noisy & (_relative(expected, types) > LOUD)
        report(loud, "far noisier than the others", "The covariance gives little weight to")
    return good & ~noisy
