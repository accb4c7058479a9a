"""Where dipoles can be and what they look like from there, in the directions that the tracker works in.

Those are the principal directions of the whitened lead field, with every place counted alike. Misfit is a
field of many weak dipoles, so its covariance is diagonal in them, as the noise's is.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from megjax.arrays import cond, einsum, xp
from megjax.forward.table import Table, confine, stencil, trilinear
from megjax.inference.model import Scalar
from megjax.models.tracker.algebra import inverse_root, ratio, times, trace

N_DIRECTIONS = 128  # that are kept. Dropping the rest loses a little information, but adds no bias.
N_SCANNED = 96  # directions that a scan reads: enough to find a source, if not to place it
FAINTEST = 0.02  # of a place's power: a scan does not boost a more nearly silent orientation further
ROUGHNESS = 0.03  # the share of misfit that is unlike any brain's field, such as the sensors' gain errors
PROJECTED_OUT = 1e-6  # of a nuisance pattern's power: a weaker one has been removed from the data


MIRROR = np.array([-1, 1, 1], np.int8)


class Grid(NamedTuple):
    """Dipoles, mirrored pairs and nuisance patterns, ready for a scan."""

    position: Float[Array, "rows 3"]
    paired: Bool[Array, " rows"]
    pattern: Int[Array, " rows"]
    """Which nuisance pattern it is, or -1."""
    fields: Float[Array, "scanned 3*rows"]
    """Nearly orthonormal, in the leading directions."""
    powers: Float[Array, "scanned rows"]
    """The share of each one's power along each direction."""
    to_moment: Float[Array, "rows 3 3"]
    """Takes the weights of its `fields` to a moment."""


class Head(NamedTuple):
    """A head under its sensors. Lengths are in mm, and fields in units of the noise."""

    directions: Float[Array, "directions channels"]
    """Takes a sample to the tracker's directions."""
    present: Bool[Array, " directions"]
    """Those past the data's rank are padding."""
    fields: Table
    """The lead field, (3, directions) at each node, for moments of `unit`. Its first rows are `nuisances`."""
    unit: Scalar
    """The moment, in the unit of the lead field given, whose field has length 1 at a typical place."""
    misfit_shape: Float[Array, " directions"]
    """The share of misfit's power along each."""
    blur: Scalar
    """How much less sharply than MEG these sensors see. A patch's extent shows that much less, squared."""
    depth: Table
    """mm inside the allowed region; negative outside."""
    box: Float[Array, "2 3"]
    """The corners between which that lies."""
    midline: Scalar
    """The value of x between the hemispheres."""
    nodes: Float[Array, "nodes 3"]
    """A coarse grid that covers it."""
    grid: Grid
    nuisances: Float[Array, "nuisances 3 directions"]
    """Patterns that are no brain source, such as one channel's. Rows have length 1 or 0."""
    skull: Float[Array, "directions directions"]
    """A field's derivative in the log of the skull's conductivity is the field times this."""
    has_skull: Bool[Array, ""]
    """Magnetic fields do not depend on it."""
    anatomy: Float[Array, " rows"]
    """The log of a dipole's prior density, up to 0, at each row of `depth`."""


@jax.default_matmul_precision("highest")
def make_head(
    lead_field: Table,
    depth: Table,
    nodes: Float[Array, "nodes 3"],
    *,
    whitener: Float[Array, "rank channels"] | None = None,
    rivals: Float[Array, "nuisances 3 channels"] | None = None,
    orientation: Float[Array, "3"] | None = None,
    skull_slopes: tuple[Float[Array, "places 3"], Float[Array, "places 3 channels"]] | None = None,
    blur: float | Scalar = 1.0,
    midline: float | Scalar | None = None,
    anatomy: Float[Array, " rows"] | None = None,
) -> Head:
    """Prepare a table of the lead field for the tracker.

    Parameters
    ----------
    lead_field
        Of shape (3, channels) at each node, on a grid in mm.
    depth
        It is positive where dipoles may be.
    nodes
        Places in mm that cover that region, about 10 mm apart.
    whitener
        Without one, the lead field and the samples are white already.
    rivals
        Nuisance components. Each spans up to three patterns. By default they are the single channels.
    orientation
        The one direction that moments may have.
    skull_slopes
        Some places, and the lead field's derivative there in the log of the skull's conductivity.
    blur
        1 for MEG, and about 1.4 for electrodes alone.
    midline
        The value of x, in mm, across which the brain is mirrored. By default it is the middle of the nodes.
    anatomy
        The prior density of dipoles at each row of `depth`: positive, in any unit. By default it is flat.

    Returns
    -------
    Head
        For `track`, `make_prior` and `log_likelihood`.
    """
    given = lead_field, depth, nodes, whitener, rivals, orientation, skull_slopes
    real = jax.dtypes.canonicalize_dtype(nodes.dtype)
    lead_field, depth, nodes, whitener, rivals, orientation, skull_slopes = jax.tree.map(
        lambda leaf: xp.asarray(leaf, real if xp.asarray(leaf).dtype.kind == "f" else None), given
    )
    anatomy = xp.ones_like(depth.values) if anatomy is None else xp.asarray(anatomy, real)
    channels, allowed = xp.eye(lead_field.values.shape[-1], dtype=real), xp.eye(3, dtype=real)
    whitener = channels if whitener is None else whitener
    rivals = channels[:, None] * allowed[:, :1] if rivals is None else rivals
    if orientation is not None:
        allowed = (xp.outer(orientation, orientation) / xp.sum(orientation**2)).astype(real)

    def along(rows: Float[Array, "rows n"], fields: Float[Array, "*batch n"]) -> Float[Array, "*batch rows"]:
        return xp.tensordot(fields, rows.T, 1)

    at_nodes = along(whitener, trilinear(lead_field, nodes))
    sizes = xp.sqrt(xp.sum(at_nodes**2, axis=(1, 2)))
    levelled = (at_nodes / sizes[:, None, None]).reshape(-1, len(whitener))
    shares, turn = xp.linalg.eigh(levelled.T @ levelled / len(nodes))
    shares, turn = xp.maximum(shares[::-1][:N_DIRECTIONS], 0), turn.T[::-1][:N_DIRECTIONS]
    present = xp.arange(len(turn)) < xp.sum(xp.any(whitener != 0, axis=1))
    directions, unit = turn * present[:, None] @ whitener, 2**0.5 / xp.median(sizes)
    values = along(unit * directions, lead_field.values)
    table = lead_field._replace(values=values if orientation is None else times(allowed, values))

    patterns = along(directions, rivals)
    powers = xp.sum(patterns**2, axis=-1, keepdims=True)
    is_left = powers > PROJECTED_OUT * along(xp.sum(whitener**2, axis=0)[None], rivals**2)
    patterns = ratio(patterns, xp.sqrt(powers) * is_left)
    skull = xp.zeros((len(turn), len(turn)), real)
    if skull_slopes is not None:
        fields = trilinear(lead_field, skull_slopes[0]), skull_slopes[1]
        skull = _regression(*(along(directions, each) for each in fields))
    midline = xp.asarray(xp.mean(nodes[:, 0]) if midline is None else midline, real)
    indices, inner = (
        xp.indices(depth.rows.shape).reshape(3, -1).T,
        (depth.values[depth.rows] > 0).reshape(-1, 1),
    )
    ends = xp.min(indices, 0, where=inner, initial=len(indices)) - 1, xp.max(indices * inner, 0) + 1
    shape = (1 - ROUGHNESS) * shares / xp.sum(shares) + ROUGHNESS / xp.sum(present, dtype=real)
    return Head(
        directions=directions,
        present=present,
        fields=table._replace(
            rows=table.rows + len(patterns), values=xp.concatenate([patterns, table.values])
        ),
        unit=unit,
        misfit_shape=present * shape,
        blur=xp.asarray(blur, real),
        depth=depth,
        box=(depth.corner + depth.spacing * xp.stack(ends)).astype(real),
        midline=midline,
        nodes=nodes,
        grid=_grid(table, depth, nodes, midline, patterns),
        nuisances=patterns,
        skull=skull,
        has_skull=xp.asarray(skull_slopes is not None),
        anatomy=xp.log(anatomy / xp.max(anatomy)),
    )


def _grid(
    table: Table,
    depth: Table,
    nodes: Float[Array, "n 3"],
    midline: Scalar,
    patterns: Float[Array, "m 3 directions"],
) -> Grid:
    """A dipole at each node, a pair for every second one, and the nuisance patterns."""
    lefts = xp.where(MIRROR < 0, midline - xp.abs(nodes[::2] - midline), nodes[::2])
    rights = xp.where(MIRROR < 0, 2 * midline - lefts, lefts)
    pairs = trilinear(table, lefts) + MIRROR[:, None] * trilinear(table, rights)
    pairs *= ((_depths(depth, lefts) > 0) & (_depths(depth, rights) > 0))[:, None, None]
    every = xp.concatenate([trilinear(table, nodes), pairs, patterns])[..., :N_SCANNED]
    gram, rows = every @ every.mT, xp.arange(len(every), dtype=np.int32) - len(nodes)
    root = inverse_root(gram + (FAINTEST * trace(gram)[:, None, None] + 1e-12) * np.eye(3, dtype=gram.dtype))
    every = times(root, every)
    return Grid(
        position=xp.concatenate([nodes, lefts, xp.zeros((len(patterns), 3), every.dtype)]),
        paired=(rows >= 0) & (rows < len(pairs)),
        pattern=xp.maximum(rows - len(pairs), -1),
        fields=every.T.reshape(-1, 3 * len(rows)),
        powers=ratio(xp.sum(every**2, axis=1), xp.sum(every**2, axis=(1, 2))[:, None]).T,
        to_moment=root.mT,
    )


def _regression(fields: Float[Array, "n 3 d"], slopes: Float[Array, "n 3 d"]) -> Float[Array, "d d"]:
    """The linear map that best takes each place's field to its slope."""
    n = fields.shape[-1]
    sizes = xp.sqrt(xp.sum(fields**2, axis=(1, 2), keepdims=True))
    fields, slopes = (fields / sizes).reshape(-1, n), (slopes / sizes).reshape(-1, n)
    gram = fields.T @ fields
    return xp.linalg.solve(gram + 1e-6 * trace(gram) * np.eye(n, dtype=gram.dtype), fields.T @ slopes)


def look_up(
    head: Head, positions: Float[Array, "n 3"], skull: Scalar | None = None, *, slopes: bool = False
) -> Float[Array, "n orders 3 directions"]:
    """The lead fields, and after them any slopes along x, y and z.

    `skull` is its log relative conductivity, if that is not the head model's.
    """
    rows, weights = stencil(head.fields, positions, slopes=slopes)
    fields = xp.take(head.fields.values, rows, axis=0, mode="clip")
    fields = einsum("pan,pnid->paid", weights, fields)
    return fields if skull is None else through_skull(head, fields, skull)


def through_skull(
    head: Head, fields: Float[Array, "*batch directions"], skull: Scalar
) -> Float[Array, "*batch directions"]:
    """The brain's fields, under a skull of this log relative conductivity."""
    return cond(
        head.has_skull, lambda: fields + skull * einsum("...d,de->...e", fields, head.skull), lambda: fields
    )


def inside(head: Head, positions: Float[Array, "n 3"], fallback: Float[Array, "n 3"]) -> Float[Array, "n 3"]:
    """The positions, moved into the allowed region."""
    return confine(head.depth, positions, fallback)


def _depths(depth: Table, positions: Float[Array, "n 3"]) -> Float[Array, " n"]:
    scaled = (positions - depth.corner) / depth.spacing
    on_grid = ((scaled >= 0) & (scaled <= np.array(depth.rows.shape, scaled.dtype) - 1)).all(axis=1)
    return xp.where(on_grid, trilinear(depth, positions), -1)


def depth_at(head: Head, positions: Float[Array, "n 3"]) -> Float[Array, " n"]:
    """How far inside the allowed region these are; negative outside."""
    return _depths(head.depth, positions)


def log_anatomy(head: Head, positions: Float[Array, "n 3"]) -> Float[Array, " n"]:
    """The log of the weight, up to 1, by which anatomy multiplies the prior density of a dipole here."""
    return trilinear(head.depth._replace(values=head.anatomy), positions)


def mirrored(head: Head, positions: Float[Array, "*batch 3"]) -> Float[Array, "*batch 3"]:
    """The same places in the other hemisphere."""
    return xp.asarray(MIRROR * positions + 2 * head.midline * (MIRROR < 0))
