"""The tracker's sampler against exact answers: its model's own draws, a grid, and Gibbs and NUTS."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy.special import logsumexp, softmax
from scipy.stats import chisquare, norm, qmc

from experiments import ball
from experiments.config import Config, Count
from experiments.runner import main
from megjax.inference.diagnostics import rank_ess
from megjax.inference.gibbs import random_walk, run_gibbs
from megjax.inference.model import StateSpaceModel
from megjax.inference.nuts import run_nuts
from megjax.inference.tempering import Schedule
from megjax.models import tracker
from megjax.models.tracker.model import parameters
from megjax.models.tracker.model.prior import NUISANCE, PAIR, SINGLE

N_SLOTS, N_GROUPS, N_PARTICLES = 4, 8, 128
POWERS = np.array([300.0, 100.0], np.float32)
PLACE, FIELD_LENGTH = np.array([-31.0, 12, 44], np.float32), 16.0
USUAL, ONE_EXACT = tracker.Beliefs(), tracker.Beliefs(misfit=0.0, fewest=1, most=1, rotating=0.0)
STATISTICS = (
    "singles",
    "pairs",
    "nuisances",
    "rotating",
    "noise",
    "misfit",
    "height",
    "size",
    "extent",
    "log_density",
)


class Sampler(Config):
    n_data_sets: Count
    n_runs: Count
    n_gibbs: Count
    n_nuts: Count


@jax.jit
def make_model(head: tracker.Head, beliefs: tracker.Beliefs, powers: Float[Array, " basis"]) -> tracker.Model:
    return tracker.make_model(head, tracker.make_prior(head, beliefs, N_SLOTS), powers, beliefs)


sample = jax.jit(
    partial(tracker.sample, n_particles=N_PARTICLES, schedule=Schedule(N_GROUPS, n_kept=2, thinning=1))
)


def statistics(
    model: tracker.Model, state: tracker.Configuration, fields: Array
) -> Float[Array, " statistics"]:
    """What no order of the slots changes."""
    own = state.components
    counts = [jnp.sum(own.leads & (own.kind == kind)) for kind in (SINGLE, PAIR, NUISANCE)]
    sums = [
        jnp.sum(own.is_dipole * each)
        for each in (own.position[:, 2], own.size, jnp.sum(own.shape**2, axis=1) - 12)
    ]
    return jnp.stack(
        [
            *counts,
            jnp.sum(own.is_rotation),
            *state.levels[:, 0],
            *sums,
            tracker.log_density(model, state, fields),
        ]
    )


def ranks(key: PRNGKeyArray, n: int, told: tracker.Beliefs = USUAL) -> Int[np.ndarray, "n statistics"]:
    """The truth's rank among a draw of each group (Talts and others 2018), if the sampler is `told` this."""
    true, model = (make_model(ball.head(), beliefs, POWERS) for beliefs in (USUAL, told))
    simulate, measure = jax.jit(tracker.simulate), jax.jit(jax.vmap(statistics, (None, 0, None)))
    rng, found = np.random.default_rng(0), []
    for first, second in jax.random.split(key, (n, 2)):
        truth, fields = simulate(first, true)
        draws = jax.device_get(sample(second, model, fields).configurations)
        states = jax.tree.map(
            lambda one, many: np.concatenate([[one], many[:: len(many) // N_GROUPS]]), truth, draws
        )
        values = np.asarray(measure(true, states, fields), float)
        values += 1e-6 * rng.random(values.shape)  # which breaks the ties of counts
        found.append(np.sum(values[1:] < values[0], axis=0))
    return np.array(found)


def uniformity(found: Int[np.ndarray, "n statistics"]) -> dict[str, float]:
    """The p-value of each statistic's ranks."""
    counts = [np.bincount(column, minlength=N_GROUPS + 1) for column in found.T]
    return {name: float(chisquare(each).pvalue) for name, each in zip(STATISTICS, counts, strict=True)}


def small_case() -> tuple[tracker.Model, Float[np.ndarray, "basis directions"]]:
    """One exact dipole, and one basis function. No nuisance pattern is allowed."""
    head = ball.head()._replace(nuisances=0 * ball.head().nuisances)
    field = np.cross(PLACE, [0.2, 1, 0.1]) @ np.asarray(ball.lead_at(PLACE[None]))[0]
    field = FIELD_LENGTH * field / np.linalg.norm(field) + np.random.default_rng(0).standard_normal(
        len(field)
    )
    fields = np.stack([np.asarray(head.directions) @ field, 0 * field]).astype(np.float32)
    return make_model(head, ONE_EXACT, POWERS * np.array([1, 0], np.float32)), fields


def on_a_grid(model: tracker.Model, fields: Float[np.ndarray, "basis directions"]) -> dict[str, Any]:
    """The small case with the true lead field: on a grid of places, and quasi-random in the rest."""
    head, axis = jax.device_get(model.head), np.linspace(-13, 13, 15)
    grid = PLACE + np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    grid = grid[np.linalg.norm(grid, axis=1) < ball.RADIUS]
    lead, field = (
        head.unit * np.asarray(ball.lead_at(grid), float) @ head.directions.T,
        fields[0].astype(float),
    )
    shapes, levels = (norm.ppf(qmc.Sobol(size, seed=0).random(n)) for size, n in ((4, 2048), (2, 16)))
    moments, power = shapes[:, :3] / 3**0.5, float(POWERS[0])
    sizes = 1 / (np.exp(-parameters.SIZES[0] - parameters.SIZES[1] * shapes[:, 3]) / power + 1 / power)
    outer, terms = (moments[:, :, None] * moments[:, None]).reshape(-1, 9), []
    for level in levels:
        variances = np.asarray(parameters.variances(model, jnp.tile(level[:, None], len(POWERS))))[0].astype(
            float
        )
        lengths = sizes * ((lead / variances @ lead.mT).reshape(-1, 9) @ outer.T)
        matches = sizes * (lead @ (field / variances) @ moments.T) ** 2
        rest = np.sum(field**2 / variances + np.log(2 * np.pi * variances))
        terms.append(logsumexp(0.5 * (matches / (1 + lengths) - np.log1p(lengths) - rest), axis=1))
    log_joint = logsumexp(terms, axis=0) - np.log(len(shapes) * len(levels) * 4 / 3 * np.pi * ball.RADIUS**3)
    weights = softmax(log_joint)
    return {
        "mean_mm": weights @ grid,
        "sd_mm": np.sqrt(np.diag(np.cov(grid.T, aweights=weights))),
        "log_evidence": logsumexp(log_joint) + 3 * np.log(axis[1] - axis[0]),
    }


def by_smc(
    key: PRNGKeyArray, model: tracker.Model, fields: Float[np.ndarray, "basis directions"]
) -> tuple[Float[np.ndarray, "draws 3"], float]:
    """The small case's positions, and its log evidence."""
    draws = jax.device_get(sample(key, model, fields))
    own = draws.configurations.components
    return own.position[own.is_dipole], float(logsumexp(draws.log_evidences) - np.log(N_GROUPS))


def _as_chain(model: tracker.Model, like: tracker.Configuration) -> StateSpaceModel:
    """The small case for our samplers of paths. Its state is position, orientation, size and levels."""
    slot = int(np.argmax(like.components.is_dipole))

    def log_density(_: None, state: Float[Array, "9"], fields: Array, t: Array) -> Array:
        own = jax.tree.map(jnp.asarray, like.components)
        own = own._replace(
            position=own.position.at[slot].set(state[:3]),
            shape=own.shape.at[slot, :3].set(state[3:6]),
            size=own.size.at[slot].set(state[6]),
        )
        levels = jnp.asarray(like.levels).at[:, 0].set(state[7:])
        return tracker.log_density(model, like._replace(components=own, levels=levels), fields)

    return StateSpaceModel(
        sample_initial=lambda key, _: jax.random.normal(key, (9,)),
        log_initial=lambda _, state: -0.5 * jnp.sum(state**2),
        sample_transition=lambda key, _, state, t: state,
        log_transition=lambda _, previous, state, t: jnp.zeros(()),
        log_observation=log_density,
    )


def _timed(run: Callable[[], Any]) -> tuple[Any, float]:
    """The second call's seconds, since the first compiles."""
    jax.block_until_ready(run())
    start = time.perf_counter()
    return jax.block_until_ready(run()), time.perf_counter() - start


def _summary(places: Float[np.ndarray, "chains draws 3"], ess: float, seconds: float) -> dict[str, Any]:
    flat = places.reshape(-1, 3)
    return {
        "mean_mm": flat.mean(axis=0),
        "sd_mm": flat.std(axis=0),
        "ess": ess,
        "ess_a_second": ess / seconds,
    }


def run(config: Sampler, folder: Path) -> dict[str, Any]:
    keys, (model, fields) = jax.random.split(jax.random.key(config.seed), 5), small_case()
    runs, seconds = _timed(
        lambda: [by_smc(key, model, fields) for key in jax.random.split(keys[0], config.n_runs)]
    )
    places, evidences = (np.array(each) for each in zip(*runs, strict=True))
    ess = len(places) * np.min(places.var(axis=(0, 1)) / places.mean(axis=1).var(axis=0, ddof=1))
    results = {
        "calibration_p_values": uniformity(ranks(keys[1], config.n_data_sets)),
        "grid": on_a_grid(model, fields),
        "smc": _summary(places, ess, seconds)
        | {"log_evidence": evidences.mean(), "log_evidence_sd": evidences.std()},
    }
    like = jax.tree.map(lambda leaf: np.asarray(leaf[0]), sample(keys[2], model, fields).configurations)
    own, slot = like.components, np.argmax(like.components.is_dipole)
    start = np.r_[own.position[slot], own.shape[slot, :3], own.size[slot], like.levels[:, 0]]
    arguments = _as_chain(model, like), None, fields[None], jnp.tile(jnp.stack([0 * start, start]), (4, 1, 1))
    move = random_walk(jnp.array([2, 2, 2, 0.2, 0.2, 0.2, 0.7, 0.7, 0.7]))
    chains: dict[str, Callable[..., Any]] = {
        "gibbs": lambda key: run_gibbs(
            key, *arguments, move, n_warmup=config.n_gibbs // 10, n_draws=config.n_gibbs
        ),
        "nuts": lambda key: run_nuts(key, *arguments, n_warmup=config.n_nuts // 2, n_draws=config.n_nuts),
    }
    for (name, chain), key in zip(chains.items(), keys[3:], strict=True):
        done, seconds = _timed(partial(jax.jit(chain), key))
        places = np.asarray(done.paths[:, :, 1, :3])
        results[name] = _summary(places, min(float(rank_ess(places[..., k])) for k in range(3)), seconds)
    return results


if __name__ == "__main__":
    main(Sampler, run)
