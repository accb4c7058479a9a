"""Where a track's sensors are, and how well those near a source are fitted."""

import mne
import numpy as np
from jaxtyping import Float, Int

from megjax.results.fields import Fields, is_judged
from megjax.results.sources import Source, at_peaks, unit_vectors

NEARBY = 0.25  # of each type's channels: on a whole-head array, they hold both poles of a shallow source
FEWEST_NEARBY = 12  # twice a dipole's parameters


def sensor_places(track: Fields) -> tuple[Float[np.ndarray, "channels 3"], Float[np.ndarray, "channels 3"]]:
    """Each channel's position, in m, and its normal, in the head frame. An electrode faces outwards."""
    locations = np.array([channel["loc"] for channel in track.info["chs"]])
    to_head = track.info["dev_head_t"] or np.eye(4)
    is_eeg = np.array(track.info.get_channel_types())[:, None] == "eeg"
    pos = np.where(is_eeg, locations[:, :3], mne.transforms.apply_trans(to_head, locations[:, :3]))
    normals = mne.transforms.apply_trans(to_head, locations[:, 9:12], move=False)
    return pos, np.where(is_eeg, unit_vectors(pos - track.head_origin), normals)


def signal_samples(track: Fields, samples: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Where these samples are in `signal_times`, or -1 where the track keeps no signals."""
    half_step, times = 0.5 / track.info["sfreq"], track.times[samples]
    found = np.searchsorted(track.signal_times, times - half_step)
    return np.where(np.append(track.signal_times, np.inf)[found] < times + half_step, found, -1)


def local_fits(track: Fields, sources: list[Source]) -> Float[np.ndarray, " sources"]:
    """The goodness of fit at each source's peak on the channels nearest to it, in %. NaN without signals.

    The channels are not whitened. Each type is only scaled by its typical noise, so that types can be pooled.
    """
    fits = np.full(len(sources), np.nan)
    if not is_judged(track):
        return fits
    places, kinds = sensor_places(track)[0], np.array(track.info.get_channel_types())
    types = {kind: np.flatnonzero(kinds == kind) for kind in np.unique(kinds)}
    weights = np.linalg.norm(track.whitener.astype(float), axis=0)
    peaks = signal_samples(track, at_peaks(sources)[0])
    for row in np.flatnonzero(peaks >= 0):
        measured, explained = track.measured[:, peaks[row]], track.explained[:, peaks[row]]
        distances = np.linalg.norm(places - track.pos[sources[row].peak, sources[row].column], axis=1)
        powers = np.zeros(2)
        for kind, channels in types.items():
            parts = np.array([measured, measured - explained], float)[:, channels]
            if kind == "eeg":
                parts -= parts.mean(axis=1, keepdims=True)
            nearest = distances[channels].argsort(kind="stable")
            nearest = nearest[: max(round(NEARBY * len(channels)), FEWEST_NEARBY)]
            powers += np.square(np.median(weights[channels]) * parts[:, nearest]).sum(axis=1)
        if powers[0] > 0:
            fits[row] = 100 * max(1 - powers[1] / powers[0], 0)
    return fits
