"""Where dipoles can be and what they look like from there, in the directions that the tracker works in.

Those are the principal directions of the whitened lead field, with every place counted alike. Misfit is a
field of many weak dipoles, so its covariance is diagonal in them, as the noise's is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from megjax.forward.table import Table, confine, interpolate, stencil
from megjax.inference.model import Scalar
from megjax.models.tracker.algebra import cholesky_small, einsum, invert_positive, times, trace

N_DIRECTIONS = 160  # that are kept. Dropping the rest loses a little information, but adds no bias.
N_SCANNED = 96  # directions that a scan reads: enough to find a source, if not to place it
FAINTEST = 0.02  # of a place's power: a scan does not boost a more nearly silent orientation further
ROUGHNESS = 0.03  # the share of misfit that is unlike any brain's field, such as the sensors' gain errors
PROJECTED_OUT = 1e-6  # of the strongest rival's power: a weaker one has been removed from the data


class Head(NamedTuple):
    """A head under its sensors. Lengths are in mm, and fields in units of the noise."""

    directions: Float[Array, "directions channels"]
    """Takes a sample to the tracker's directions."""
    present: Bool[Array, " directions"]
    """Those past the data's rank are padding."""
    fields: Table
    """The lead field, (3, directions) at each node, for moments of `unit`."""
    unit: Scalar
    """The moment, in the unit of the lead field given, whose field has length 1 at a typical place."""
    misfit_shape: Float[Array, " directions"]
    """The share of misfit's power along each."""
    blur: Scalar
    """How much less sharply than MEG these sensors see. A patch's extent shows that much less, squared."""
    depth: Table
    """mm inside the allowed region; negative outside."""
    log_volume: Scalar
    nodes: Float[Array, "nodes 3"]
    """A coarse grid of birthplaces."""
    node_fields: Float[Array, "scanned 3*nodes"]
    """Their nearly orthonormal lead fields, in the leading directions."""
    node_powers: Float[Array, "scanned nodes"]
    """The share of each one's power along each direction."""
    rivals: Float[Array, "rivals 3 directions"]
    """Patterns that are no brain source, such as one channel's. Rows have length 1 or 0."""
    skull: Float[Array, "directions directions"] | None
    """A field's derivative in the log of the skull's conductivity is the field times this."""


def make_head(
    lead_field: Table,
    depth: Table,
    nodes: Float[Array, "nodes 3"],
    *,
    whitener: Float[Array, "rank channels"] | None = None,
    rivals: Float[Array, "rivals 3 channels"] | None = None,
    orientation: Float[Array, "3"] | None = None,
    skull_slopes: tuple[Float[Array, "places 3"], Float[Array, "places 3 channels"]] | None = None,
    blur: float | Scalar = 1.0,
) -> Head:
    """Prepare a table of the (3, channels) lead field, on a grid in mm, for the tracker.

    `depth` is positive where dipoles may be, and `nodes` cover that region, about 10 mm apart. Without a
    `whitener`, the lead field and the samples are white already. Each of the `rivals` spans up to three
    patterns of interference; by default they are the single channels. `orientation` confines the moments.
    `skull_slopes` are some places, and the lead field's derivative there in the log of the skull's
    conductivity. `blur` is 1 for MEG, and about 1.4 for electrodes alone.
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
    scanned = times(allowed, einsum("nir,dr->nid", unit * at_nodes, turn[:N_SCANNED]))
    gram = einsum("nid,njd->nij", scanned, scanned)
    inverse, _ = invert_positive(
        gram + (FAINTEST * trace(gram)[:, None, None] + 1e-12) * jnp.eye(3, dtype=real)
    )
    scanned = times(cholesky_small(inverse).mT, scanned)

    patterns = einsum("nic,dc->nid", rivals, directions)
    powers = jnp.sum(patterns**2, axis=-1, keepdims=True)
    whole = einsum("nic,c->ni", rivals**2, jnp.sum(whitener**2, axis=0))[..., None]
    skull = None
    if skull_slopes is not None:
        skull = _regression(
            einsum("nir,dr->nid", whitened_at(skull_slopes[0]), turn),
            einsum("nic,dc->nid", skull_slopes[1], directions),
        )
    return Head(
        directions=directions,
        present=present,
        fields=lead_field._replace(values=values),
        unit=unit,
        misfit_shape=present * ((1 - ROUGHNESS) * shares / jnp.sum(shares) + ROUGHNESS / jnp.sum(present)),
        blur=jnp.asarray(blur, real),
        depth=depth,
        log_volume=jnp.log(jnp.sum(depth.values[depth.rows] > 0) * depth.spacing**3).astype(real),
        nodes=nodes,
        node_fields=scanned.T.reshape(-1, 3 * len(nodes)),
        node_powers=(jnp.sum(scanned**2, axis=1) / (jnp.sum(scanned**2, axis=(1, 2))[:, None] + 1e-12)).T
        + 1e-9,
        rivals=jnp.where(powers > PROJECTED_OUT * whole, patterns * jax.lax.rsqrt(powers), 0),
        skull=skull,
    )


def single_channels(n_channels: int) -> Float[Array, "channels 3 channels"]:
    """A rival for each channel."""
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

    fields = jax.vmap(one)(positions)
    return fields if head.skull is None else fields + skull * einsum("naid,de->naie", fields, head.skull)


def inside(head: Head, positions: Float[Array, "n 3"], fallback: Float[Array, "n 3"]) -> Float[Array, "n 3"]:
    """The positions, moved into the allowed region."""
    return jax.vmap(confine, (None, 0, 0))(head.depth, positions, fallback)


def depth_at(head: Head, positions: Float[Array, "n 3"]) -> Float[Array, " n"]:
    return jax.vmap(lambda position: interpolate(head.depth, position, curved=False)[0])(positions)
