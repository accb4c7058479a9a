"""A quick fit of several dipoles to one window, to say where births are worth proposing.

It scans the residual for the best birthplace, refits all the dipoles together, and goes on while that pays.
It only shapes proposals: the weights make up for whatever it gets wrong.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from megjax.models.tracker.algebra import einsum
from megjax.models.tracker.dynamics import Dynamics, variances
from megjax.models.tracker.likelihood import Belief, Head, Window, evaluate, update

N_ITERATIONS = 6
LOOSE_VARIANCE = 25.0**2  # mm²: lets a dipole that stood between two sources go to one of them
LEAST_GAIN = 3.0  # log evidence: with the loose prior, about what the best of all places gains on noise
STRAY_SHARE = 0.1  # of a lead's proposals go elsewhere, which bounds the weights


class Leads(NamedTuple):
    """The dipoles that a scout found, in the order found."""

    found: Bool[Array, " dipoles"]
    positions: Float[Array, "dipoles 3"]
    variances: Float[Array, " dipoles"]
    maps: Float[Array, "dipoles+1 nodes"]
    """A distribution over birthplaces for each lead, and last one for what the leads leave unexplained."""


def scout(head: Head, dynamics: Dynamics, n_slots: int, window: Window) -> Leads:
    """Fit up to ``dynamics.most`` dipoles greedily."""
    slots = jnp.arange(n_slots)
    loose = LOOSE_VARIANCE * jnp.eye(3 * n_slots, dtype=head.nodes.dtype)

    def add_one(carry: tuple) -> tuple:
        count, belief, log_evidence, _, _ = carry
        positions = belief.mean.reshape(-1, 3)
        _, residual = evaluate(head, positions, slots < count, window)
        matches = einsum("mr,rn->mn", residual[:, : len(head.node_fields)], head.node_fields)
        powers = (matches**2).reshape(-1, len(head.nodes))
        # As a product this sum is ten times faster on a CPU.
        scores = einsum("m,mn->n", jnp.full(len(powers), 0.5 * window.gain / (1 + window.gain)), powers)
        start = jnp.where((slots == count)[:, None], head.nodes[jnp.argmax(scores)], positions)
        more, more_evidence, _ = update(
            head, Belief(start.ravel(), loose), start, slots <= count, window, N_ITERATIONS
        )
        pays = more_evidence > log_evidence + LEAST_GAIN
        belief = jax.tree.map(lambda new, old: jnp.where(pays, new, old), more, belief)
        return count + pays, belief, more_evidence, scores, pays & (count + 1 < dynamics.most)

    nowhere = Belief(jnp.tile(head.nodes[0], n_slots), loose)
    start = (jnp.int32(0), nowhere, jnp.zeros_like(window.gain), jnp.zeros_like(head.nodes[:, 0]), True)
    count, belief, _, scores, _ = jax.lax.while_loop(lambda carry: carry[-1], add_one, start)

    positions, spread = belief.mean.reshape(-1, 3), variances(belief)
    distances = sum((head.nodes[:, axis] - positions[:, axis, None]) ** 2 for axis in range(3))
    near = jax.nn.softmax(-0.5 * distances / (spread + dynamics.birth_variance)[:, None])
    elsewhere = 0.7 * jax.nn.softmax(scores) + 0.3 / len(scores)
    maps = jnp.concatenate([(1 - STRAY_SHARE) * near + STRAY_SHARE * elsewhere, elsewhere[None]])
    return Leads(slots < count, positions, spread, maps)
