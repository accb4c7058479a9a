"""Each slot's pattern fₖ: a dipole's field with its extent and the skull, or a nuisance component's."""

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from megjax.arrays import by_platform, einsum, pick, scan, xp
from megjax.forward.table import stencil
from megjax.inference.model import Index, Scalar
from megjax.models.tracker.algebra import times
from megjax.models.tracker.model.head import MIRROR, through_skull
from megjax.models.tracker.model.parameters import Configuration, Model, extent_of, log_skull
from megjax.models.tracker.model.prior import (
    N_SHAPE,
    NUISANCE,
    Components,
)


def turns(model: Model, components: Components) -> Float[Array, "*batch slots 3 3"]:
    """Takes the first three numbers of each slot's shape to its moment, of length about 1."""
    flip = xp.where(xp.take_along_axis(components.second, components.host, -1)[..., None], MIRROR, np.int8(1))
    return model.prior.places.turn[components.kind] * flip[..., None, :] * flip[..., None] / 3**0.5


def _scales(model: Model, state: Configuration, slot: Index) -> tuple[Float[Array, "3 3"], Scalar]:
    """These take this slot's shape to the weights of its lead field, and of that field's slopes."""
    components = state.components
    is_dipole, eye = components.is_dipole[slot], np.eye(3, dtype=model.powers.dtype)
    turn = xp.where(is_dipole, turns(model, components)[slot], eye * (components.kind[slot] == NUISANCE))
    return turn, extent_of(model, state.levels) * is_dipole


def _nodes(
    model: Model, components: Components, slot: Index, position: Float[Array, "3"]
) -> tuple[Int[Array, " nodes"], Float[Array, "4 nodes"]]:
    """The rows of the table that this slot would read here, and their weights in its field and slopes."""
    is_nuisance, (rows, weights) = components.kind[slot] == NUISANCE, stencil(model.head.fields, position)
    return (
        xp.where(is_nuisance, components.pattern[slot], rows),  # The table begins with those patterns.
        xp.where(is_nuisance, np.eye(4, 1, dtype=weights.dtype) / len(rows), weights),
    )


def _under_skull(
    model: Model, state: Configuration, slot: Index, fields: Float[Array, "*batch directions"]
) -> Array:
    return through_skull(model.head, fields, log_skull(model, state) * state.components.is_dipole[slot])


def unit_fields(
    model: Model, state: Configuration, slot: Index, position: Float[Array, "3"]
) -> Float[Array, "12 directions"]:
    """The field of each number of this slot's shape, were it here."""
    rows, weights = _nodes(model, state.components, slot, position)
    turn, extent = _scales(model, state, slot)
    weights *= xp.where(np.arange(4)[:, None] > 0, extent, 1)
    fields = einsum("an,nid->aid", weights, xp.take(model.head.fields.values, rows, axis=0, mode="clip"))
    fields = xp.concatenate([times(turn.T, fields[0]), fields[1:].reshape(N_SHAPE - 3, -1)])
    return _under_skull(model, state, slot, fields)


def patterns_of(model: Model, state: Configuration, slots: Int[Array, " n"]) -> Float[Array, "n directions"]:
    """fₖ of these slots."""
    components, values = state.components, model.head.fields.values

    def by_rows(rows: Int[Array, " nodes"], weights: Float[Array, "nodes 3"]) -> Array:
        """Rows that are read one by one fuse with their sum, which is three times as fast on a CPU."""

        def add(pattern: Array, node: tuple[Index, Float[Array, "3"]]) -> tuple[Array, None]:
            row = pick(values, node[0])
            return pattern + sum(node[1][k] * row[k] for k in range(3)), None

        return scan(add, xp.zeros(values.shape[-1], values.dtype), (rows, weights))[0]

    def at_once(rows: Int[Array, " nodes"], weights: Float[Array, "nodes 3"]) -> Array:
        return xp.sum(weights[..., None] * xp.take(values, rows, axis=0, mode="clip"), axis=(0, 1))

    def one(slot: Index) -> Float[Array, " directions"]:
        rows, weights = _nodes(model, components, slot, components.position[slot])
        (turn, extent), shape = _scales(model, state, slot), components.shape[slot].reshape(4, 3)
        mix = xp.sum(turn * shape[0], axis=1), *(extent * shape[1:])
        nodes = rows, xp.asarray(sum(weights[k, :, None] * mix[k] for k in range(4)))
        return _under_skull(model, state, slot, by_platform(*nodes, cpu=by_rows, default=at_once))

    return jax.vmap(one)(slots)
