"""Which source is which from one window to the next, and which dipole of the result serves it.

A source that is found where an earlier one was last seen is that one, and keeps its name. A dipole keeps its
source while that lasts, and takes it back if it returns. A new source gets the dipole that has been idle
longest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from megjax.inference.model import Index
from megjax.models.tracker.algebra import trace

N_REMEMBERED = 256  # sources; the one that has been silent longest makes room
SAME_PLACE = 11.3  # χ²₃ of 99%
SPREADS = (
    1.5,
    6.0,
)  # mm: the least and the most that a position's doubt counts for. A vague one must not match all.
BENEFIT = 0.25  # on the distance of a source that the search has carried along


class Register(NamedTuple):
    names: Int[Array, " remembered"]
    """From 1. 0 is no source."""
    positions: Float[Array, "remembered 3"]
    variances: Float[Array, " remembered"]
    seen_at: Int[Array, " remembered"]
    owners: Int[Array, " dipoles"]
    """The name of each dipole's last source."""
    busy_at: Int[Array, " dipoles"]
    clock: Index
    """Blocks given so far."""


def no_register(n_dipoles: int, real: jnp.dtype) -> Register:
    nobody, idle = jnp.zeros(N_REMEMBERED, jnp.int32), jnp.zeros(n_dipoles, jnp.int32)
    return Register(
        names=nobody,
        positions=jnp.zeros((N_REMEMBERED, 3), real),
        variances=jnp.ones(N_REMEMBERED, real),
        seen_at=nobody - 1,
        owners=idle,
        busy_at=idle - 1,
        clock=jnp.int32(0),
    )


def name_sources(
    register: Register,
    paths: Float[Array, "slots blocks 3"],
    covs: Float[Array, "slots blocks 3 3"],
    shown: Bool[Array, "blocks slots"],
    carried: Int[Array, " slots"],
) -> tuple[Register, Int[Array, " slots"]]:
    """A name for each slot that is ever `shown`, nearest pairs first.

    `carried` are their names in the last window.
    """
    slots, present = jnp.arange(len(paths)), jnp.any(shown, axis=0)
    first, last = jnp.argmax(shown, axis=0), len(shown) - 1 - jnp.argmax(shown[::-1], axis=0)
    variances = jnp.clip(trace(covs) / 3, SPREADS[0] ** 2, SPREADS[1] ** 2)
    costs = jnp.sum((paths[slots, first, None] - register.positions) ** 2, axis=-1)
    costs *= jnp.where(carried[:, None] == register.names, BENEFIT, 1) / (
        variances[slots, first, None] + register.variances
    )
    costs = jnp.where((register.names > 0) & (costs < SAME_PLACE), costs, SAME_PLACE)

    def name_one(_: Index, carry: tuple[Register, Array, Array]) -> tuple[Register, Array, Array]:
        register, names, costs = carry
        slot, entry = jnp.unravel_index(jnp.argmin(costs), costs.shape)
        known = costs[slot, entry] < SAME_PLACE
        entry = jnp.where(known, entry, jnp.argmin(register.seen_at))
        name = jnp.where(known, register.names[entry], jnp.max(register.names) + 1)
        register = register._replace(
            names=register.names.at[entry].set(name),
            positions=register.positions.at[entry].set(paths[slot, last[slot]]),
            variances=register.variances.at[entry].set(variances[slot, last[slot]]),
            seen_at=register.seen_at.at[entry].set(register.clock),
        )
        costs = costs.at[:, entry].max(SAME_PLACE).at[slot].set(jnp.inf)
        return register, names.at[slot].set(name), costs

    start = register, jnp.zeros_like(carried), jnp.where(present[:, None], costs, jnp.inf)
    return jax.lax.fori_loop(0, jnp.sum(present), name_one, start)[:2]


def assign_dipoles(
    register: Register,
    names: Int[Array, " slots"],
    shown: Bool[Array, "blocks slots"],
    first: Index,
    stop: Index,
    at_once: int | Index,
) -> tuple[Register, Int[Array, "blocks dipoles"]]:
    """The slot that each dipole serves in the blocks from `first` to `stop`, or -1."""
    dipoles = jnp.arange(len(register.owners))

    def assign(block: Index, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        owners, busy_at, served = carry
        has = (names[:, None] == owners) & shown[block][:, None]
        wanting, free = shown[block] & ~jnp.any(has, axis=1), ~jnp.any(has, axis=0) & (dipoles < at_once)
        before = (busy_at < busy_at[:, None]) | ((busy_at == busy_at[:, None]) & (dipoles < dipoles[:, None]))
        turn = jnp.cumsum(wanting)[:, None] - 1 == jnp.sum(before & free, axis=1)
        has |= wanting[:, None] & free & turn
        busy = jnp.any(has, axis=0)
        owners = jnp.where(busy, names[jnp.argmax(has, axis=0)], owners)
        owned = (names[:, None] == owners) & (owners > 0)
        slots = jnp.where(jnp.any(owned, axis=0), jnp.argmax(owned, axis=0), -1).astype(served.dtype)
        now = (register.clock + block - first).astype(busy_at.dtype)
        return owners, jnp.where(busy, now, busy_at), served.at[block].set(slots)

    nobody = jnp.full((len(shown), len(dipoles)), -1, jnp.int32)
    owners, busy_at, served = jax.lax.fori_loop(
        first, stop, assign, (register.owners, register.busy_at, nobody)
    )
    return register._replace(owners=owners, busy_at=busy_at, clock=register.clock + stop - first), served
