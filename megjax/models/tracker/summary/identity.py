"""Which source is which from one window to the next, and which dipole of the result serves it.

A source that is found where an earlier one was last seen is that one, and keeps its name. A dipole keeps its
source while that lasts, and takes it back if it returns. A new source gets the dipole that has been idle
longest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from megjax.inference.model import Index
from megjax.models.tracker.algebra import einsum, pick, put, trace

N_REMEMBERED = 256  # sources; the one that has been silent longest makes room
SAME_PLACE = 11.3  # χ²₃ of 99%
# mm: the least and the most that a position's doubt counts for. A vague one must not match all.
SPREADS = 2.5, 6.0


class Register(NamedTuple):
    names: Int[Array, " remembered"]
    """From 1. 0 is no source."""
    places: Float[Array, "remembered 4"]
    """Where each was last seen, and the variance of that along an average axis."""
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
        places=jnp.ones((N_REMEMBERED, 4), real),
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
) -> tuple[Register, Int[Array, " slots"]]:
    """A name for each slot that is ever `shown`, nearest pairs first."""
    blocks, slots, entries = np.arange(len(shown))[:, None], np.arange(len(paths)), np.arange(N_REMEMBERED)
    first = jnp.min(jnp.where(shown, blocks, len(shown)), axis=0)
    last = jnp.max(jnp.where(shown, blocks, -1), axis=0)
    places = jnp.concatenate(
        [paths, jnp.clip(trace(covs) / 3, SPREADS[0] ** 2, SPREADS[1] ** 2)[..., None]], axis=2
    )
    ends = jnp.stack([blocks == first, blocks == last]).astype(paths.dtype)
    entering, leaving = einsum("ebk,kbi->eki", ends, places)
    costs = sum((entering[:, axis, None] - register.places[:, axis]) ** 2 for axis in range(3))
    costs /= entering[:, 3:] + register.places[:, 3]
    costs = jnp.where((register.names > 0) & (costs < SAME_PLACE), costs, SAME_PLACE)

    def name_one(_: Index, carry: tuple[Register, Array, Array]) -> tuple[Register, Array, Array]:
        register, names, costs = carry
        slot = jnp.argmin(jnp.min(costs, axis=1))
        own = pick(costs, slot)
        known = jnp.min(own) < SAME_PLACE
        entry = entries == jnp.argmin(jnp.where(known, own, register.seen_at))
        name = jnp.max(jnp.where(known, entry * register.names, register.names + 1))
        register = register._replace(
            names=jnp.where(entry, name, register.names),
            places=jnp.where(entry[:, None], pick(leaving, slot), register.places),
            seen_at=jnp.where(entry, register.clock, register.seen_at),
        )
        costs = jnp.where((slots == slot)[:, None], jnp.inf, jnp.maximum(costs, entry * SAME_PLACE))
        return register, jnp.where(slots == slot, name, names), costs

    start = register, jnp.zeros(len(paths), jnp.int32), jnp.where(last[:, None] >= 0, costs, jnp.inf)
    return jax.lax.fori_loop(0, jnp.sum(last >= 0), name_one, start)[:2]


def assign_dipoles(
    register: Register,
    names: Int[Array, " slots"],
    shown: Bool[Array, "blocks slots"],
    first: Index,
    stop: Index,
    at_once: int | Index,
) -> tuple[Register, Int[Array, "blocks dipoles"]]:
    """The slot that each dipole serves in the blocks from `first` to `stop`, or -1."""
    dipoles, slots = np.arange(len(register.owners)), np.arange(len(names), dtype=np.int32)

    def assign(block: Index, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        owners, busy_at, served = carry
        now_shown = pick(shown, block)
        has = (names[:, None] == owners) & now_shown[:, None]
        wanting, free = now_shown & ~jnp.any(has, axis=1), ~jnp.any(has, axis=0) & (dipoles < at_once)
        before = (busy_at < busy_at[:, None]) | ((busy_at == busy_at[:, None]) & (dipoles < dipoles[:, None]))
        turn = jnp.sum((slots < slots[:, None]) & wanting, axis=1, keepdims=True) == jnp.sum(
            before & free, axis=1
        )
        has |= wanting[:, None] & free & turn
        busy = jnp.any(has, axis=0)
        owners = jnp.where(busy, jnp.max(has * names[:, None], axis=0), owners)
        owned = (names[:, None] == owners) & (owners > 0)
        now = (register.clock + block - first).astype(busy_at.dtype)
        return (
            owners,
            jnp.where(busy, now, busy_at),
            put(served, block, jnp.max(jnp.where(owned, slots[:, None], -1), axis=0)),
        )

    nobody = jnp.full((len(shown), len(dipoles)), -1, jnp.int32)
    owners, busy_at, served = jax.lax.fori_loop(
        first, stop, assign, (register.owners, register.busy_at, nobody)
    )
    return register._replace(owners=owners, busy_at=busy_at, clock=register.clock + stop - first), served
