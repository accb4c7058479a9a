"""What the sensors measured, what the dipoles explain of it, and what is left."""

from itertools import islice
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle, Polygon
from matplotlib.ticker import MaxNLocator
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

from megjax.feedback.checks import checked
from megjax.models.timeseries import spread
from megjax.report.selection import leading_sources, nearest_sample
from megjax.report.style import (
    BAR_MARGIN,
    GREY,
    Given,
    Margins,
    add_colour_bar,
    new_figure,
    panels,
    set_title,
)
from megjax.results.clock import clock_of
from megjax.results.sensors import sensor_places, signal_samples
from megjax.results.sources import Source, at_peaks, lead_fields, unit_vectors
from megjax.results.summary import counted
from megjax.results.track import DipoleTrack

PARTS = ("Measured", "Explained", "Residual")
MOST_SAMPLES = 330  # the pixels across a panel
SAME_PLACE = 0.005  # m. Closer sensors are the axes of one unit.
MOST_MAPPED = 6  # sources
MAP_PIXELS = 64
MARK = "#d55e00"
SMOOTHING = 1e-3
# MNE counts axial gradiometers as "mag", so the labels name the quantity and not the sensor.
QUANTITIES = {"mag": ("Field (fT)", 1e15), "grad": ("Gradient (fT/cm)", 1e13), "eeg": ("Potential (µV)", 1e6)}
NOISY = 4  # times the residual that 95% of channels stay under


class SensorType(NamedTuple):
    label: str
    channels: Int[np.ndarray, " channels"]
    n_noisy: int
    """How many more are left out, because they would set the scale."""
    scale: float
    name: str

    @property
    def planar(self) -> bool:
        return self.name == "grad"


@checked
def plot_signals(track: DipoleTrack, *, axes: Given = None) -> Figure:
    """Butterfly plots of the measured, explained and residual signal, on one scale for each sensor type.

    Potentials are against the average of the electrodes.

    Parameters
    ----------
    track : DipoleTrack
        A result, as from `track_dipoles` or `read_track`.
    axes : list of matplotlib.axes.Axes, optional
        A row of three for each sensor type.

    Returns
    -------
    matplotlib.figure.Figure
        That of `axes`, or one that pyplot does not manage. Save it with ``savefig``.
    """
    types, clock = _sensor_types(track), clock_of(track)
    figure = new_figure(0.75 + 2.0 * len(types), axes)
    rows = panels(
        figure, len(types), 3, Margins(top=0.3, between_columns=0.35), given=axes, sharex=True, sharey="row"
    )
    marks = {f"S{n}": sample for n, (_, sample) in mapped_sources(track).items()} or {"": _peak_sample(track)}
    kept = np.union1d(spread(len(track.signal_times), MOST_SAMPLES), list(marks.values()))
    times = clock.per_second * track.signal_times[kept]
    for row, kind in zip(rows, types, strict=True):
        for axes, signal in zip(row, _parts(track, kind, kept), strict=True):
            lines = np.stack(np.broadcast_arrays(times, signal), axis=-1)
            axes.add_collection(
                LineCollection(list(lines), colors="black", linewidths=0.4, alpha=0.4, joinstyle="bevel")
            )
            if len(times) == 1:
                axes.plot(*lines[:, 0].T, "k_", alpha=0.4)
            for i, (name, sample) in enumerate(marks.items()):
                time, height = clock.per_second * track.signal_times[sample], 0.93 - 0.09 * i
                axes.axvline(time, color=MARK, lw=0.8, ls="--")
                if axes is rows[0, 1]:
                    axes.text(time, height, f" {name}", transform=axes.get_xaxis_transform(), color=MARK)
            axes.margins(x=0)
        limits = [axes.get_ylim() for axes in row]  # A user's own axes may share none.
        for axes in row:
            axes.set_ylim(np.min(limits), np.max(limits))
        row[0].set_ylabel(f"{kind.label}\n{len(kind.channels)} channels")
        if kind.n_noisy:
            note = f"{counted(kind.n_noisy, 'very noisy channel')} not drawn"
            row[2].set_title(note, loc="right", y=0, fontsize="small", color=GREY)
    for top, bottom, title in zip(rows[0], rows[-1], PARTS, strict=True):
        set_title(top, title)
        bottom.set_xlabel(f"Time ({clock.unit})")
    rows[-1, 0].locator_params(axis="x", nbins=4)
    return figure


@checked
def plot_field_maps(track: DipoleTrack, time: float | None = None, *, axes: Given = None) -> Figure:
    """Maps of the measured, explained and residual field at `time` (s), or where most is explained.

    They are seen from above, with the nose up. Red is a field that leaves the head, or a positive potential.
    Planar gradiometers show the root mean square of each pair. Of several sensors at one place, the most
    radial is shown.

    Parameters
    ----------
    track : DipoleTrack
        A result, as from `track_dipoles` or `read_track`.
    time : float, optional
        In s.
    axes : list of matplotlib.axes.Axes, optional
        A row of three for each sensor type.

    Returns
    -------
    matplotlib.figure.Figure
        That of `axes`, or one that pyplot does not manage. Save it with ``savefig``.

    Examples
    --------
    >>> megjax.plot_field_maps(track, time=0.1)
    """
    sample = _peak_sample(track) if time is None else nearest_sample(track.signal_times, time, "signals")
    types = _sensor_types(track)
    figure = new_figure(0.3 + 2.5 * len(types), axes)
    rows = panels(figure, len(types), 3, Margins(left=0.5, right=BAR_MARGIN, top=0.3, bottom=0.1), given=axes)
    for row, kind in zip(rows, types, strict=True):
        _draw_maps(figure, row, track, kind, _parts(track, kind, np.array([sample]))[..., 0])
    for axes, title in zip(rows[0], PARTS, strict=True):
        set_title(axes, f"{title}, {clock_of(track).text(track.signal_times[sample])}")
    return figure


def mapped_sources(track: DipoleTrack) -> dict[int, tuple[Source, int]]:
    """The strongest firm sources whose field and signals are kept, each with its peak in `signal_times`."""
    sources = leading_sources(track)
    peaks = signal_samples(track, at_peaks(sources.values())[0])
    known = (
        (number, (source, int(peak)))
        for (number, source), peak in zip(sources.items(), peaks, strict=True)
        if peak >= 0 and source.identity in track.field_sources
    )
    return dict(sorted(islice(known, MOST_MAPPED)))


def plot_source_maps(track: DipoleTrack) -> Figure:
    """At each of `mapped_sources`' peaks: the measured field, the source's own, all sources' and the rest."""
    sources, types = mapped_sources(track), _sensor_types(track)
    if any(kind.name == "mag" for kind in types):  # Gradients have no sign, and would double the figure.
        types = [kind for kind in types if not kind.planar]
    figure = new_figure(0.1 + 2.2 * len(sources) * len(types))
    margins = Margins(left=0.3, right=BAR_MARGIN, top=0.3, bottom=0.1, between_rows=0.3)
    rows = iter(panels(figure, len(sources) * len(types), 4, margins))
    for number, (source, sample) in sources.items():
        lead_field = lead_fields(track)[source.identity]
        time = clock_of(track).text(track.times[source.peak])
        for kind, row in zip(types, rows, strict=False):
            own = kind.scale * track.moment[source.peak, source.column] @ lead_field[:, kind.channels]
            parts = _parts(track, kind, np.array([sample]))[..., 0]
            _draw_maps(
                figure, row, track, kind, np.insert(parts, 1, own - own.mean() * (kind.name == "eeg"), 0)
            )
            titles = f"Measured at S{number}'s peak, {time}", f"S{number} alone", "All sources", "Residual"
            for axes, title in zip(row, titles, strict=True):
                set_title(axes, title)
    return figure


def _draw_maps(
    figure: Figure,
    row: np.ndarray,
    track: DipoleTrack,
    kind: SensorType,
    fields: Float[np.ndarray, "maps channels"],
) -> None:
    """A map in each of these axes, on one scale."""
    places, values = _by_place(track, kind, np.nan_to_num(fields))
    limit = np.abs(values).max() or 1.0
    colours, lowest = ("Reds", 0.0) if kind.planar else ("RdBu_r", -limit)
    grid, maps, edge = _interpolate(places, values)
    levels = np.linspace(lowest, limit, 11 if kind.planar else 22)
    for axes, field in zip(row, np.clip(maps, lowest, limit), strict=True):
        filled = axes.contourf(grid, grid, field, levels, cmap=colours)
        filled.set_clip_path(Polygon(edge, transform=axes.transData))
        axes.plot(*places.T, ".", color="black", ms=1.5, alpha=0.6)
        _draw_head(axes, grid[-1])
    add_colour_bar(figure, filled, row[-1], kind.label, ticks=MaxNLocator(5, symmetric=not kind.planar))


def _sensor_types(track: DipoleTrack) -> list[SensorType]:
    kinds = np.array(track.info.get_channel_types())
    types = []
    for name, (label, scale) in QUANTITIES.items():
        if len(channels := np.flatnonzero(kinds == name)):
            residual = scale * np.nan_to_num(track.measured[channels] - track.explained[channels])
            size = np.linalg.norm(residual, axis=1)
            noisy = size > NOISY * np.percentile(size, 95)
            types.append(SensorType(label, channels[~noisy], int(noisy.sum()), scale, name))
    return types


def _parts(
    track: DipoleTrack, kind: SensorType, samples: Int[np.ndarray, " samples"]
) -> Float[np.ndarray, "3 channels samples"]:
    where = np.ix_(kind.channels, samples)
    measured, explained = kind.scale * track.measured[where], kind.scale * track.explained[where]
    parts = np.stack([measured, explained, measured - explained])
    return parts - parts.mean(axis=1, keepdims=True) if kind.name == "eeg" else parts


def _peak_sample(track: DipoleTrack) -> int:
    """Where the explained signal is strongest, or the measured if none is. Sensor types count alike."""
    power = np.zeros((2, len(track.signal_times)))
    for kind in _sensor_types(track):
        parts = _parts(track, kind, np.arange(len(track.signal_times)))[:2]
        squares = (np.where(np.isfinite(parts[0]), parts, 0) ** 2).sum(axis=1)
        power += squares / (squares[0].max() or 1)
    measured, explained = power
    return int((explained if explained.any() else measured).argmax())


def _by_place(
    track: DipoleTrack, kind: SensorType, signals: Float[np.ndarray, "maps channels"]
) -> tuple[Float[np.ndarray, "places 2"], Float[np.ndarray, "maps places"]]:
    """One value for each place, and the places flattened so that the head's equator is the unit circle."""
    pos, normals = (vectors[kind.channels] for vectors in sensor_places(track))
    outwards = unit_vectors(pos - track.head_origin)
    radial = (normals * outwards).sum(axis=1)
    together = cdist(pos, pos) < SAME_PLACE
    shown = np.unique(np.where(together, np.abs(radial), -1).argmax(axis=1))
    if kind.planar:
        values = np.sqrt(signals**2 @ together[:, shown] / together[:, shown].sum(axis=0))
    else:
        values = signals[:, shown] * np.where(radial[shown] < 0, -1, 1)
    x, y, z = outwards[shown].T
    places = np.arccos(np.clip(z, -1, 1)) / (np.pi / 2) * np.exp(1j * np.arctan2(y, x))
    return np.column_stack([places.real, places.imag]), values


def _interpolate(
    places: Float[np.ndarray, "places 2"], values: Float[np.ndarray, "maps places"]
) -> tuple[
    Float[np.ndarray, " pixels"], Float[np.ndarray, "maps pixels pixels"], Float[np.ndarray, "corners 2"]
]:
    """Smooth maps on a square grid, NaN far from any sensor, and the edge of the array."""
    gaps = np.sort(cdist(places, places), axis=1)[:, 1:2]
    spacing = np.clip(np.median(gaps), 0.1, 0.4) if gaps.size else 0.4
    turn = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    around = (places[:, None] + 0.6 * spacing * np.column_stack([np.cos(turn), np.sin(turn)])).reshape(-1, 2)
    reach = max(np.abs(around).max(), 1.2)
    grid = np.linspace(-reach, reach, MAP_PIXELS)
    pixels = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
    # Multiquadrics and a constant. SciPy's RBFInterpolator is the same, but slow to import.
    to_pixels, ones = cdist(pixels, places), np.ones((len(places), 1))
    kernel = SMOOTHING * np.eye(len(places)) - np.sqrt(1 + (cdist(places, places) / spacing) ** 2)
    weights = np.linalg.solve(np.block([[kernel, ones], [ones.T, 0]]), np.pad(values.T, ((0, 1), (0, 0))))
    maps = weights[-1] - np.sqrt(1 + (to_pixels / spacing) ** 2) @ weights[:-1]
    maps[to_pixels.min(axis=1) > 2.5 * spacing] = np.nan
    return grid, maps.T.reshape(-1, MAP_PIXELS, MAP_PIXELS), around[ConvexHull(around).vertices]


def _draw_head(axes: Axes, reach: float) -> None:
    axes.add_patch(Circle((0, 0), 1, fill=False, color=GREY))
    axes.plot([-0.13, 0, 0.13], [0.99, 1.17, 0.99], color=GREY, lw=1)
    for x, side in ((-0.8 * reach, "L"), (0.8 * reach, "R")):
        axes.text(x, 0.8 * reach, side, ha="center", color=GREY)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.set_axis_off()
