"""The lifelike simulation: patches of a real cortex in a real skull, with background and clutter.

Nothing in it is a point dipole in a sphere, so it shows what a method makes of data that its model misfits.
"""

from collections.abc import Iterator
from functools import cache
from typing import Literal, NamedTuple, get_args

import mne
import numpy as np
from jaxtyping import Float
from mne.bem import ConductorModel
from scipy.sparse.csgraph import dijkstra

from experiments.benchmarks import lifelike_head
from experiments.benchmarks.lifelike_background import (
    COVARIANCE_SAMPLES,
    Background,
    background,
    draw_background,
    estimated_cov,
)
from experiments.benchmarks.lifelike_head import N_LEFT, cortex
from experiments.benchmarks.scenarios import SFREQ

Story = Literal["single", "pair", "relay", "travel", "nothing", "radial"]
STORIES: tuple[Story, ...] = ("single", "pair", "relay", "travel")
TIMES = np.arange(-200, 400) / SFREQ
EXTENT = 0.003, 0.006  # m: a patch's standard deviation along the surface
MOMENT = 20e-9, 50e-9  # A·m, summed over a patch. Its folds cancel a part.
DURATION = 0.017, 0.023  # s: a bump's standard deviation
LATENCY = 0.09, 0.2  # s, of the first peak
FAR_APART, NEARLY_IN_PHASE = 0.07, 0.005  # m, s
NEIGHBOURS, RELAY_DELAY = (0.02, 0.035), 0.045  # m in a straight line, s
JOURNEY, LEAST_DISPLACEMENT = (0.025, 0.035), 0.015  # m along the cortex, m in a straight line
SILENT = 0.15  # of the median vertex's field: about four standard deviations in 200 trials
N_CLUTTER, CLUTTER_SHARE = 30, 0.1  # weak dipoles, and their whitened power over the signal's
DRIFT_SHARE = 0.05, 0.2  # the same for the drifting channel, and for the drifting field
GAIN_ERROR = 0.01


class Patch(NamedTuple):
    vertex: int
    centre: Float[np.ndarray, "3"]
    moment: Float[np.ndarray, "3"]
    """The net moment of 1 A·m spread over it."""
    field: Float[np.ndarray, " channels"]


class TrueSource(NamedTuple):
    centre: Float[np.ndarray, "samples 3"]
    waveform: Float[np.ndarray, " samples"]
    """A·m, summed over the patch."""
    moment: Float[np.ndarray, "samples 3"]
    """The net moment, which is shorter."""
    field: Float[np.ndarray, "channels samples"]
    peak_time: float
    travels: bool

    @property
    def peak(self) -> int:
        return int(self.waveform.argmax())


class Lifelike(NamedTuple):
    """An average and its truth. `cov` is a single trial's."""

    evoked: mne.Evoked
    cov: mne.Covariance
    sources: list[TrueSource]

    @property
    def sphere(self) -> ConductorModel:
        return lifelike_head.sphere("eeg" in self.evoked)

    @property
    def bem(self) -> ConductorModel:
        """The true shape. With EEG its skull has the usual conductivity, which the true one need not."""
        return lifelike_head.bem("eeg" in self.evoked)

    @property
    def trans(self) -> mne.Transform:
        return lifelike_head.head_to_mri()


def _meg_length(fields: np.ndarray) -> np.ndarray:
    whitener = background().whitener
    return np.linalg.norm(fields[..., : len(whitener)] @ whitener.T, axis=-1)


@cache
def _visibility() -> Float[np.ndarray, " points"]:
    return _meg_length(lifelike_head.gain())


def _seen(patch: Patch) -> bool:
    """MEG sees a patch if it gives more than the median vertex would."""
    return bool(_meg_length(patch.field) > np.median(_visibility()))


def _patch(gain: np.ndarray, vertex: int, extent: float) -> Patch:
    surface = cortex()
    distances = dijkstra(surface.edges, indices=vertex, limit=3.5 * extent)
    near = np.flatnonzero(np.isfinite(distances))
    weights = surface.areas[near] * np.exp(-0.5 * (distances[near] / extent) ** 2)
    weights /= weights.sum()
    return Patch(
        vertex=int(vertex),
        centre=weights @ surface.positions[near],
        moment=weights @ surface.normals[near],
        field=weights @ gain[near],
    )


def seen_patches(
    rng: np.random.Generator,
    gain: np.ndarray,
    among: np.ndarray | bool = True,
    extent: tuple[float, float] = EXTENT,
) -> Iterator[Patch]:
    """Patches that MEG sees, in random order, around the vertices that `among` marks."""
    for vertex in rng.permutation(np.flatnonzero(among & (_visibility() > np.median(_visibility())))):
        if _seen(patch := _patch(gain, vertex, rng.uniform(*extent))):
            yield patch


def _distances(patch: Patch) -> Float[np.ndarray, " points"]:
    return np.linalg.norm(cortex().positions - patch.centre, axis=1)


def _same_side(patch: Patch) -> np.ndarray:
    return (np.arange(2 * N_LEFT) < N_LEFT) == (patch.vertex < N_LEFT)


def far_pair(rng: np.random.Generator, gain: np.ndarray) -> list[Patch]:
    """One patch in each hemisphere."""
    lateral = np.abs(cortex().positions[:, 0]) > FAR_APART / 2
    first = next(seen_patches(rng, gain, lateral))
    return [first, next(seen_patches(rng, gain, lateral & ~_same_side(first)))]


def neighbours(rng: np.random.Generator, gain: np.ndarray) -> list[Patch]:
    return next(
        [first, second]
        for first in seen_patches(rng, gain)
        for second in seen_patches(rng, gain, _same_side(first) & (_distances(first) < NEIGHBOURS[1]))
        if NEIGHBOURS[0] < np.linalg.norm(first.centre - second.centre) < NEIGHBOURS[1]
    )


def _journey(rng: np.random.Generator, gain: np.ndarray) -> list[Patch]:
    """The patches along a shortest path on the cortex, most of which MEG sees."""
    while True:
        first, extent = next(seen_patches(rng, gain)), rng.uniform(*EXTENT)
        along, previous = dijkstra(
            cortex().edges, indices=first.vertex, limit=JOURNEY[1], return_predecessors=True
        )
        path = [rng.choice(np.flatnonzero(np.isfinite(along) & (along > JOURNEY[0])))]
        while path[-1] != first.vertex:
            path.append(previous[path[-1]])
        patches = [_patch(gain, int(vertex), extent) for vertex in path]
        seen = [_seen(patch) for patch in patches]
        far = np.linalg.norm(patches[0].centre - patches[-1].centre) > LEAST_DISPLACEMENT
        if far and seen[len(seen) // 2] and np.mean(seen) > 0.75:
            return patches


def _radial(rng: np.random.Generator, gain: np.ndarray) -> Patch:
    """A shallow patch in the upper head that points so nearly along the radius that MEG misses it."""
    offsets = cortex().positions - lifelike_head.sphere()["r0"]
    radii = np.linalg.norm(offsets, axis=1)
    along = np.abs(np.sum(offsets * cortex().normals, axis=1)) > 0.9 * radii
    crowns = np.flatnonzero(along & (offsets[:, 2] > 0) & (radii > 0.055))
    while True:
        patch = _patch(gain, int(rng.choice(crowns)), rng.uniform(*EXTENT))
        if _meg_length(patch.field) < SILENT * np.median(_visibility()):
            return patch


def bump(peak_time: float, duration: float) -> Float[np.ndarray, " samples"]:
    return np.exp(-0.5 * ((TIMES - peak_time) / duration) ** 2) * (TIMES >= 0)


def source_along(rng: np.random.Generator, path: list[Patch], peak_time: float) -> TrueSource:
    """A bump of activity that passes along these patches, from 1.5 standard deviations before its peak."""
    duration = rng.uniform(*DURATION)
    waveform = rng.uniform(*MOMENT) * bump(peak_time, duration)
    place = np.clip(0.5 + (TIMES - peak_time) / (3 * duration), 0, 1) * (len(path) - 1)
    shares = np.maximum(1 - np.abs(place[:, None] - np.arange(len(path))), 0)
    return TrueSource(
        centre=shares @ [patch.centre for patch in path],
        waveform=waveform,
        moment=waveform[:, None] * shares @ [patch.moment for patch in path],
        field=(waveform[:, None] * shares @ [patch.field for patch in path]).T,
        peak_time=float(TIMES[waveform.argmax()]),
        travels=len(path) > 1,
    )


def draw_sources(rng: np.random.Generator, story: Story, gain: np.ndarray) -> list[TrueSource]:
    peak_time = rng.uniform(*LATENCY)
    if story in ("pair", "relay"):
        first, second = far_pair(rng, gain) if story == "pair" else neighbours(rng, gain)
        delay = rng.uniform(0, NEARLY_IN_PHASE) if story == "pair" else RELAY_DELAY
        return [source_along(rng, [first], peak_time), source_along(rng, [second], peak_time + delay)]
    if story == "travel":
        return [source_along(rng, _journey(rng, gain), peak_time)]
    patch = _radial(rng, gain) if story == "radial" else next(seen_patches(rng, gain))
    return [source_along(rng, [patch], peak_time)]


def draw_clutter(
    rng: np.random.Generator, info: mne.Info, gain: np.ndarray, whitener: np.ndarray, signal: np.ndarray
) -> Float[np.ndarray, "channels samples"]:
    """Weak dipoles, a drifting channel and a drifting uniform field, all from the stimulus on."""

    def scaled(part: np.ndarray, share: float) -> np.ndarray:
        return part * np.sqrt(share * np.sum((whitener @ signal) ** 2) / np.sum((whitener @ part) ** 2))

    courses = [
        rng.standard_normal() * bump(rng.uniform(0.05, 0.35), rng.uniform(0.015, 0.04))
        for _ in range(N_CLUTTER)
    ]
    clutter = scaled(gain[rng.choice(len(gain), N_CLUTTER)].T @ np.array(courses), CLUTTER_SHARE)
    magnetometers, uniform = mne.pick_types(info, meg="mag"), np.zeros(len(signal))
    uniform[magnetometers] = np.array([info["chs"][k]["loc"][9:] for k in magnetometers]) @ rng.normal(size=3)
    channel = rng.choice([-1, 1]) * (np.arange(len(signal)) == rng.integers(len(signal)))
    for pattern in (channel, uniform):
        ramp = np.maximum(TIMES, 0) ** rng.uniform(0.5, 1.5)
        clutter += scaled(np.outer(pattern, ramp), rng.uniform(*DRIFT_SHARE))
    return clutter


def as_covariance(cov: np.ndarray, info: mne.Info) -> mne.Covariance:
    return mne.Covariance(cov, info.ch_names, [], [], COVARIANCE_SAMPLES, verbose="error")


def simulate(
    seed: int,
    story: Story,
    n_trials: int = 200,
    cluttered: bool = True,
    eeg: bool = False,
    skull: float = 1.0,
) -> Lifelike:
    """A baseline-corrected average. A seed and a story fix the sources, whatever the other arguments.

    With `eeg` there are electrodes too, with an average reference as a projector, on a skull that conducts
    `skull` times as well as that of `Lifelike.bem`. "nothing" has the clutter that one patch would have.
    """
    head = lifelike_head.sensors(eeg), lifelike_head.gain(eeg, skull), background(eeg, skull)
    return simulate_in(*head, seed, story, n_trials, cluttered)


def simulate_in(
    info: mne.Info,
    gain: Float[np.ndarray, "points channels"],
    model: Background,
    seed: int,
    story: Story,
    n_trials: int = 200,
    cluttered: bool = True,
) -> Lifelike:
    """With any electrodes after the MEG channels. The sources' places are those in fsaverage."""
    key = [seed, get_args(Story).index(story)]
    source_rng, clutter_rng, noise_rng = np.random.default_rng(key).spawn(3)
    sources = draw_sources(source_rng, story, gain)
    signal = np.sum([source.field for source in sources], axis=0)
    data = draw_background(noise_rng, model, len(TIMES)) / np.sqrt(n_trials)
    cov = estimated_cov(noise_rng, model)
    if story == "nothing":
        sources = []
    else:
        data += signal
    if cluttered:
        data += draw_clutter(clutter_rng, info, gain, model.whitener, signal)
        gains = 1 + GAIN_ERROR * clutter_rng.standard_normal(len(data))
        data, cov = gains[:, None] * data, np.outer(gains, gains) * cov
    with mne.use_log_level("error"):
        evoked = mne.EvokedArray(data, info, TIMES[0], story, n_trials, baseline=(None, 0))
        if "eeg" in evoked:
            evoked.set_eeg_reference(projection=True).apply_proj()
    return Lifelike(evoked, as_covariance(cov, info), sources)
