"""From the filter's particles to a block's report, in the terms of a window's."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from megjax.arrays import einsum, sigmoid
from megjax.inference.filtering import FilterInfo, History
from megjax.inference.model import Index, Scalar
from megjax.inference.smoothing import backward_sample
from megjax.models.tracker.algebra import times, trace
from megjax.models.tracker.filter.model import MOTION, Motion, State, following, log_steps, places_of
from megjax.models.tracker.filter.slots import NEVER, VERDICT, Slots
from megjax.models.tracker.identity import Register
from megjax.models.tracker.model.head import look_up
from megjax.models.tracker.model.parameters import own_misfit
from megjax.models.tracker.model.scene import LOUDEST
from megjax.models.tracker.reduction.basis import to_columns
from megjax.models.tracker.stepping import Report, Step, record
from megjax.models.tracker.summary.moments import audible, solve_moments
from megjax.models.tracker.summary.motion import Path
from megjax.models.tracker.summary.posterior import choose
from megjax.models.tracker.summary.sources import N_DRAWS, Kept, Sources, leaves_region, region
from megjax.models.tracker.summary.timeline import Signals, Timeline, in_region
from megjax.models.tracker.window import Followed, Tracker, Window

N_DRAWN = 32  # paths, from which a place is smoothed
DEPTH = 20.0  # mm, by which a source sinks as its moment grows by a factor of e for the same field


class Frame(NamedTuple):
    """A block, and the filter just after it."""

    block: Float[Array, "samples directions"]
    slots: Slots
    nuisances: Int[Array, " nuisances"]
    particles: Float[Array, "particles state"]
    log_weights: Float[Array, " particles"]
    ancestors: Int[Array, " particles"]
    steps: Float[Array, "slots paces"]
    ess: Scalar
    log_evidence: Scalar
    unexplained: Scalar


def _smoothed(key: PRNGKeyArray, motion: Motion, frames: Frame, first: Slots) -> Slots:
    """The first frame's slots, given all the frames. A slot's particles are not tied across a new start."""

    def log_transition(_: None, previous: State, state: State, t: Index) -> Scalar:
        own = motion._replace(steps=frames.steps[t])
        is_tied = frames.slots.alive[t] & ~frames.slots.fresh[t]
        return jnp.sum(jnp.where(is_tied, log_steps(*following(own, previous), state), 0))

    history = History(
        frames.particles, frames.log_weights, FilterInfo._make([frames.ancestors, None, None, None])
    )
    places = places_of(
        backward_sample(key, MOTION._replace(log_transition=log_transition), None, history, N_DRAWN)[0]
    )
    offsets = places - (mean := jnp.mean(places, axis=0))
    # The paths go through few of the particles. Knowing the future at most halves a random walk's variance.
    cov = einsum("nki,nkj->kij", offsets, offsets) / N_DRAWN
    lacking = (0.5 - trace(cov) / trace(first.cov)).clip(0)
    return first._replace(position=mean, cov=cov + lacking[:, None, None] * first.cov)


def _signals(
    tracker: Tracker, frame: Frame, places: Array, on: Array, shown: Array
) -> tuple[Signals, Scalar]:
    """Least squares at each sample, as in a window. Also the scale that the samples were divided by."""
    (head, beliefs), timing, real, n = tracker.scene[:2], tracker.timing, places.dtype, len(on)
    columns, eye = to_columns(timing, frame.block)[0], np.eye(3, dtype=real)
    scale = jnp.max(jnp.abs(columns), initial=LOUDEST) / LOUDEST
    lead = look_up(head, places)[:, 0] * on[:, None, None]
    seen, data = audible(lead), jnp.concatenate([jnp.nan_to_num(frame.block), columns]) / scale
    lead = jnp.concatenate([times(seen, lead), head.nuisances[frame.nuisances]])
    used, silent = (
        jnp.append(on, frame.nuisances >= 0),
        jnp.pad(eye - seen, ((0, len(lead) - n), (0, 0), (0, 0))),
    )
    arrays = (
        lead[None],
        head.present[None].astype(real),
        silent + 1e-9 * eye,
        data[None],
        used,
        np.zeros((len(lead),) * 2, bool),
    )
    solved = solve_moments(*arrays, own_misfit(head, beliefs, jnp.ones((), real)))  # type: ignore[arg-type]
    (moment, of_columns), cov = (
        jnp.split(solved.mean[0, :, :n], [len(frame.block)]),
        times(times(seen, solved.cov[0, :n]), seen),
    )
    own = einsum("kid,kjd->kij", lead[:n], lead[:n])
    noise = jnp.sum(own * cov, axis=(1, 2)) * jnp.sum(jnp.diagonal(timing.cov)[-len(columns) :])
    power = (jnp.sum(times(of_columns[:, :, None], own)[:, :, 0] * of_columns, axis=(0, 2)) - noise).clip(0)
    squares, cov = jnp.mean(jnp.sum(moment**2, axis=2), axis=0)[:, None, None], timing.sample_variance * cov
    relative = trace(frame.slots.cov + frame.slots.lasting)[:, None, None] / 3 / DEPTH**2
    cov += (squares + trace(cov)[:, None, None]) * (silent[:n] + 1e-4 * eye) + squares * relative * seen
    signals = Signals(
        moment=moment[None],
        moment_cov=(0.5 * (cov + cov.mT))[None],
        explained=einsum("tki,kid->td", moment * shown[:, None], lead[:n])[None],
        power=(power * shown)[None],
        unexplained=(frame.unexplained / scale**2 + jnp.sum(power * ~shown))[None],
    )
    return signals, scale


def read_frames(
    tracker: Tracker,
    register: Register,
    key: PRNGKeyArray,
    motion: Motion,
    frames: Frame,
    lately: Float[Array, "blocks slots 3"],
) -> tuple[Register, Report]:
    """Report on the first of the frames. `lately` holds the places in the last window."""
    (head, beliefs, prior), frame = tracker.scene[:3], jax.tree.map(lambda leaf: leaf[0], frames)
    slots = _smoothed(key, motion, frames, frame.slots) if len(frames.block) > 1 else frame.slots
    n, real, rng = len(slots.born), slots.cov.dtype, np.random.default_rng(0)
    is_in = jax.vmap(lambda label, both: in_region(head, prior.places, label, both))(
        slots.label, jnp.stack([slots.position, slots.anchor], axis=1)
    )
    places = jnp.where(is_in[:, :1], slots.position, slots.anchor)
    listed = slots.alive & ((slots.judged != NEVER) | (is_in[:, 1] & (beliefs.rate > 0)))
    # A place is held for a block, so the source strays from it.
    step = lately[-1] - lately[-2]
    cov = (
        slots.cov
        + slots.lasting
        + step[..., None] * step[:, None] / 12
        + (beliefs.extent * beliefs.misfit) ** 2 * np.eye(3, dtype=real)
    )
    coins, normals = (
        rng.random((2, N_DRAWS, n)).astype(real),
        rng.standard_normal((N_DRAWS, n, 3)).astype(real),
    )
    is_there = jnp.broadcast_to(slots.probability * listed, coins[0].shape)
    known: dict[str, Any] = dict.fromkeys(Sources._fields) | {name: getattr(slots, name) for name in VERDICT}
    zero = jnp.zeros((), real)
    sources = Sources(**known)._replace(
        probability=is_there[0],
        disagreement=0 * is_there[0],
        fitted=listed.astype(real),
        position=places,
        cov=cov.astype(real),
        nuisances=frame.nuisances,
        skull=zero,
        kept=Kept._make([is_there[:1], None, None, None, jnp.where(coins[0] < is_there, coins[1], 2)]),
        n_draws=zero + N_DRAWS,
        ess=frame.ess,
        log_evidence=frame.log_evidence,
    )
    moves = leaves_region(
        lately.swapaxes(0, 1), jnp.ones(lately.shape[1::-1], bool), region(beliefs, sources)
    )
    path = Path(
        places[:, None],
        jnp.zeros((n, 1, 3, 3), real),
        jnp.where(moves, slots.log_odds_moving, slots.log_odds_moving.clip(max=0)),
    )
    timeline = Timeline._make(
        [path, (sigmoid(slots.odds_on) * listed)[None], jnp.sum(slots.gains, axis=1)[None], *[None] * 4]
    )
    on, shown = choose(beliefs, sources, timeline, listed)
    signals, scale = _signals(tracker, frame, places, (on | shown)[0], shown[0])
    window = Window(sources, Followed(timeline, on, shown, normals), signals, scale, np.int32(1))  # type: ignore[arg-type]
    return record(tracker.scene, register, Step._make(np.array([1, 0, 1], np.int32)), window)
