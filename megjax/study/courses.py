"""The time courses of all of a track's sources, firm or not, over its whole window."""

import numpy as np
from jaxtyping import Float

from megjax.results.fields import Fields
from megjax.results.sources import Source


def source_moments(track: Fields, sources: list[Source]) -> Float[np.ndarray, "sources T 3"]:
    """In A·m, each given that it is there.

    A track holds a moment only while the source is on, and such pieces would average to steps. So it is
    read from the data, along its main direction, with the other sources counted as noise by their size and
    probability. Where the track lacks the fields or the data, its own moment stands.
    """
    moments = np.zeros((len(sources), len(track.times), 3))
    for moment, source in zip(moments, sources, strict=True):
        samples, columns = np.nonzero(track.source == source.identity)
        moment[samples] = track.moment[samples, columns]
    fields = dict(zip(track.field_sources.tolist(), track.fields.astype(float), strict=True))
    if (
        not sources
        or len(track.signal_times) < len(track.times)
        or any(s.identity not in fields for s in sources)
    ):
        return moments
    directions = np.linalg.eigh(moments.mT @ moments)[1][..., -1]
    patterns = np.einsum("si,sic->sc", directions, [fields[s.identity] for s in sources]) @ track.whitener.T
    powers = np.square(moments).sum(axis=2).max(axis=1) * [track.p_source[s.peak, s.column] for s in sources]
    filters = np.linalg.solve((patterns.T * powers) @ patterns + np.eye(patterns.shape[1]), patterns.T).T
    courses = filters @ track.whitener @ track.measured / np.sum(filters * patterns, axis=1, keepdims=True)
    return np.where(np.isfinite(courses)[..., None], courses[..., None] * directions[:, None], moments)
