"""From a user's inputs to the arrays that tracking needs, with every check on the way."""

from dataclasses import dataclass
from typing import Literal

import mne
import numpy as np
from jaxtyping import Float, Int

from megjax.channel_names import projector
from megjax.problems import InputError, Remarks
from megjax.recordings import channels
from megjax.recordings.geometry import HeadModel
from megjax.recordings.lead_field import LeadField, tabulate
from megjax.recordings.noise import FEWEST_SAMPLES, MOST_NOISE_SAMPLES, Evidence, NoiseModel, estimate_noise
from megjax.recordings.recording import Recording
from megjax.recordings.screening import sound_channels
from megjax.recordings.sensing import Sensing
from megjax.recordings.whitening import Rank

Baseline = tuple[float | None, float | None] | Literal["auto"] | None
NANO = 1e-9  # moments are in nA·m inside
FIRST_STRETCH = 10_000  # samples of the data that the checks and the residual's noise rest on


@dataclass(frozen=True)
class Prepared:
    """What the tracker needs to know of a recording, besides its samples."""

    info: mne.Info
    """Of the channels used."""
    head: HeadModel
    lead_field: LeadField
    columns: Int[np.ndarray, " channels"]
    """Where the channels used are in the lead field."""
    noise: NoiseModel
    typical_gain: float
    """The whitened size of 1 nA·m at a typical place."""

    def clean(
        self,
        samples: Float[np.ndarray, "trials channels samples"],
        first: int,
        trials: Int[np.ndarray, " trials"],
    ) -> Float[np.ndarray, "trials channels samples"]:
        """These trials' samples, from number `first` on, less all that was set aside."""
        return samples - self.noise.offsets[trials][..., None]


def _baseline_samples(recording: Recording, baseline: Baseline) -> range | None:
    if baseline is None:
        return None
    if isinstance(baseline, str) and baseline == "auto":
        n_before = min(
            int(np.ceil(-recording.first_time * recording.info["sfreq"] - 1e-6)), recording.n_times
        )
        return range(n_before) if n_before >= FEWEST_SAMPLES else None
    if isinstance(baseline, str) or np.asarray(baseline, object).shape != (2,):
        raise InputError(f"baseline must be 'auto', None or two times in s, got {baseline!r}.")
    samples = recording.window(*baseline, "baseline")
    if len(samples) < FEWEST_SAMPLES:
        raise InputError(f"The baseline has {len(samples)} samples. Widen it to at least {FEWEST_SAMPLES}.")
    return samples


def _covariance_matrix(sensing: Sensing) -> Float[np.ndarray, "channels channels"] | None:
    if sensing.cov is None:
        return None
    picks = channels.require(sensing.names, sensing.cov.ch_names, sensing.cov_label)
    data = np.asarray(sensing.cov.data, float)
    matrix = np.diag(data[picks]) if data.ndim == 1 else data[np.ix_(picks, picks)]
    if not np.isfinite(matrix).all() or not np.median(np.diag(matrix)) > 0:
        raise InputError(
            f"{sensing.cov_label} holds NaN, or is zero. Compute it again, without bad stretches."
        )
    return matrix


def prepare(
    sensing: Sensing, recording: Recording, window: range, baseline: Baseline, rank: Rank, remarks: Remarks
) -> Prepared:
    """Screen the channels, tabulate the lead field and estimate the noise."""
    names, noise = sensing.names, sensing.noise
    before = _baseline_samples(recording, baseline)
    data = recording.read(names, window[:FIRST_STRETCH])
    quiet = None if before is None else recording.read(names, before[-MOST_NOISE_SAMPLES:])
    cov = _covariance_matrix(sensing)
    trials = data if quiet is None else np.concatenate([quiet, data], axis=-1)
    seen = np.hstack(list(trials))[:, : 2 * FIRST_STRETCH]
    types = np.array(sensing.info.get_channel_types(names))
    sound = sound_channels(names, types, seen, None if cov is None else np.diag(cov), remarks)
    empty_room = None
    if noise is not None:
        room = noise.read(names, range(noise.n_times)[:MOST_NOISE_SAMPLES])
        sound &= sound_channels(names, types, np.hstack(list(room)), None, remarks, " in the noise recording")
        empty_room = room[:, sound] * np.sqrt(noise.nave / recording.nave)
    names = channels.enough([name for name, keep in zip(names, sound, strict=True) if keep], recording.label)
    data, quiet = data[:, sound], None if quiet is None else quiet[:, sound]
    if quiet is not None and np.isfinite(quiet).all(axis=1).sum(axis=-1).max() < FEWEST_SAMPLES:
        remarks.warn("The baseline is NaN or annotated as bad, so it was not used. Choose another.")
        quiet = None
    if len(window) <= FIRST_STRETCH and not np.isfinite(data).all(axis=1).any():
        raise InputError(
            f"{recording.label} is NaN or annotated as bad throughout the window. Choose another."
        )
    evidence = Evidence(
        data,
        quiet,
        quiet is not None and not isinstance(baseline, str),
        empty_room,
        None if cov is None else cov[np.ix_(sound, sound)] / recording.nave,
        0 if sensing.cov is None else int(sensing.cov["nfree"]),
    )

    info = mne.pick_info(sensing.info, [sensing.info.ch_names.index(name) for name in names], verbose="error")
    info["subject_info"] = None  # a result is passed around more freely than a recording
    projs = [*info["projs"], *(sensing.cov["projs"] if sensing.cov else ())]
    projs += [proj for proj in (noise.info["projs"] if noise else ()) if proj["active"]]
    lead_field = tabulate(sensing.info, sensing.head)
    columns = np.array([lead_field.names.index(name) for name in names])
    coarse_rows = np.asarray(lead_field.table.rows)[lead_field.coarse()]
    node_fields = NANO * np.take(np.asarray(lead_field.table.values)[coarse_rows], columns, axis=-1)
    model = estimate_noise(info, projector(projs, names), evidence, node_fields, rank, remarks)
    gains = np.linalg.norm(node_fields[::16] @ model.whitener.T, axis=(1, 2)) / np.sqrt(2)
    return Prepared(info, sensing.head, lead_field, columns, model, float(np.median(gains)))
