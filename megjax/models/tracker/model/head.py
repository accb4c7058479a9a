"""Where dipoles can be and what they look like from there, in the directions that the tracker works in.

Those are the principal directions of the whitened lead field, with every place counted alike. Misfit is a
field of many weak dipoles, so its covariance is diagonal in them, as the noise's is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from megjax.forward.table import Table, confine, interpolate, stencil
from megjax.inference.model import Scalar
from megjax.models.tracker.algebra import cholesky_small, einsum, invert_positive, ratio, times, trace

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
    skull: Float[Array, "directions directions"] | None
    """A field's derivative in the log of the skull's conductivity is the field times this."""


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

    Returns
    -------
    Head
        For `track`, `make_prior` and `log_likelihood`.
    """
    real, n_channels = nodes.dtype, lead_field.values.shape[-1]
    whitener = jnp.eye(n_channels, dtype=real) if whitener is None else whitener
    rivals = single_channels(n_channels).astype(real) if rivals is None else rivals
    allowed = jnp.eye(3, dtype=real)
    if orientation is not None:
        allowed = jnp.outer(orientation, orientation) / jnp.sum(orientation**2)

    def whitened_at(places: Float[Array, "n 3"]) -> Float[Array, "n 3 rank"]:
        fields = jax.vmap(lambda place: interpolate(lead_field, place, curved=False)[0])(places)
        return einsum("nic,rc->nir", fields, whitener)

    at_nodes = whitened_at(nodes)
    sizes = jnp.sqrt(jnp.sum(at_nodes**2, axis=(1, 2)))
    levelled = (at_nodes / sizes[:, None, None]).reshape(-1, len(whitener))
    shares, turn = jnp.linalg.eigh(einsum("nr,ns->rs", levelled, levelled) / len(nodes))
    shares, turn = jnp.maximum(shares[::-1][:N_DIRECTIONS], 0), turn.T[::-1][:N_DIRECTIONS]
    present = jnp.arange(len(turn)) < jnp.sum(jnp.any(whitener != 0, axis=1))
    turn = turn * present[:, None]
    directions = einsum("dr,rc->dc", turn, whitener)
    unit = 2**0.5 / jnp.median(sizes)

    values = einsum("nic,dc->nid", lead_field.values, unit * directions)
    values = values if orientation is None else times(allowed, values)

    patterns = einsum("nic,dc->nid", rivals, directions)
    powers = jnp.sum(patterns**2, axis=-1, keepdims=True)
    whole = einsum("nic,c->ni", rivals**2, jnp.sum(whitener**2, axis=0))[..., None]
    patterns = jnp.where(powers > PROJECTED_OUT * whole, patterns * jax.lax.rsqrt(powers), 0)
    skull = None
    if skull_slopes is not None:
        skull = _regression(
            einsum("nir,dr->nid", whitened_at(skull_slopes[0]), turn),
            einsum("nic,dc->nid", skull_slopes[1], directions),
        )
    midline = jnp.asarray(jnp.mean(nodes[:, 0]) if midline is None else midline, real)
    lefts = nodes[::2].at[:, 0].set(midline - jnp.abs(nodes[::2, 0] - midline))
    sides: list[Any] = [lefts, MIRROR * lefts + 2 * midline * (MIRROR < 0)]
    singles, left, right = (
        times(allowed, einsum("nir,dr->nid", unit * fields, turn[:N_SCANNED]))
        for fields in (at_nodes, *map(whitened_at, sides))
    )
    pairs = (left + MIRROR[:, None] * right) * (
        (_depths(depth, sides[0]) > 0) & (_depths(depth, sides[1]) > 0)
    )[:, None, None]
    indices, inner = (
        jnp.indices(depth.rows.shape).reshape(3, -1).T,
        (depth.values[depth.rows] > 0).reshape(-1, 1),
    )
    ends = jnp.stack(
        [jnp.min(indices, 0, where=inner, initial=len(indices)) - 1, jnp.max(indices * inner, 0) + 1]
    )
    return Head(
        directions=directions,
        present=present,
        fields=lead_field._replace(
            rows=lead_field.rows + len(patterns), values=jnp.concatenate([patterns, values])
        ),
        unit=unit,
        misfit_shape=present * ((1 - ROUGHNESS) * shares / jnp.sum(shares) + ROUGHNESS / jnp.sum(present)),
        blur=jnp.asarray(blur, real),
        depth=depth,
        box=(depth.corner + depth.spacing * ends).astype(real),
        midline=midline,
        nodes=nodes,
        grid=_grid([nodes, lefts], [singles, pairs, patterns[..., :N_SCANNED]]),
        nuisances=patterns,
        skull=skull,
    )


def _grid(places: list[Float[Array, "n 3"]], fields: list[Float[Array, "n 3 scanned"]]) -> Grid:
    """From the places of single dipoles and of pairs, and the fields of those and of the nuisances."""
    n_singles, n_pairs, n_patterns = map(len, fields)
    rows, every = np.arange(n_singles + n_pairs + n_patterns, dtype=np.int32), jnp.concatenate(fields)
    gram = einsum("nid,njd->nij", every, every)
    ridge = (FAINTEST * trace(gram)[:, None, None] + 1e-12) * np.eye(3, dtype=every.dtype)
    to_moment = cholesky_small(invert_positive(gram + ridge)[0])
    every = times(to_moment.mT, every)
    return Grid(
        position=jnp.concatenate([*places, jnp.zeros((n_patterns, 3), every.dtype)]),
        paired=jnp.asarray((rows >= n_singles) & (rows < n_singles + n_pairs)),
        pattern=jnp.asarray(np.maximum(rows - n_singles - n_pairs, -1)),
        fields=every.T.reshape(-1, 3 * len(rows)),
        powers=ratio(jnp.sum(every**2, axis=1), jnp.sum(every**2, axis=(1, 2))[:, None]).T,
        to_moment=to_moment,
    )


def single_channels(n_channels: int) -> Float[Array, "channels 3 channels"]:
    """A nuisance pattern for each channel."""
    return jnp.pad(jnp.eye(n_channels)[:, None], ((0, 0), (0, 2), (0, 0)))


def _regression(fields: Float[Array, "n 3 d"], slopes: Float[Array, "n 3 d"]) -> Float[Array, "d d"]:
    """The linear map that best takes each place's field to its slope."""
    sizes = jnp.sqrt(jnp.sum(fields**2, axis=(1, 2), keepdims=True))
    gram, across = (einsum("nid,nie->de", fields / sizes, other / sizes) for other in (fields, slopes))
    return jnp.linalg.solve(gram + 1e-6 * trace(gram) * jnp.eye(len(gram), dtype=gram.dtype), across)


def look_up(
    head: Head, positions: Float[Array, "n 3"], skull: Scalar, *, slopes: bool = False
) -> Float[Array, "n orders 3 directions"]:
    """The lead fields, and after them any slopes along x, y and z.

    `skull` is its log relative conductivity.
    """

    def one(position: Float[Array, "3"]) -> Float[Array, "orders 3 directions"]:
        rows, weights = stencil(head.fields, position)
        fields = jnp.take(head.fields.values, rows, axis=0, mode="clip")
        return einsum("an,nid->aid", weights[: 4 if slopes else 1], fields)

    return through_skull(head, jax.vmap(one)(positions), skull)


def through_skull(
    head: Head, fields: Float[Array, "*batch directions"], skull: Scalar
) -> Float[Array, "*batch directions"]:
    """The brain's fields, under a skull of this log relative conductivity."""
    return fields if head.skull is None else fields + skull * einsum("...d,de->...e", fields, head.skull)


def inside(head: Head, positions: Float[Array, "n 3"], fallback: Float[Array, "n 3"]) -> Float[Array, "n 3"]:
    """The positions, moved into the allowed region."""
    return jax.vmap(confine, (None, 0, 0))(head.depth, positions, fallback)


def _depths(depth: Table, positions: Float[Array, "n 3"]) -> Float[Array, " n"]:
    scaled = (positions - depth.corner) / depth.spacing
    on_grid = jnp.all((scaled >= 0) & (scaled <= np.array(depth.rows.shape) - 1), axis=1)
    return jnp.where(
        on_grid, jax.vmap(lambda place: interpolate(depth, place, curved=False)[0])(positions), -1
    )


def depth_at(head: Head, positions: Float[Array, "n 3"]) -> Float[Array, " n"]:
    """How far inside the allowed region these are; negative outside."""
    return _depths(head.depth, positions)


def mirrored(head: Head, positions: Float[Array, "*batch 3"]) -> Float[Array, "*batch 3"]:
    """The same places in the other hemisphere."""
    return jnp.asarray(MIRROR * positions + 2 * head.midline * (MIRROR < 0))
