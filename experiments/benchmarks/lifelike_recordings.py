"""The lifelike simulation as single trials, and as ongoing activity with spikes, heartbeats and blinks."""

from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Float, Int
from mne.transforms import apply_trans

from experiments.benchmarks import lifelike, lifelike_head
from experiments.benchmarks.lifelike import TIMES, Lifelike, Patch
from experiments.benchmarks.lifelike_background import background, draw_background, estimated_cov
from experiments.benchmarks.scenarios import SFREQ, data_folder
from megjax.files.channel_names import projector

TRIAL_SPREAD = 1.0  # of a source's amplitude, relative to its mean: one trial in six has the other sign
SPIKE_LENGTH = 7.0, 14.0  # of the whitened field at a spike's peak
SPIKE_WIDTH = 0.008, 0.016  # s: the standard deviation of a patch's spike, which varies by a tenth
SPIKE_RATE = 0.2, 0.35  # per second and patch
REST = 0.5  # s between two spikes of one patch, at least, and before the recording's ends
PATCHES_APART = 0.03  # m
HEART = np.array([-0.03, 0.04, -0.27])  # m, in the head frame
EYES = np.array([[-0.032, 0.082, -0.005], [0.032, 0.082, -0.005]])
HEART_FIELD, BLINK_FIELD = 0.8e-12, 2e-12  # T at the magnetometer that sees most
BEAT, BLINK_RATE = (0.7, 1.1), 0.25  # s, per second


class Trials(NamedTuple):
    """Epochs, their average with its truth, and each source's size in each trial relative to its waveform."""

    epochs: mne.EpochsArray
    average: Lifelike
    amplitudes: Float[np.ndarray, "trials sources"]


class Ongoing(NamedTuple):
    raw: mne.io.BaseRaw
    cov: mne.Covariance
    """Of the background alone."""
    centres: Float[np.ndarray, "patches 3"]
    spikes: list[Int[np.ndarray, " spikes"]]
    """The samples at which each patch's spikes peak."""


def simulate_trials(seed: int, story: lifelike.Story, n_trials: int = 100, shared: float = 0.0) -> Trials:
    """Cluttered trials whose sources vary in size and sign. `shared` correlates the sources' sizes."""
    source_rng, rng = np.random.default_rng([seed, 10]).spawn(2)
    info, gain, model = lifelike_head.sensors(), lifelike_head.gain(), background()
    sources = lifelike.draw_sources(source_rng, story, gain)
    own, common = rng.standard_normal((n_trials, len(sources))), rng.standard_normal((n_trials, 1))
    amplitudes = 1 + TRIAL_SPREAD * (np.sqrt(1 - shared) * own + np.sqrt(shared) * common)
    fields = np.array([source.field for source in sources])
    data = np.stack(np.split(draw_background(rng, model, n_trials * len(TIMES)), n_trials, axis=1))
    data += np.tensordot(amplitudes, fields, 1)
    data += lifelike.draw_clutter(rng, info, gain, model.whitener, fields.sum(axis=0))
    gains = 1 + lifelike.GAIN_ERROR * rng.standard_normal(info["nchan"])
    epochs = mne.EpochsArray(gains[:, None] * data, info, tmin=TIMES[0], baseline=(None, 0), verbose="error")
    cov = lifelike.as_covariance(np.outer(gains, gains) * estimated_cov(rng, model), info)
    return Trials(epochs, Lifelike(epochs.average(), cov, sources), amplitudes)


def _lobe(times: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((times - centre) / width) ** 2)


def _add(raw_data: np.ndarray, field: np.ndarray, course: np.ndarray, middle: int) -> None:
    """Add a field with a time course whose middle falls on this sample, as far as it fits."""
    samples = middle + np.arange(len(course)) - len(course) // 2
    inside = (samples >= 0) & (samples < raw_data.shape[1])
    raw_data[:, samples[inside]] += np.outer(field, course[inside])


def _event_times(rng: np.random.Generator, rate: float, seconds: float) -> Float[np.ndarray, " events"]:
    """As many as the rate gives, and at least three, at random times."""
    n = max(round(rate * seconds), 3)
    return np.sort(rng.uniform(0, seconds - (n + 1) * REST, n)) + REST * np.arange(1, n + 1)


def _add_spikes(
    rng: np.random.Generator, data: np.ndarray, sfreq: float, unit_field: Float[np.ndarray, " channels"]
) -> Int[np.ndarray, " spikes"]:
    """Spikes with an undershoot and a slow wave, of a field whose whitened length is 1."""
    lags = np.arange(-round(REST * sfreq), round(REST * sfreq) + 1) / sfreq
    peaks = np.round(sfreq * _event_times(rng, rng.uniform(*SPIKE_RATE), data.shape[1] / sfreq)).astype(int)
    typical, undershoot, wave = rng.uniform(*SPIKE_WIDTH), rng.uniform(0.1, 0.5), rng.uniform(0, 0.35)
    for peak in peaks:
        width = typical * rng.uniform(0.9, 1.1)
        course = _lobe(lags, 0, width) - undershoot * _lobe(lags, 3.5 * width, 1.5 * width)
        course += wave * _lobe(lags, 0.16, 0.05)
        _add(data, unit_field, rng.uniform(*SPIKE_LENGTH) * course / course.max(), peak)
    return peaks


def _free_field(info: mne.Info, places: np.ndarray, moment: np.ndarray, size: float) -> np.ndarray:
    """Of current dipoles outside the skull, with no volume currents. `size` is the most at a magnetometer."""
    coils = np.array([channel["loc"] for channel in info["chs"]])
    centres = apply_trans(info["dev_head_t"], coils[:, :3])
    along, normals = (apply_trans(info["dev_head_t"], coils[:, k : k + 3], move=False) for k in (3, 9))

    def at(points: np.ndarray) -> np.ndarray:
        offsets = points - places[:, None]
        return np.sum(
            np.cross(moment, offsets) * normals / np.linalg.norm(offsets, axis=-1)[..., None] ** 3, (0, 2)
        )

    half = 0.0084  # m: half a planar gradiometer's baseline
    is_mag = np.array(info.get_channel_types()) == "mag"
    field = np.where(
        is_mag, at(centres), (at(centres + half * along) - at(centres - half * along)) / (2 * half)
    )
    return field * size / np.abs(field[is_mag]).max()


def _add_artefacts(rng: np.random.Generator, data: np.ndarray, info: mne.Info) -> None:
    """A heart whose axis turns during each beat, and blinks of both eyes."""
    lags, seconds = np.arange(-500, 501) / SFREQ, data.shape[1] / SFREQ
    main, turned = (_free_field(info, HEART[None], rng.standard_normal(3), HEART_FIELD) for _ in range(2))
    beats = np.cumsum(rng.uniform(*BEAT) * (1 + 0.04 * rng.standard_normal(round(seconds / BEAT[0]))))
    for beat in np.round(SFREQ * beats).astype(int):
        size = 1 + 0.1 * rng.standard_normal()
        _add(data, size * main, _lobe(lags, 0, 0.01) + 0.25 * _lobe(lags, 0.28, 0.045), beat)
        _add(data, size * turned, 0.4 * (_lobe(lags, 0.025, 0.01) - 0.4 * _lobe(lags, -0.025, 0.01)), beat)
    blink = _free_field(info, EYES, np.array([0, 0.5, 1.0]), BLINK_FIELD)
    for time in _event_times(rng, BLINK_RATE, seconds):
        _add(
            data,
            rng.uniform(0.6, 1.4) * blink,
            _lobe(lags, 0, rng.uniform(0.045, 0.075)),
            round(SFREQ * time),
        )


def _apart(rng: np.random.Generator, n: int) -> list[Patch]:
    patches: list[Patch] = []
    for patch in lifelike.seen_patches(rng, lifelike_head.gain()):
        if len(patches) == n:
            break
        if all(np.linalg.norm(patch.centre - other.centre) > PATCHES_APART for other in patches):
            patches.append(patch)
    return patches


def simulate_ongoing(seed: int, n_patches: int, seconds: float = 30.0, artefacts: bool = False) -> Ongoing:
    """Background with patches that spike, independently of each other. Ten minutes take 1.5 GB."""
    patch_rng, rng = np.random.default_rng([seed, 11]).spawn(2)
    info, model, patches = lifelike_head.sensors(), background(), _apart(patch_rng, n_patches)
    data = draw_background(rng, model, round(seconds * SFREQ))
    fields = [patch.field / np.linalg.norm(model.whitener @ patch.field) for patch in patches]
    spikes = [_add_spikes(rng, data, SFREQ, field) for field in fields]
    if artefacts:
        _add_artefacts(rng, data, info)
    gains = 1 + lifelike.GAIN_ERROR * rng.standard_normal(len(data))
    data *= gains[:, None]
    cov = lifelike.as_covariance(np.outer(gains, gains) * estimated_cov(rng, model), info)
    centres = np.reshape([patch.centre for patch in patches], (-1, 3))
    return Ongoing(mne.io.RawArray(data, info, verbose="error"), cov, centres, spikes)


def on_real_background(seed: int, n_patches: int) -> Ongoing:
    """The same spikes in the 5 s of ongoing_raw.fif, three a patch. Its head position is the same."""
    patch_rng, rng = np.random.default_rng([seed, 11]).spawn(2)
    folder, patches = data_folder() / "neuromag", _apart(patch_rng, n_patches)
    with mne.use_log_level("error"):
        raw = mne.io.read_raw_fif(folder / "ongoing_raw.fif").pick("meg").load_data()
        cov = mne.read_cov(folder / "audvis_40hz-cov.fif")
        raw.info["bads"] = [name for name in raw.ch_names if name in raw.info["bads"] + cov["bads"]]
        raw.drop_channels(raw.info["bads"]).apply_proj()
        whitener = mne.cov.compute_whitener(cov, raw.info)[0]
        rows = [lifelike_head.sensors().ch_names.index(name) for name in raw.ch_names]
        added = np.zeros((len(rows), raw.n_times))
        passed = projector(raw.info["projs"], raw.ch_names)
        fields = [passed @ patch.field[rows] for patch in patches]
        fields = [field / np.linalg.norm(whitener @ field) for field in fields]
        spikes = [_add_spikes(rng, added, raw.info["sfreq"], field) for field in fields]
        raw.apply_function(lambda data: data + added, picks="all", channel_wise=False)
    return Ongoing(raw, cov, np.reshape([patch.centre for patch in patches], (-1, 3)), spikes)
