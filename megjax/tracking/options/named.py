"""Sources that the user names, as a prior."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, TypeAlias

import mne
import numpy as np
from jaxtyping import Float

from megjax.anatomy.areas import areas_of
from megjax.feedback.checks import as_vector, check, check_range, refusal
from megjax.feedback.problems import InputError, Remarks
from megjax.files import PathLike, Trans, as_mri_to_head
from megjax.files.labels import is_area, label_points
from megjax.files.reading import read_file
from megjax.files.tables import read_titled
from megjax.models.tracker.model.prior import Places, anywhere
from megjax.recordings.head.sensing import Sensing
from megjax.results.sources import ON
from megjax.results.tables import as_typed

MOST_NAMED, N_BALLS = 8, 32  # dipoles, and the balls that cover a label
NEAR = 0.015  # m: the radius about a place, unless another is given
ROOM = 2.5  # times a row's 95% radius. Its own region, as a prior, would count the same data twice.
UNDER_CORTEX = 0.004  # m: a patch's dipole lies up to about so far from its surface
PLACE = ("x_mm", "y_mm", "z_mm")
TILT = 0.05  # radians by which a moment may differ from a given orientation

Named: TypeAlias = Any
"""A `Source`, a row of a result's table, a list of those, or a whole table or its file."""


@dataclass(frozen=True)
class Source:
    """A source that must be in the fit. With no place, it may be anywhere.

    Parameters
    ----------
    center
        In m and the head frame. The source lies within `radius` of it.
    radius
        In m. By default it is 0.015. The least, 0.0005, all but fixes the source.
    label
        In place of `center`: the name of an area in the atlas, such as "left superior temporal". Or an
        `mne.Label` or its file, with which the call needs `trans`.
    orientation
        The direction of its moment, in the head frame. By default it is free.
    mirrored
        Whether it has a twin near its mirror image in the other hemisphere. Each gets a row.
    name
        For the ``name`` column. A pair's rows are "NAME left" and "NAME right".

    Examples
    --------
    >>> auditory = megjax.Source((-0.047, 0.01, 0.051), 0.03, mirrored=True, name="A1")
    >>> megjax.track_dipoles(evoked, cov, sources=[auditory]).sources()
    """

    center: tuple[float, ...] | None = None
    radius: float | None = None
    _: KW_ONLY
    label: mne.Label | PathLike | None = None
    orientation: tuple[float, ...] | None = None
    mirrored: bool = False
    name: str | None = None

    def __post_init__(self) -> None:
        check("mirrored", self.mirrored)
        check("label", self.label)
        if self.name is not None and not isinstance(self.name, str):
            raise refusal("name", "text", self.name)
        if self.center is not None:
            if self.label is not None:
                raise InputError("center and label each give a source's place. Give just one.")
            object.__setattr__(self, "center", as_vector("center", self.center))
        if self.radius is not None:
            if self.center is None:
                raise InputError("A source's radius needs its center too, in m and the head frame.")
            check_range("radius", self.radius, 0.0005, 0.2, " m")
        if self.orientation is not None:
            object.__setattr__(self, "orientation", as_vector("orientation", self.orientation))
            if not np.any(self.orientation):
                raise InputError("orientation must not be zero. Give a direction, such as (0, 1, 0).")


def _from_row(row: Any) -> Source:
    """A row of `DipoleTrack.sources` says which source is meant, and leaves its place to the data."""
    if isinstance(row, Source):
        return row
    values = row._asdict() if hasattr(row, "_asdict") else dict(row) if hasattr(row, "keys") else {}
    if not isinstance(values, Mapping) or not set(PLACE) <= values.keys():
        raise refusal("sources", "a list of megjax.Source, or of rows of track.sources()", row)
    radius, name = values.get("radius_mm"), values.get("name")
    return Source(
        tuple(1e-3 * values[key] for key in PLACE),
        None if radius is None else float(np.clip(1e-3 * ROOM * radius, 0.0005, 0.2)),
        name=name if isinstance(name, str) and name else None,
    )


def _read_rows(path: Path) -> list[dict[str, Any]]:
    table = read_titled(path, *([name] for name in PLACE)).aligned()
    names = [name for name in (*PLACE, "radius_mm", "probability") if table.column(name) is not None]
    rows = []
    for row, name, values in zip(
        table.rows, table.texts("name"), table.numbers([*map(table.column, names)]), strict=True
    ):
        if np.isfinite(values[:3]).all():
            given = {
                key: value for key, value in zip(names, values.tolist(), strict=True) if np.isfinite(value)
            }
            rows.append(given | {"name": as_typed(name)})
        elif np.isfinite(values[:3]).any():
            raise table.refusal(row, f"lacks one of {', '.join(PLACE)}. Give all three, or delete the line.")
    if not rows:
        raise InputError(f"{path} has no row with a place. Give a table that has sources.")
    return rows


def _likely(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """All of a table's rows if they can be fitted, and else the likely ones."""
    likely = [row for row in rows if not row.get("probability", 1) < ON]
    if len(rows) <= MOST_NAMED or not 0 < len(likely) <= MOST_NAMED:
        return rows
    Remarks().warn(
        f"The table of sources has {len(rows)} rows, and at most {MOST_NAMED} can be fitted. Took the "
        f"{len(likely)} whose probability is {ON} or more."
    )
    return likely


def as_sources(given: Named) -> tuple[Source, ...]:
    """One source or several, a table's rows, or a whole table or its file."""
    if given is None:
        return ()
    if isinstance(given, PathLike):
        given = _likely(read_file(given, "table of sources", _read_rows))
    elif hasattr(given, "columns"):
        given = _likely(given.to_dict("records"))
    is_list = isinstance(given, list | tuple) and not hasattr(given, "_asdict")
    sources = tuple(map(_from_row, given if is_list else [given]))
    if (count := count_dipoles(sources)) > MOST_NAMED:
        raise InputError(
            f"The named sources are {count} dipoles, and at most {MOST_NAMED} can be fitted. Name fewer."
        )
    names = [source.name for source in sources if source.name]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two sources have the name {twice[0]!r}. Give each its own.")
    return sources


def count_dipoles(sources: Sequence[Source]) -> int:
    return sum(1 + bool(source.mirrored) for source in sources)


def described(source: Source, number: int) -> dict[str, Any]:
    """As a result records it."""
    label = source.label
    return {
        "name": source.name or f"source {number}",
        "center": source.center and list(source.center),
        "radius": None if source.center is None else float(source.radius or NEAR),
        "label": None if label is None else str(label if isinstance(label, PathLike) else label.name),
        "orientation": source.orientation and list(source.orientation),
        "mirrored": bool(source.mirrored),
    }


def _covering(points: Float[np.ndarray, "n 3"]) -> tuple[Float[np.ndarray, "balls 3"], float]:
    """Balls of one radius that hold all the points. Each centre is the point furthest from the others."""
    centres, distances = [], np.linalg.norm(points - points.mean(axis=0), axis=1) + 1
    for _ in range(N_BALLS):
        centres.append(points[distances.argmax()])
        distances = np.minimum(distances, np.linalg.norm(points - centres[-1], axis=1))
    return np.array(centres), float(distances.max())


def named_places(sources: Sequence[Source], sensing: Sensing, trans: Trans | None) -> Places:
    """In mm, and padded so that all calls share one compilation."""
    places: Any = anywhere(MOST_NAMED, N_BALLS)
    head = sensing.head
    for row, source in enumerate(sources):
        name = described(source, row + 1)["name"]
        places.required[row], places.paired[row] = 1, source.mirrored
        if source.orientation is not None:
            along = np.outer(source.orientation, source.orientation) / np.sum(np.square(source.orientation))
            places.turn[row] = 3**0.5 * along + TILT * (np.eye(3) - along)
        if is_area(source.label):
            areas = areas_of(sensing.anatomy)
            centres, radius = _covering(areas.points(areas.numbers(source.label)))
            radius += areas.error
        elif source.label is not None:
            centres, radius = _covering(label_points(source.label, trans and as_mri_to_head(trans)))
            radius += UNDER_CORTEX
        elif source.center is not None:
            centres, radius = np.array([source.center]), source.radius or NEAR
        else:
            continue
        mirror = centres * [-1, 1, 1] + [2 * head.origin[0], 0, 0]
        if min(head.depth(side).max() for side in [centres, mirror][: 1 + source.mirrored]) < -radius / 2:
            raise InputError(
                f"The source {name!r} lies outside the head{', or its twin does' * bool(source.mirrored)}. "
                "Give its center in m and the head frame (45 mm is 0.045), or check the label and transform."
            )
        places.centres[row], places.radius[row] = 1e3 * centres, 1e3 * radius
    return places
