"""A particle filter for `MOTION`, whose proposal looks at the block first.

Steps drawn from the prior would nearly all miss a sharp likelihood. So the likelihood is expanded to second
order, once for all the particles, and each draws its pace and its step from the posterior under that. The
weights are the model's own, so a poor expansion costs only variance.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from megjax.arrays import einsum, xp
from megjax.inference.filtering import Filter, FilterInfo, FilterState, Proposal, particle_filter
from megjax.inference.mapping import Mapper
from megjax.inference.model import Index, Scalar
from megjax.models.tracker.algebra import (
    deviates,
    diagonal_blocks,
    inverse_root,
    invert_positive,
    spread_out,
    times,
    trace,
)
from megjax.models.tracker.filter.model import (
    MOTION,
    Columns,
    Motion,
    State,
    choose,
    following,
    log_steps,
    next_paces,
    paces_of,
    places_of,
    scales_of,
    to_state,
    whiten,
)
from megjax.models.tracker.model.head import inside, look_up

LONGEST_STEP = 10.0  # mm, over which the lead field is nearly linear
N_STEPS = 2  # of Gauss–Newton, before each block's expansion

Places = Float[Array, "sources 3"]
Covs = Float[Array, "sources 3 3"]


class Sighting(NamedTuple):
    """What a block says of the places, to second order, and of the moments."""

    places: Places
    """The likeliest."""
    covs: Covs
    score: Places
    """The slope of each one's log-likelihood there."""
    information: Covs
    moments: Float[Array, "columns sources 3"]
    """In the head's `unit`."""
    scores: Float[Array, "columns sources"]
    """Their χ², given the other sources."""
    freedom: Float[Array, " sources"]
    """Its mean in noise alone."""
    residual: Columns
    """What neither the moments nor the best shifts explain."""
    lasting: Covs
    """The covariance of the shifts that misfit and the skull would cause, were they all of the noise."""
    log_det: Scalar
    """Of the moments' precision."""


def sight(
    motion: Motion, observation: Columns, places: Places, centres: Places, variances: Float[Array, " sources"]
) -> Sighting:
    """A Gauss–Newton step from these `places`. A priori they are round Gaussians about the `centres`."""
    n, head, real = len(places), motion.head, places.dtype
    is_on, eye = xp.repeat(motion.powers > 0, 3), np.eye(3, dtype=real)
    fields = look_up(head, places, slopes=True)
    fields, columns = whiten(motion, fields), whiten(motion, xp.nan_to_num(observation))
    lead = fields[:, 0].reshape(3 * n, -1)
    scales = scales_of(motion, gram := einsum("id,kd->ik", lead, lead))
    fields, lead = fields * scales.reshape(n, 1, 3, 1), lead * scales[:, None]
    cov, log_det = invert_positive(scales[:, None] * gram * scales + np.eye(3 * n, dtype=real), is_on)
    readers = einsum("ik,kd->id", cov, lead)
    moments = einsum("cd,id->ci", columns, readers)
    residual = columns - einsum("ci,id->cd", moments, lead)
    moments = moments.reshape(-1, n, 3)
    slopes = einsum("cki,kaid->kacd", moments, fields[:, 1:]).reshape(3 * n, *columns.shape)
    # The part of a shift that the moments can mimic says nothing.
    beyond = slopes - einsum("aci,id->acd", einsum("acd,id->aci", slopes, readers), lead)
    information, score = einsum("acd,bcd->ab", beyond, slopes), einsum("acd,cd->a", slopes, residual)
    prior = eye / variances[:, None, None]
    posterior = invert_positive(
        information * (1 + 1e-5 * np.eye(3 * n, dtype=real)) + spread_out(prior), is_on
    )[0]
    shift = einsum("ab,b->a", posterior, score + ((centres - places) / variances[:, None]).ravel())
    lengths = xp.linalg.norm(shift.reshape(n, 3), axis=1, keepdims=True)
    further = inside(head, places + shift.reshape(n, 3) / xp.maximum(lengths / LONGEST_STEP, 1), places)
    shift, own = (further - places).ravel(), diagonal_blocks(cov) + eye * (motion.powers == 0)[:, None, None]

    gains = einsum("ab,bcd->acd", posterior, beyond)
    of_misfit = (gains * xp.sqrt(1 - 1 / motion.variances)).reshape(n, 3, -1)
    explained = (columns - residual) * xp.sqrt(motion.variances)
    of_skull = einsum("acd,cd->a", gains, whiten(motion, einsum("cd,de->ce", explained, motion.skull)))
    of_shifts = xp.concatenate([of_misfit, of_skull.reshape(n, 3, 1)], axis=2)
    return Sighting(
        places=further,
        covs=diagonal_blocks(posterior),
        score=(score - einsum("ab,b->a", information, shift)).reshape(n, 3),
        information=diagonal_blocks(information),
        moments=moments * scales.reshape(n, 3),
        scores=xp.sum(times(moments[:, :, None], invert_positive(own)[0])[:, :, 0] * moments, axis=2),
        freedom=xp.clip(3 - trace(own), 1, 3),
        residual=(residual - einsum("a,acd->cd", shift, beyond)) * xp.sqrt(motion.variances),
        lasting=einsum("kan,kbn->kab", of_shifts, of_shifts),
        log_det=log_det,
    )


def cloud_of(state: FilterState) -> tuple[Places, Covs]:
    """The particles' mean and covariance."""
    weights, places = jnp.exp(state.log_weights), places_of(state.particles)
    offsets = places - (mean := einsum("n,nki->ki", weights, places))
    return mean, einsum("nki,nkj->kij", weights[:, None, None] * offsets, offsets)


def predict(motion: Motion, state: FilterState, fresh: Bool[Array, " sources"]) -> tuple[Places, Array]:
    """The next places' mean, and their variance along an average axis. The `fresh` ones start anew."""
    (mean, cov), paces = cloud_of(state), jax.vmap(next_paces, (None, 0))(motion, state.particles)
    paces = jnp.where(fresh[:, None], motion.shares, einsum("n,nkp->kp", jnp.exp(state.log_weights), paces))
    variances = jnp.where(fresh, motion.spreads**2, trace(cov) / 3) + jnp.sum(paces * motion.steps**2, axis=1)
    return jnp.where(fresh[:, None], motion.centres, mean), variances


def proposal(motion: Motion, seen: Sighting, fresh: Bool[Array, " sources"]) -> Proposal:
    """A source that is `fresh` has no past: it comes from its first density, and then takes a step."""
    real, n = seen.places.dtype, len(fresh)
    sds = jnp.sqrt(motion.steps**2 + (fresh * motion.spreads**2)[:, None])
    precision = seen.information[:, None] * (1 + 1e-5 * np.eye(3, dtype=real))
    roots = inverse_root(precision + np.eye(3, dtype=real) / sds[..., None, None] ** 2)
    log_volumes = jnp.sum(jnp.log(jnp.sum(roots * np.eye(3, dtype=real), axis=3)), axis=2)

    def move(key: PRNGKeyArray, particle: State, observation: Columns, t: Index) -> tuple[State, Scalar]:
        normal, uniform = deviates(key, real, [(n, 3)], [(2, n)])
        places, paces, _ = following(motion, particle)
        places = jnp.where(fresh[:, None], motion.centres, places)
        paces = jnp.where(fresh[:, None], motion.shares, paces)
        slope = seen.score + jnp.sum(seen.information * (seen.places - places)[:, None], axis=2)
        pulls = jnp.sum(roots * slope[:, None, None], axis=3)
        logs = jnp.log(paces) + 0.5 * jnp.sum(pulls**2, axis=2) + log_volumes - 3 * jnp.log(sds)
        logs -= jax.nn.logsumexp(logs, axis=1, keepdims=True)
        chosen = choose(jnp.exp(logs), uniform[0])
        steps = jnp.sum(roots * (pulls + normal[:, None])[..., None], axis=2)
        state = to_state(places + jnp.sum(chosen[..., None] * steps, axis=1), chosen, uniform[1])
        proposed = jnp.sum(jnp.where(chosen, logs - log_volumes, 0)) + jnp.sum(
            jax.scipy.stats.norm.logpdf(normal)
        )
        prior = jnp.sum(log_steps(places, paces, sds, state))
        return state, prior - proposed + MOTION.log_observation(motion, state, observation, t)

    return Proposal(lambda key: MOTION.sample_initial(key, motion), move)


def stirred(guided: Proposal, state: FilterState, covs: Covs, chosen: Bool[Array, " sources"]) -> Proposal:
    """First draw the places of the `chosen` sources anew nearby, in the particles where they stand still.

    Their own steps are too short to part the copies that resampling makes, so the cloud would shrink to a
    few clumps. This move keeps its mean, and gives it the `covs`, which must be no less than its own. The
    kernel is Liu and West's (2001), at Silverman's bandwidth.
    """
    (means, own), share = cloud_of(state), (4 / (5 * len(state.log_weights))) ** (2 / 7)
    kernels = jnp.where(chosen[:, None, None], covs - (1 - share) * own, np.eye(3, dtype=covs.dtype))
    roots = times(kernels, inverse_root(kernels).mT)

    def move(key: PRNGKeyArray, particle: State, observation: Columns, t: Index) -> tuple[State, Scalar]:
        first, second = jax.random.split(key)
        normal, places = jax.random.normal(first, means.shape, means.dtype), places_of(particle)
        shifts = (1 - (1 - share) ** 0.5) * (means - places) + jnp.sum(roots * normal[:, None], axis=2)
        shifts = jnp.where((chosen & (paces_of(particle) == 0))[:, None], shifts, 0)
        return guided.move(second, particle + jnp.pad(shifts, ((0, 0), (0, 1))).ravel(), observation, t)

    return guided._replace(move=move)


def guided_filter(motion: Motion, n_particles: int, *, map_particles: Mapper = jax.vmap) -> Filter:
    """A particle filter for `MOTION`. It needs far fewer particles than one that steps blindly.

    Parameters
    ----------
    motion
        From `make_motion`.
    n_particles
        How many particles. It is a constant under ``jit``.
    map_particles
        ``jax.vmap``, or a `mapper` that shares the particles among devices.

    Returns
    -------
    Filter
        For `run_filter`. Its history serves `backward_sample`.
    """

    def init(key: PRNGKeyArray) -> FilterState:
        blind = Proposal(lambda key: MOTION.sample_initial(key, motion), NotImplemented)
        return particle_filter(blind, n_particles, map_particles=map_particles).init(key)

    def step(key: PRNGKeyArray, state: FilterState, observation: Columns) -> tuple[FilterState, FilterInfo]:
        fresh = jnp.full(len(motion.powers), state.t == 0)
        centres, variances = predict(motion, state, fresh)
        seen = sight(motion, observation, centres, centres, variances)
        for _ in range(N_STEPS - 1):
            seen = sight(motion, observation, seen.places, centres, variances)
        guided = particle_filter(proposal(motion, seen, fresh), n_particles, map_particles=map_particles)
        return guided.step(key, state, observation)

    return Filter(init, step)
