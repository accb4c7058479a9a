"""From a table of the physical lead field to the one that the tracker's likelihood reads.

By default a moment's prior is shaped so that a dipole has the same expected signal wherever it is and
whichever way it points. A prior of so many nAm everywhere would let a deep dipole pass for no dipole, and
would pull weak sources toward the centre.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from megjax.forward.table import Table, interpolate
from megjax.models.tracker.algebra import einsum
from megjax.models.tracker.likelihood import Head

N_LEADING = 64  # directions that a scan reads: enough to find a source, if not to place it
N_ORTHONORMALISING = 2  # Newton-Schulz steps: they even out the tangential moments, and leave the radial weak
FAINTEST = 0.01  # of a node's power: a more nearly silent orientation is not boosted further


def _gram(fields: Float[Array, "nodes 3 directions"]) -> Float[Array, "nodes 3 3"]:
    return einsum("nir,njr->nij", fields, fields)


def _mixed(matrix: Float[Array, "nodes 3 3"], fields: Float[Array, "nodes 3 n"]) -> Float[Array, "nodes 3 n"]:
    return jnp.asarray(sum(matrix[:, :, k, None] * fields[:, None, k] for k in range(3)))


def _levelling(
    fields: Float[Array, "nodes 3 directions"], orientations: Float[Array, "3 3"]
) -> Float[Array, "nodes 3 3"]:
    """Shapes under which all the audible moments' fields have about unit norm."""
    gram = _gram(fields)
    power = jnp.trace(gram, axis1=1, axis2=2)
    audible = jnp.sum(gram * orientations, axis=(1, 2)) + FAINTEST * power + jnp.finfo(gram.dtype).tiny
    shape = orientations * jnp.sqrt(jnp.minimum(jnp.trace(orientations), 2) / audible)[:, None, None]
    for _ in range(N_ORTHONORMALISING):
        shaped = _mixed(_mixed(shape, gram), shape.mT)
        shape = 1.5 * shape - 0.5 * _mixed(shaped, shape)
    return shape


def tracker_head(
    lead_field: Table,
    depth: Table,
    nodes: Float[Array, "nodes 3"],
    whitener: Float[Array, "directions channels"],
    orientations: Float[Array, "3 3"],
    *,
    levelled: bool,
) -> Head:
    """Whiten a (3, channels) lead field and shape the moment's prior.

    `orientations` projects on the moments allowed. Unless `levelled`, the prior is in the table's own unit.
    """
    fields = einsum("nic,rc->nir", lead_field.values, whitener)
    whitened = lead_field._replace(values=fields)
    at_nodes = jax.vmap(lambda node: interpolate(whitened, node)[0][:, :N_LEADING])(nodes)
    shapes = _levelling(fields, orientations) if levelled else jnp.tile(orientations, (len(fields), 1, 1))
    node_fields = _mixed(_levelling(at_nodes, orientations), at_nodes).T.reshape(-1, 3 * len(nodes))
    return Head(whitened, shapes, depth, nodes, node_fields)
