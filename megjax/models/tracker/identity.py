"""Which source is which from one window to the next, and which dipole of the result serves it.

A source that is found where an earlier one was last seen is that one, and keeps its name. A dipole keeps its
source while that lasts, and takes it back if it returns. A new source gets the dipole that has been idle
longest.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from megjax.arrays import einsum, fori_loop, pick, put, xp
from megjax.inference.model import Index
from megjax.models.tracker.algebra import trace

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


def no_register(n_dipoles: int, real: np.dtype) -> Register:
    nobody, idle = np.zeros(N_REMEMBERED, np.int32), np.zeros(n_dipoles, np.int32)
    return Register._make([nobody, np.ones((N_REMEMBERED, 4), real), nobody - 1, idle, idle - 1, np.int32(0)])


def name_sources(
    register: Register,
    paths: Float[Array, "slots blocks 3"],
    covs: Float[Array, "slots blocks 3 3"],
    shown: Bool[Array, "blocks slots"],
) -> tuple[Register, Int[Array, " slots"]]:
    """A name for each slot that is ever `shown`, nearest pairs first."""
    blocks, slots, entries = np.arange(len(shown))[:, None], np.arange(len(paths)), np.arange(N_REMEMBERED)
    first = xp.min(xp.where(shown, blocks, len(shown)), axis=0)
    last = xp.max(xp.where(shown, blocks, -1), axis=0)
    places = xp.concatenate(
        [paths, xp.clip(trace(covs) / 3, SPREADS[0] ** 2, SPREADS[1] ** 2)[..., None]], axis=2
    )
    ends = xp.stack([blocks == first, blocks == last]).astype(paths.dtype)
    entering, leaving = einsum("ebk,kbi->eki", ends, places)
    costs = sum((entering[:, axis, None] - register.places[:, axis]) ** 2 for axis in range(3))
    costs /= entering[:, 3:] + register.places[:, 3]
    costs = xp.where((register.names > 0) & (costs < SAME_PLACE), costs, SAME_PLACE)

    def name_one(_: Index, carry: tuple[Register, Array, Array]) -> tuple[Register, Array, Array]:
        register, names, costs = carry
        slot = xp.argmin(xp.min(costs, axis=1))
        own = pick(costs, slot)
        known = xp.min(own) < SAME_PLACE
        entry = entries == xp.argmin(xp.where(known, own, register.seen_at))
        name = xp.max(xp.where(known, entry * register.names, register.names + 1))
        register = register._replace(
            names=xp.where(entry, name, register.names),
            places=xp.where(entry[:, None], pick(leaving, slot), register.places),
            seen_at=xp.where(entry, register.clock, register.seen_at),
        )
        costs = xp.where((slots == slot)[:, None], xp.inf, xp.maximum(costs, entry * SAME_PLACE))
        return register, xp.where(slots == slot, name, names), costs

    start = register, xp.zeros(len(paths), xp.int32), xp.where(last[:, None] >= 0, costs, xp.inf)
    return fori_loop(0, xp.sum(last >= 0), name_one, start)[:2]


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
        wanting, free = now_shown & ~xp.any(has, axis=1), ~xp.any(has, axis=0) & (dipoles < at_once)
        before = (busy_at < busy_at[:, None]) | ((busy_at == busy_at[:, None]) & (dipoles < dipoles[:, None]))
        turn = xp.sum((slots < slots[:, None]) & wanting, axis=1, keepdims=True) == xp.sum(
            before & free, axis=1
        )
        has |= wanting[:, None] & free & turn
        busy = xp.any(has, axis=0)
        owners = xp.where(busy, xp.max(has * names[:, None], axis=0), owners)
        owned = (names[:, None] == owners) & (owners > 0)
        now = (register.clock + block - first).astype(busy_at.dtype)
        return (
            owners,
            xp.where(busy, now, busy_at),
            put(served, block, xp.max(xp.where(owned, slots[:, None], -1), axis=0)),
        )

    nobody = xp.full((len(shown), len(dipoles)), -1, xp.int32)
    owners, busy_at, served = fori_loop(first, stop, assign, (register.owners, register.busy_at, nobody))
    return register._replace(owners=owners, busy_at=busy_at, clock=register.clock + stop - first), served
