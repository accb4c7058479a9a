"""Recordings whose sources are known: the standard simulation, its variants, and the phantom.

Simulated fields come from MNE's forward model, at places off the table's grid.
"""

import os
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

import mne
import numpy as np
from jaxtyping import Float
from mne.bem import ConductorModel
from scipy.signal import butter, lfilter, sosfiltfilt

from experiments.config import InputError
from megjax.recordings.head.simulation import mne_field

Colour = Literal["white", "low-passed", "AR(1)"]
Course = Literal["still", "drifting", "jumping"]
COURSES: tuple[Course, ...] = ("still", "drifting", "jumping")
ORIGIN = np.array([0.0, 0.0, 0.04])
SFREQ, N_BASELINE, N_SIGNAL = 1000.0, 100, 200
MOMENT, DRIFT, JUMP = 20e-9, 0.025, 0.05

Track = Float[np.ndarray, "samples 3"]


class Case(NamedTuple):
    """A recording and its truth. A source is off where its moment is zero."""

    evoked: mne.Evoked
    cov: mne.Covariance
    bem: ConductorModel
    positions: Float[np.ndarray, "samples sources 3"]
    moments: Float[np.ndarray, "samples sources 3"]

    @property
    def on(self) -> np.ndarray:
        return np.linalg.norm(self.moments, axis=-1) > 0


def data_folder() -> Path:
    folder = Path(os.environ.get("MEGJAX_TEST_DATA", Path(__file__).parents[3] / "shared" / "data"))
    if not folder.is_dir():
        raise InputError(f"There are no recordings at {folder}. Set MEGJAX_TEST_DATA to their folder.")
    return folder


def sphere(origin: np.ndarray = ORIGIN, radius: float | None = None) -> ConductorModel:
    return mne.make_sphere_model(origin, radius, verbose="error")


@cache
def audvis() -> tuple[dict[str, mne.Evoked], mne.Covariance]:
    """The MEG channels of each condition, and their covariance."""
    folder = data_folder() / "neuromag"
    evokeds = mne.read_evokeds(folder / "audvis-ave.fif.gz", verbose="error")
    cov = mne.read_cov(folder / "audvis-cov.fif.gz", verbose="error")
    return {evoked.comment: evoked.pick("meg") for evoked in evokeds}, cov


@cache
def helmet() -> tuple[mne.Info, mne.Covariance, Float[np.ndarray, "channels channels"]]:
    """The helmet of audvis at 1 kHz, its covariance, and a matrix that gives white noise that covariance."""
    conditions, cov = audvis()
    info = conditions["Right visual"].copy().resample(SFREQ, verbose="error").info
    cov = mne.pick_channels_cov(cov, info.ch_names, exclude=(), verbose="error")
    sizes = np.sqrt(np.diag(cov.data))
    values, vectors = np.linalg.eigh(cov.data / np.outer(sizes, sizes))
    return info, cov, sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def unit_noise(
    rng: np.random.Generator, colour: Colour, n_channels: int, n: int
) -> Float[np.ndarray, "channels n"]:
    """Stationary noise of unit variance."""
    margin = 300
    white = rng.standard_normal((n_channels, n + 2 * margin))
    if colour == "low-passed":
        sos = butter(4, 40, fs=SFREQ, output="sos")
        impulse = sosfiltfilt(sos, np.arange(2 * margin) == margin)
        white = sosfiltfilt(sos, white) / np.linalg.norm(impulse)
    elif colour == "AR(1)":
        white = lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], white)
    return white[:, margin:-margin]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _allowed(offset: np.ndarray) -> bool:
    return bool(0.05 <= np.linalg.norm(offset) <= 0.07 and offset[2] > 0)


def place(rng: np.random.Generator, near: np.ndarray | None = None, distance: float = 0) -> np.ndarray:
    """An offset from the sphere's centre: 50 to 70 mm out, in the upper half, and `distance` from `near`."""
    while True:
        direction = _unit(rng.standard_normal(3))
        offset = rng.uniform(0.05, 0.07) * direction if near is None else near + distance * direction
        if _allowed(offset):
            return offset


def course(rng: np.random.Generator, kind: Course, n: int, start: np.ndarray | None = None) -> Track:
    """Offsets that stay put, drift 25 mm, or jump 50 mm half-way."""
    start = place(rng) if start is None else start
    end = start if kind == "still" else place(rng, start, DRIFT if kind == "drifting" else JUMP)
    progress = np.linspace(0, 1, n) if kind == "drifting" else np.arange(n) >= n // 2
    return start + progress[:, None] * (end - start)


def tangential(rng: np.random.Generator, offsets: Track) -> Track:
    """A unit moment for each sample, which turns smoothly as the source moves."""
    while True:
        directions = np.cross(_unit(offsets), _unit(rng.standard_normal(3)))
        if np.linalg.norm(directions, axis=1).min() > 0.5:
            return _unit(directions)


def waxing(rng: np.random.Generator, n: int) -> Float[np.ndarray, " n"]:
    """20 nAm ± 40%, at 5 to 15 Hz."""
    return MOMENT * (
        1 + 0.4 * np.sin(2 * np.pi * (rng.uniform(5, 15) * np.arange(n) / SFREQ + rng.uniform()))
    )


def simulated(
    rng: np.random.Generator,
    offsets: Float[np.ndarray, "samples sources 3"],
    sizes: Float[np.ndarray, "samples sources"],
    colour: Colour | None,
    nave: int,
    n_baseline: int = N_BASELINE,
) -> Case:
    """Tangential sources under the helmet of audvis, after a baseline. With no colour there is no noise."""
    info, cov, _ = helmet()
    moments = np.stack([tangential(rng, path) for path in offsets.swapaxes(0, 1)], axis=1) * sizes[..., None]
    before = ((n_baseline, 0), (0, 0), (0, 0))
    positions, moments = ORIGIN + np.pad(offsets, before, "edge"), np.pad(moments, before)
    data = mne_field(info, sphere(), positions, moments)
    evoked = mne.EvokedArray(data, info, -n_baseline / SFREQ, verbose="error")
    clean = Case(evoked, cov, sphere(), positions, moments)
    return clean if colour is None else with_noise(rng, clean, colour, nave)


def with_noise(rng: np.random.Generator, clean: Case, colour: Colour, nave: int) -> Case:
    """A copy with the noise of an average of so many trials."""
    evoked = clean.evoked.copy()
    evoked.data += helmet()[2] @ unit_noise(rng, colour, *evoked.data.shape) / np.sqrt(nave)
    evoked.nave = nave
    return clean._replace(evoked=evoked)


def standard(
    rng: np.random.Generator, kind: Course, colour: Colour | None = "white", nave: int = 20, n: int = N_SIGNAL
) -> Case:
    """The standard simulation: one source for 200 ms, after 100 ms of baseline."""
    return simulated(rng, course(rng, kind, n)[:, None], waxing(rng, n)[:, None], colour, nave)


def apart(rng: np.random.Generator, kinds: list[Course], n: int) -> Float[np.ndarray, "samples sources 3"]:
    while True:
        offsets = np.stack([course(rng, kind, n) for kind in kinds], axis=1)
        distances = np.linalg.norm(offsets[:, :, None] - offsets[:, None], axis=-1) + np.eye(len(kinds))
        if distances.min() > 0.04:
            return offsets


def several(rng: np.random.Generator, name: str, colour: Colour = "white", n: int = N_SIGNAL) -> Case:
    """Two sources, "bilateral" and in phase or both "moving"; or three, "staggered" or "together"."""
    if name == "bilateral":
        while abs((left := place(rng))[0]) < 0.035:
            pass
        offsets = np.tile([left, left * [-1, 1, 1]], (n, 1, 1))
        return simulated(rng, offsets, np.tile(waxing(rng, n)[:, None], 2), colour, 20)
    offsets = apart(rng, ["drifting"] * 2 if name == "moving" else ["still"] * 3, n)
    sizes = np.stack([waxing(rng, n) for _ in range(offsets.shape[1])], axis=1)
    if name == "staggered":
        sizes *= np.arange(n)[:, None] >= np.array([0, 0.25, 0.5]) * n + rng.integers(0, 10, 3)
    return simulated(rng, offsets, sizes, colour, 20)


@cache
def phantom() -> list[Case]:
    """The 16 phantom recordings. The truth's moment only marks 25 to 85 ms as on."""
    folder = data_folder() / "phantom"
    cov = mne.read_cov(folder / "phantom-cov.fif", verbose="error")
    places = mne.dipole.get_phantom_dipoles("vectorview")[0]
    cases = []
    for evoked in mne.read_evokeds(folder / "phantom-ave.fif", verbose="error"):
        positions = np.tile(places[int(evoked.comment.split()[1]) - 1], (len(evoked.times), 1, 1))
        on = (evoked.times > 0.0245) & (evoked.times < 0.0855)
        cases.append(Case(evoked, cov, sphere(np.zeros(3), 0.1), positions, on[:, None, None] * np.ones(3)))
    return cases
