"""One source model for all: a person's conditions in one fit, with the group's sources as the prior.

The fit places each source within the reach of people's scatter. Its orientation is the group's, turned as
far as this person's data say. Its waveform is then read with the same weights in every condition.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from mne.transforms import apply_trans
from scipy.linalg import toeplitz
from scipy.special import softmax

from megjax.anatomy.registration import error_of, in_mni
from megjax.feedback.problems import InputError
from megjax.files import Instance
from megjax.forward.ball import even_directions
from megjax.forward.moments import passing, unmixing
from megjax.models.peak import as_model
from megjax.recordings.head.sensing import Sensing
from megjax.results.peaks import in_signals
from megjax.results.sources import at_peaks, find_sources, name_of, region_radius
from megjax.results.track import DipoleTrack
from megjax.study.findings import rotation_of
from megjax.tracking.conditions import fit_together
from megjax.tracking.offline import track_one
from megjax.tracking.options.arguments import Options
from megjax.tracking.options.named import MOST_NAMED, Source
from megjax.tracking.request import open_request

TILT = 0.45  # radians along each axis, by which folding turns a person's source from the group's
N_AXES = 600  # that are tried as an orientation
MOST_SAMPLES = 400  # from which an orientation is read


class GroupSource(NamedTuple):
    """In mm and MNI space."""

    name: str
    place: Float[np.ndarray, " 3"]
    scatter: float
    direction: Float[np.ndarray, " 3"]
    times: Float[np.ndarray, " T"]
    activity: Float[np.ndarray, " T"]
    """Its mean power among those who have it, up to 1."""


class Modelled(NamedTuple):
    """The group's sources in one person and condition. NaN for one that could not be fitted."""

    times: Float[np.ndarray, " T"]
    moment: Float[np.ndarray, "sources T"]
    """nAm."""
    place: Float[np.ndarray, "sources 3"]
    """mm in MNI space."""
    radius: Float[np.ndarray, " sources"]


def _named(source: GroupSource, sensing: Sensing) -> Source:
    """A ball with the variance of people's places. Its centre is drawn in, if this head ends short of it."""
    anatomy, head = sensing.anatomy, sensing.head
    centre = apply_trans(np.linalg.inv(anatomy["head_to_mni"]), 1e-3 * source.place)
    inward = centre + np.linspace(0, 1, 50)[:, None] * (head.origin - centre)
    radius = 5**0.5 * np.hypot(1e-3 * source.scatter, error_of(anatomy))
    return Source(tuple(inward[np.argmax(head.depth(inward) > 0)]), radius, name=source.name)


def _orientation(
    lead: Float[np.ndarray, "3 directions"],
    noise: Float[np.ndarray, "directions directions"],
    samples: Float[np.ndarray, "conditions directions n"],
    noise_in_time: Float[np.ndarray, "n n"],
    usual: Float[np.ndarray, " 3"],
) -> Float[np.ndarray, " 3"]:
    """The posterior's main axis, on the `usual` side. The waveform is Gaussian, of the likeliest power."""
    axes = np.asarray(even_directions(N_AXES))
    readers = np.linalg.solve(noise, (axes @ lead).T).T
    readers /= np.linalg.norm(readers, axis=1, keepdims=True)
    ratios = np.mean(np.sum((readers @ samples) ** 2, axis=2), axis=0) / np.trace(noise_in_time)
    n, ratios = len(samples) * np.trace(noise_in_time) ** 2 / np.sum(noise_in_time**2), np.maximum(ratios, 1)
    weights = softmax(0.5 * (n * (ratios - np.log(ratios)) + (axes @ usual / TILT) ** 2))
    axis = np.linalg.eigh(weights * axes.T @ axes)[1][:, -1]
    heard = unmixing(lead[None])[0] @ (axis @ lead)
    return heard / np.linalg.norm(heard) * (-1 if heard @ usual < 0 else 1)


def read_model(tracks: Sequence[DipoleTrack], wanted: Sequence[GroupSource]) -> list[Modelled]:
    """Of tracks that were fitted together. Their other likely sources count as noise, by their sizes."""
    first, models = tracks[0], [as_model(track.local_model) for track in tracks]
    sources, times = find_sources(first), first.signal_times
    rows = sorted({number - 1 for track in tracks for number in in_signals(track)})
    peaks = [tuple(index[rows] for index in at_peaks(find_sources(track))) for track in tracks]
    lead = models[0].lead_at(1e3 * first.pos[peaks[0]])[:, 0] / models[0].unit
    moments = np.array([track.moment[at] for track, at in zip(tracks, peaks, strict=True)], float)
    powers = np.max(np.sum(moments**2, axis=2), axis=0)
    samples = np.array(
        [
            model.directions @ np.nan_to_num(track.measured)
            for model, track in zip(models, tracks, strict=True)
        ]
    )
    orientations = np.linalg.svd(moments.swapaxes(0, 1))[2][:, 0]
    names = [name_of(first, sources[row]) for row in rows]
    found = {k: names.index(source.name) for k, source in enumerate(wanted) if source.name in names}
    stride = -(-len(times) // MOST_SAMPLES)
    in_time = toeplitz(models[0].lags(len(times))[::stride])
    for k, row in found.items():
        others = np.delete(lead * np.sqrt(powers / 3)[:, None, None], row, axis=0).reshape(-1, lead.shape[-1])
        weights = np.sqrt(np.interp(times[::stride], wanted[k].times, wanted[k].activity, 0, 0) + 1e-6)
        orientations[row] = _orientation(
            lead[row],
            np.eye(lead.shape[-1]) + others.T @ others,
            samples[..., ::stride] * weights,
            in_time * np.outer(weights, weights),
            wanted[k].direction @ rotation_of(first.anatomy),
        )
    own, rows_of = list(found), list(found.values())
    readers = passing(np.einsum("si,sid->ds", orientations, lead), powers)[rows_of] @ models[0].directions
    place, radius = np.full((len(wanted), 3), np.nan), np.full(len(wanted), np.nan)
    at = tuple(index[rows_of] for index in peaks[0])
    place[own], radius[own] = (
        1e3 * in_mni(first.anatomy, first.pos[at]),
        1e3 * region_radius(first.pos_cov[at]),
    )
    waveforms = np.full((len(tracks), len(wanted), len(times)), np.nan)
    waveforms[:, own] = [1e9 * readers @ track.measured for track in tracks]
    return [Modelled(times, moment, place, radius) for moment in waveforms]


def _fits(conditions: Mapping[str, list[Instance]], options: Options) -> list[list[DipoleTrack]]:
    """All in one. Conditions that cannot be pooled, as with other filters or times, are fitted apart."""
    with suppress(InputError):
        return [fit_together(conditions, options)]
    return [[track_one(runs, options)] for runs in conditions.values()]


def fit_model(
    conditions: Mapping[str, list[Instance]], options: Options, sources: Sequence[GroupSource]
) -> dict[str, Modelled]:
    """More sources than one fit can name are taken in turns. The rest are then found unnamed."""
    sensing, turns = open_request(next(iter(conditions.values()))[0], options).sensing, []
    for start in range(0, len(sources), MOST_NAMED):
        some = sources[start : start + MOST_NAMED]
        named = replace(options, sources=[_named(source, sensing) for source in some], n_dipoles="auto")
        turns.append([each for tracks in _fits(conditions, named) for each in read_model(tracks, some)])
    return {
        name: Modelled(
            parts[0].times,
            *(np.concatenate(each) for each in zip(*(part[1:] for part in parts), strict=True)),
        )
        for name, *parts in zip(conditions, *turns, strict=True)
    }
