"""Dipoles that move, as a state-space model. Their moments are integrated out.

A state holds four numbers for each source: its place xₖ in mm, and its pace. The pace's whole part j chooses
the size of its steps. Its fraction is uniform, so that a random walk can change it.

    j stays as it is, or with the probability `p_change` is drawn anew from `shares`,
    xₖ ~ N(xₖ before, stepsₖⱼ² I),
    y_c = Σₖ Lₖ(xₖ) qₖ_c + e_c,    qₖ_c ~ N(0, powerₖ I / ‖Lₖ‖²),    e_c ~ N(0, diag(variances)).

An observation is a block's columns y_c. A moment's prior gives the same whitened field at any place, so no
depth is favoured. Outside the head the density of an observation is 0.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from megjax.arrays import by_platform, cond, einsum, pick, rsqrt, xp
from megjax.forward.table import stencil
from megjax.inference.model import Index, Scalar, StateSpaceModel
from megjax.models.tracker.algebra import eliminate, total
from megjax.models.tracker.model.head import Head, depth_at

BREADTH = 5.0  # a source's prior power over the data's own. A tight prior would shift its place.

State = Float[Array, " 4*sources"]
Columns = Float[Array, "columns directions"]


class Motion(NamedTuple):
    """The parameters of `MOTION`. Lengths are in mm, and powers in units of the noise."""

    head: Head
    centres: Float[Array, "sources 3"]
    spreads: Float[Array, " sources"]
    """Of the first places about the `centres`, along each axis."""
    powers: Float[Array, " sources"]
    """Of each one's field in a column. With 0 it is off."""
    steps: Float[Array, "sources paces"]
    shares: Float[Array, " paces"]
    p_change: Scalar
    variances: Float[Array, " directions"]
    """Of the noise and the misfit."""
    fixed: Float[Array, "patterns directions"]
    """Orthonormal once whitened. These are projected out, as nuisances with any amplitude."""
    skull: Float[Array, "directions directions"]
    """Takes a field to its change under one standard deviation of the skull's conductivity. The density
    ignores it, but `Sighting.lasting` does not."""
    log_det: Scalar | None = None
    """If given, it stands for that of the moments' precision at all places, as under Jeffreys's prior. The
    true one is least where the fields are alike, so it draws weak sources together in every block."""


def make_motion(
    head: Head,
    centres: Float[ArrayLike, "sources 3"],
    *,
    power: float | Float[ArrayLike, " sources"],
    spread: float = 10.0,
    steps: tuple[float, ...] = (0.1, 1.0, 4.0),
    p_change: float = 0.03,
) -> Motion:
    """The parameters of `MOTION`, for exact dipoles in white noise.

    Parameters
    ----------
    head
        From `make_head`.
    centres
        In mm: about where each source starts.
    power
        Of each source's field in one sample, in units of the noise's variance. Give several times the
        most that you expect: a tight prior shifts the place.
    spread
        In mm along each axis: the standard deviation of a first place.
    steps
        In mm along each axis: the standard deviation of a step, at each of some equally likely paces.
    p_change
        That a source draws its pace anew in a step.

    Returns
    -------
    Motion
        An observation has the shape (samples, directions): white samples times ``head.directions.T``. A
        sample of NaN is missing. A state is a vector of x, y, z and the pace of each source in turn.
    """
    real = head.nodes.dtype
    centres = jnp.asarray(centres, real)
    if centres.ndim != 2 or centres.shape[1] != 3 or not steps or min(steps) <= 0:
        raise ValueError(
            f"centres must have the shape (n, 3), and steps be positive. Got {centres.shape} and {steps}."
        )
    ones, n_directions = jnp.ones(len(centres), real), len(head.present)
    return Motion(
        head=head,
        centres=centres,
        spreads=spread * ones,
        powers=jnp.asarray(power, real) * ones,
        steps=ones[:, None] * jnp.asarray(steps, real),
        shares=jnp.full(len(steps), 1 / len(steps), real),
        p_change=jnp.asarray(p_change, real),
        variances=jnp.ones(n_directions, real),
        fixed=jnp.zeros((0, n_directions), real),
        skull=jnp.zeros_like(head.skull),
    )


def places_of(state: Float[Array, "*batch 4*sources"]) -> Float[Array, "*batch sources 3"]:
    return state.reshape(*state.shape[:-1], -1, 4)[..., :3]


def paces_of(state: Float[Array, "*batch 4*sources"]) -> Int[Array, "*batch sources"]:
    return jnp.floor(state[..., 3::4]).astype(jnp.int32)


def to_state(
    places: Float[Array, "sources 3"],
    chances: Bool[Array, "sources paces"],
    uniform: Float[Array, " sources"],
) -> State:
    """`chances` marks each one's pace."""
    paces = jnp.sum(chances * np.arange(chances.shape[1], dtype=places.dtype), axis=1)
    return jnp.column_stack([places, paces + 0.999 * uniform]).ravel()


def choose(chances: Float[Array, "sources paces"], uniform: Float[Array, " sources"]) -> Bool[Array, "s p"]:
    """One pace for each source, in proportion to its chance."""
    ends = jnp.sum(np.tri(chances.shape[1], dtype=bool) * chances[:, None], axis=2)
    passed = jnp.sum(ends[:, :-1] <= uniform[:, None] * ends[:, -1:], axis=1)
    return passed[:, None] == np.arange(chances.shape[1])


def next_paces(motion: Motion, previous: State) -> Float[Array, "sources paces"]:
    kept = paces_of(previous)[:, None] == np.arange(len(motion.shares))
    return (1 - motion.p_change) * kept + motion.p_change * motion.shares


def _draw(
    key: PRNGKeyArray,
    places: Float[Array, "sources 3"],
    chances: Float[Array, "s p"],
    sds: Float[Array, "s p"],
) -> State:
    first, second = jax.random.split(key)
    uniforms = jax.random.uniform(first, (2, len(places)), places.dtype)
    chosen = choose(chances, uniforms[0])
    steps = jnp.sum(chosen * sds, axis=1, keepdims=True) * jax.random.normal(
        second, places.shape, places.dtype
    )
    return to_state(places + steps, chosen, uniforms[1])


def log_steps(
    places: Float[Array, "sources 3"], chances: Float[Array, "s p"], sds: Float[Array, "s p"], state: State
) -> Float[Array, " sources"]:
    """The log density of each source's pace, and of its step from these places."""
    chosen = paces_of(state)[:, None] == np.arange(chances.shape[1])
    sd = jnp.sum(jnp.where(chosen, sds, 0), axis=1) + ~jnp.any(chosen, axis=1)
    of_steps = jnp.sum(norm.logpdf(places_of(state), places, sd[:, None]), axis=1)
    return jnp.log(jnp.sum(chosen * chances, axis=1)) + of_steps


def _first(motion: Motion) -> tuple[Array, Array, Array]:
    ones = jnp.ones_like(motion.steps)
    return motion.centres, motion.shares * ones, motion.spreads[:, None] * ones


def following(motion: Motion, previous: State) -> tuple[Array, Array, Array]:
    """The first arguments of `log_steps`, for the state after this one."""
    return places_of(previous), next_paces(motion, previous), motion.steps


def whiten(motion: Motion, fields: Float[Array, "*batch directions"]) -> Float[Array, "*batch directions"]:
    """Less all that the fixed patterns can mimic."""
    fields = fields * (motion.head.present * rsqrt(motion.variances))

    def projected() -> Array:
        return fields - einsum("...n,nd->...d", einsum("...d,nd->...n", fields, motion.fixed), motion.fixed)

    return cond(xp.any(motion.fixed != 0), projected, lambda: fields) if len(motion.fixed) else fields


def scales_of(motion: Motion, gram: Float[Array, "3*sources 3*sources"]) -> Float[Array, " 3*sources"]:
    """The standard deviation of each component of each moment, from the whitened lead fields' products."""
    squares = xp.sum(xp.diagonal(gram).reshape(-1, 3), axis=1)
    return xp.repeat(xp.sqrt(motion.powers) * rsqrt(squares + 1e-12), 3)


def _lead_at(head: Head, places: Float[Array, "sources 3"]) -> Float[Array, "sources 3 directions"]:
    rows, weights = stencil(head.fields, places, slopes=False)

    def by_rows(rows: Int[Array, " nodes"], weights: Float[Array, " nodes"]) -> Array:
        """Rows that are read one by one fuse with their sum."""
        return jnp.asarray(sum(weights[k] * pick(head.fields.values, rows[k]) for k in range(len(rows))))

    def at_once(rows: Int[Array, " nodes"], weights: Float[Array, " nodes"]) -> Array:
        return jnp.sum(
            weights[:, None, None] * jnp.take(head.fields.values, rows, axis=0, mode="clip"), axis=0
        )

    return jax.vmap(lambda *nodes: by_platform(*nodes, cpu=by_rows, default=at_once))(rows, weights[:, 0])


def log_observation(motion: Motion, state: State, observation: Columns, t: Index) -> Scalar:
    present, places = ~jnp.isnan(observation[:, 0]), places_of(state)
    columns = whiten(motion, jnp.nan_to_num(observation))
    lead = whiten(motion, _lead_at(motion.head, places)).reshape(-1, columns.shape[1])
    gram, matches = einsum("id,kd->ik", lead, lead), einsum("id,cd->ic", lead, columns)
    scales = scales_of(motion, gram)[:, None]
    precision = scales * gram * scales.T + np.eye(len(lead), dtype=lead.dtype)
    moments, _, log_det = eliminate(precision, scales * matches, jnp.zeros(len(lead), lead.dtype))
    log_det = log_det if motion.log_det is None else motion.log_det
    # From the residual: in single precision, the power explained would round away what a step changes.
    deviance = total((columns - einsum("ic,id->cd", scales * moments, lead)) ** 2) + jnp.sum(moments**2)
    constant = jnp.sum(motion.head.present * jnp.log(2 * np.pi * motion.variances))
    is_inside = jnp.all((depth_at(motion.head, places) > 0) | (motion.powers == 0))
    return jnp.where(is_inside, -0.5 * (deviance + jnp.sum(present) * (log_det + constant)), -jnp.inf)


MOTION = StateSpaceModel(
    sample_initial=lambda key, motion: _draw(key, *_first(motion)),
    log_initial=lambda motion, state: jnp.sum(log_steps(*_first(motion), state)),
    sample_transition=lambda key, motion, previous, t: _draw(key, *following(motion, previous)),
    log_transition=lambda motion, previous, state, t: jnp.sum(log_steps(*following(motion, previous), state)),
    log_observation=log_observation,
)
