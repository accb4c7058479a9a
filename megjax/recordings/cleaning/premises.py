"""What a fit of an average takes for granted, and a warning where it does not hold.

Its samples follow one another, its baseline holds no source, and its covariance holds no response. Each limit
lies beyond all of about 100 real averages, from MEG and EEG.
"""

import numpy as np
from jaxtyping import Float

from megjax.feedback.problems import Remarks
from megjax.forward.scanning import explained_power
from megjax.recordings.cleaning.samples import Excerpts
from megjax.recordings.cleaning.scan import Rough, unexplained
from megjax.recordings.inputs.stretches import FEWEST_SAMPLES, columns, evenly

ONE_DIPOLE = 0.1  # of a pattern's power, that a dipole on the grid leaves of one source's
STANDS_OUT = 4.0  # times the power of what else the baseline has
AS_LARGE = 0.8  # of the greatest later field
GONE = 0.5  # of the power of the baseline's mean, that an offset would keep
FEW_SAMPLES = 4  # times the average's. A covariance from the trials has far more.
RESPONSE = 3.5  # standard deviations of the baseline
UNREMARKED = 1.8  # times the next patterns' power, each over what the covariance expects
N_PATTERNS = 10
UNRELATED, LIKE_MAPS = 0.7, 0.7  # medians: of the cosine between neighbours, and of what one dipole explains

Samples = Float[np.ndarray, "channels samples"]


def _in_baseline(baseline: Samples, later: Samples, rough: Rough) -> str | None:
    """What shows a source there. Both are in units of the channels' sizes."""

    def is_dipolar(pattern: Float[np.ndarray, " channels"]) -> bool:
        return (
            unexplained(rough.scan.rotation @ (pattern * rough.sizes)[:, None], rough.scan.fields, 1)
            < ONE_DIPOLE
        )

    line = np.linspace(-0.5, 0.5, baseline.shape[1])
    mean, change = baseline.mean(axis=1), baseline @ line / (line @ line)
    rest, size = baseline - mean[:, None] - np.outer(change, line), np.linalg.norm(change)
    is_steady = size**4 * (line @ line) > STANDS_OUT * np.sum((change @ rest) ** 2)
    if (
        is_steady
        and size > AS_LARGE * np.linalg.norm(later - mean[:, None], axis=0).max()
        and is_dipolar(change)
    ):
        return "One dipole's field grows or fades throughout the baseline, by as much as anything after it"
    end = later[:, later.shape[1] // 2 :].mean(axis=1)
    if mean @ mean > max(STANDS_OUT * np.sum(rest**2) / len(line), end @ end / GONE) and is_dipolar(mean):
        return "The baseline's mean is one dipole's field, which is gone afterwards, as an offset is not"
    return None


def _holds_response(cov: Samples, baseline: Samples, later: Samples) -> bool:
    """Whether the covariance expects the leading pattern at its full size, though the baseline lacks it."""
    whole = np.c_[baseline, later]
    patterns, sizes, _ = np.linalg.svd(whole - whole.mean(axis=1, keepdims=True), full_matrices=False)
    patterns, before = patterns[:, :N_PATTERNS], patterns[:, 0] @ baseline
    ratios = sizes[:N_PATTERNS] ** 2 / np.sum(patterns * (cov @ patterns), axis=0).clip(
        np.finfo(float).tiny ** 0.5
    )
    is_response = np.abs(patterns[:, 0] @ later - before.mean()).max() > RESPONSE * before.std()
    return bool(is_response and ratios[0] < UNREMARKED * np.median(ratios[1:]))


def _are_maps(samples: Samples, rough: Rough) -> bool:
    """Noise is unrelated from sample to sample too, but it is no dipole's field."""
    turned = rough.scan.rotation @ samples
    if turned.shape[1] < 2 or not (lengths := np.linalg.norm(turned, axis=0)).all():
        return False
    unit = turned / lengths
    if np.median(np.abs(np.sum(unit[:, 1:] * unit[:, :-1], axis=0))) > UNRELATED:
        return False
    return bool(np.median(explained_power(rough.scan.fields, evenly(unit.T, 100).T).max(axis=0)) > LIKE_MAPS)


def check_premises(excerpts: Excerpts, rough: Rough, remarks: Remarks) -> None:
    """Of an average, less its hum and its stimulus artefact."""
    samples, quiet, span = rough.projector @ excerpts.around, excerpts.quiet, excerpts.around_span
    if quiet is None:
        if _are_maps(columns(samples), rough):
            remarks.warn(
                "Neighbouring samples are unrelated, and each is like a dipole's field, as maps side by side "
                "are. A source is held in one place over several samples, so each is misplaced. Use "
                "megjax.fit_maps (megjax maps), which fits each on its own."
            )
        return
    scaled, is_quiet = samples / rough.sizes[:, None], np.isin(span, quiet)
    baseline, later = columns(scaled[..., is_quiet]), columns(scaled[..., np.array(span) >= quiet.stop])
    if min(baseline.shape[1], later.shape[1]) < FEWEST_SAMPLES:
        return
    if sign := _in_baseline(baseline, later, rough):
        remarks.warn(
            f"{sign}. So the baseline may hold a source, as before a movement. That counts as noise and may "
            "be missed, or its mirror image is found later. Give an earlier baseline, or baseline=None with "
            "the epochs or a covariance, and do not correct the data over this one."
        )
    if (cov := excerpts.cov) is not None and cov.n_samples < FEW_SAMPLES * len(span):
        scaling = rough.projector / rough.sizes[:, None]
        if _holds_response(scaling @ cov.matrix @ scaling.T, baseline, later):
            remarks.warn(
                "The covariance seems to hold the response: it expects that pattern at its full size, as one "
                "from the whole average does. Sources are then whitened away. Compute it from the trials' "
                "baselines, with mne.compute_covariance(epochs, tmax=0), or leave it out."
            )
