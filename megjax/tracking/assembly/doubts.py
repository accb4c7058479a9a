"""Warnings about where the firm sources lie, their size, and what they leave. Each kind is told once."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from megjax.anatomy.grey_matter import GreyMatter
from megjax.feedback.problems import listed
from megjax.models.timeseries import spans
from megjax.recordings.head.geometry import HeadModel
from megjax.results.sources import Source, at_peaks, find_sources, total_power
from megjax.results.track import DipoleTrack

ON_EDGE = 0.0005  # m: a fit that is held in by the region ends nearer to its edge than this
AT_THE_EDGE = "A firm source presses on the edge of the region searched"
OFF_THE_CORTEX = "A firm source is far from every point of the source space"
LEFT_OUT = "The likely sources fit less than half of the loud signal"
NO_BRAINS = "A firm source has a moment that no brain gives"
# A·m. A large epileptic spike has about 1,000 nAm, a phantom up to 2,000, and a far-field wave over 0.2.
MOMENTS = 2e-10, 2.5e-6
LOUD = 0.5  # of the greatest field
ABOVE_NOISE = 2.0  # times its power, that the residual has. A weak field is never fitted well.
MOSTLY = 0.8  # of the loud samples, that should be fitted


def doubts(part: DipoleTrack, head: HeadModel, cortex: GreyMatter | None) -> list[str]:
    """Of a part of a track. The `cortex` is the user's source space."""
    places = part.pos.swapaxes(0, 1)[part.firm.T]
    places = places[np.diff(places[:, 0], prepend=np.inf) != 0]
    # Live, this runs often, so the sources are read only where one might be in doubt.
    if not len(places) or (head.depth(places).min() >= ON_EDGE and cortex is None):
        return []
    sources = [source for source in find_sources(part) if source.firm and source.localised]
    peaks, found = at_peaks(sources), []
    for index in np.flatnonzero(head.depth(part.pos[peaks]) < ON_EDGE)[:1]:
        found.append(
            f"{AT_THE_EDGE}, {_where(part, sources[index])}. It may lie further out, or be no brain source: "
            "eyes, muscles and faulty sensors look like this. Check the head model and the head position."
        )
    for source, place, cov in zip(sources, part.pos[peaks], part.pos_cov[peaks], strict=True):
        if cortex is not None and cortex.is_far(place, cov):
            where = _where(part, source)
            return [*found, f"{OFF_THE_CORTEX}, {where}. Check the transform and the source space."]
    return found


def unlike_brains(moments: Float[np.ndarray, " sources"]) -> list[str]:
    """Of the firm sources' greatest moments, in A·m."""
    if not len(moments) or MOMENTS[0] <= (largest := moments.max()) <= MOMENTS[1]:
        return []
    cause = "too large, or it is an artefact" if largest > MOMENTS[1] else "too small"
    return [
        f"{NO_BRAINS}, {float(f'{1e9 * largest:.3g}'):,g} nAm. The samples' unit may be wrong, which makes "
        f"them {cause}. Check it against the recorder's, and look at plot_signals."
    ]


def firm_moments(part: DipoleTrack) -> Float[np.ndarray, " n"]:
    sizes = np.linalg.norm(np.nan_to_num(part.moment[part.firm]).astype(float), axis=1)
    return sizes[sizes > 0]


def left_out(part: DipoleTrack) -> list[str]:
    """When an average's loud samples go unexplained, if many do."""
    if part.settings.get("method") != "smc" or not total_power(part):
        return []
    whitened = np.mean((part.whitener @ np.nan_to_num(part.measured)) ** 2, axis=0)
    is_missed = (part.gof < 50) & (whitened * (1 - part.gof / 100) > ABOVE_NOISE)
    kinds = np.array(part.info.get_channel_types())
    sizes = [
        np.linalg.norm(np.nan_to_num(part.measured[kinds == kind]), axis=0) for kind in sorted(set(kinds))
    ]
    for size in (*sizes, np.sqrt(whitened)):
        loud = size > LOUD * size.max()
        if np.sum(poor := loud & is_missed) > (1 - MOSTLY) * loud.sum():
            times = listed([f"{a:.0f} to {b:.0f} ms" for a, b in 1e3 * part.times[spans(poor) - [0, 1]]])
            return [
                f"{LEFT_OUT} at {times}. It may be spread out, an artefact, or slow noise. Look at "
                "plot_signals, and fit those times alone with tmin and tmax."
            ]
    return []


def lasting(earlier: Sequence[str], new: Sequence[str]) -> list[str]:
    """The first warning of each kind."""
    firsts = (
        next((text for text in (*earlier, *new) if text.startswith(kind)), None)
        for kind in (AT_THE_EDGE, OFF_THE_CORTEX, LEFT_OUT, NO_BRAINS)
    )
    return [text for text in firsts if text]


def _where(track: DipoleTrack, source: Source) -> str:
    place = ", ".join(f"{1e3 * value:.0f}" for value in track.pos[source.peak, source.column])
    return f"at ({place}) mm and {1e3 * track.times[source.peak]:.0f} ms"
