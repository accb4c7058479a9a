"""Quick recordings of known dipoles under MNE's canonical helmet. They need no data folder."""

import mne
import numpy as np
from scipy.stats import chi2

from experiments.benchmarks.scenarios import unit_noise
from megjax.recordings.head.simulation import canonical_helmet, mne_field

ORIGIN = np.array([0.0, 0.0, 0.04])
SPHERE = mne.make_sphere_model(ORIGIN, None, verbose="error")
LEFT, RIGHT = ORIGIN + np.array([[-0.047, 0.011, 0.033], [0.043, -0.018, 0.038]])
# A quarter of the usual particles halve a fit's time. Tests on real recordings keep the default.
FEW = {"n_particles": 32, "verbose": "error"}
NOISE = {"mag": 4e-14, "grad": 1e-12}


def noise_cov(info):
    sizes = np.array([NOISE[kind] for kind in info.get_channel_types()])
    return mne.Covariance(np.diag(sizes**2), info.ch_names, [], [], 10_000)


def moments_at(positions, sizes):
    """Tangential moments of these sizes in A·m. Positions are (samples, dipoles, 3)."""
    directions = np.cross(positions - ORIGIN, [0.2, 1.0, 0.1])
    return directions / np.linalg.norm(directions, axis=-1, keepdims=True) * np.asarray(sizes)[..., None]


def evoked_of(positions, moments, *, n_baseline=60, nave=1, colour="white", seed=0, info=None):
    """An Evoked with these sources from time 0, and its single-trial covariance."""
    info = canonical_helmet() if info is None else info
    cov = noise_cov(info)
    field = np.pad(mne_field(info, SPHERE, positions, moments), ((0, 0), (n_baseline, 0)))
    noise = np.sqrt(np.diag(cov.data) / nave)[:, None] * unit_noise(
        np.random.default_rng(seed), colour, *field.shape
    )
    return mne.EvokedArray(field + noise, info, -n_baseline / info["sfreq"], nave=nave, verbose="error"), cov


def still(position=LEFT, size=20e-9, n=60, **options):
    positions = np.tile(position, (n, 1, 1))
    return evoked_of(positions, moments_at(positions, np.full((n, 1), size)), **options)


def error_mm(track, position, column=0):
    """The distance from the truth at each sample from time 0."""
    return 1e3 * np.linalg.norm(track.pos[track.times >= 0, column] - position, axis=-1)


def holds(track, position, level=0.999, column=0):
    """Whether the region of this level holds the truth, at each sample from time 0."""
    errors, covs = track.pos[track.times >= 0, column] - position, track.pos_cov[track.times >= 0, column]
    return np.einsum("ti,tij,tj->t", errors, np.linalg.inv(covs), errors) < chi2.ppf(level, 3)
