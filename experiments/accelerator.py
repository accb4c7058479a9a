"""The samplers on JAX's default device, beside the CPU: their times, and whether their answers agree.

It needs only the pure layers' packages, and no data. With no accelerator it runs small, and compares the CPU
with itself on other seeds.
"""

import argparse
import json
import platform
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from experiments import ball
from megjax.forward.biot_savart import hemisphere
from megjax.inference.filtering import run_filter
from megjax.inference.gibbs import random_walk, run_gibbs
from megjax.inference.joint import sample_path
from megjax.inference.mapping import mapper, particles_at_once, side_by_side
from megjax.inference.sis import improved_sis
from megjax.inference.tempering import Schedule
from megjax.models import paper, tracker

N_SENSORS = 128  # as many directions as a helmet gives
N_RUNS = 8  # that are independent, so that their scatter is the error
PLACES = np.array([[-31.0, 12, 44], [36, -17, 38]], np.float32)  # mm
LONGEST = 60.0  # s that the CPU may take for one case. Past that, its time is scaled from a smaller one.
MOST_ERRORS = 6.0  # standard errors between answers that agree. Student's t passes that 3 times in 100,000.

Answers = Float[Array, "runs numbers"]


class Case(NamedTuple):
    name: str
    size: int
    run: Callable[..., Answers]
    """``(key, *arguments, size=, device=)``"""
    arguments: tuple


def _nearest(positions: Float[Array, "runs dipoles 3"], is_on: Array) -> Answers:
    """The place of the dipole that is nearest to each true one."""
    squares = jnp.where(is_on[:, None], jnp.sum((positions[:, None] - PLACES[:, None]) ** 2, axis=3), jnp.inf)
    return jnp.take_along_axis(positions, jnp.argmin(squares, axis=2)[..., None], axis=1).reshape(
        len(positions), -1
    )


def _sample(key: PRNGKeyArray, model: tracker.Model, fields: Array, *, size: int, device: Any) -> Answers:
    in_batches = mapper(None, particles_at_once([device]))
    draws = tracker.sample(
        key, model, fields, size, Schedule(N_RUNS, n_extensions=0), map_particles=in_batches
    )
    places = _nearest(draws.configurations.components.position, draws.configurations.components.is_dipole)
    return jnp.mean(places.reshape(N_RUNS, -1, PLACES.size), axis=1)


def _windows(key: PRNGKeyArray, head: tracker.Head, samples: Array, *, size: int, device: Any) -> Answers:
    def one(key: PRNGKeyArray) -> tracker.Posterior:
        return tracker.track(key, head, samples, n_particles=16)[0]

    found = mapper(None, side_by_side([device]))(one)(jax.random.split(key, size))
    middle = found.position.shape[1] // 2
    return _nearest(found.position[:, middle], found.probability[:, middle] > 0.5)


def _filter(
    key: PRNGKeyArray, motion: tracker.Motion, observations: Array, *, size: int, device: Any
) -> Answers:
    def one(key: PRNGKeyArray) -> Array:
        state, _ = run_filter(key, tracker.guided_filter(motion, size), observations, collect=lambda *_: None)
        return (
            jnp.sum(jnp.exp(state.log_weights)[:, None] * state.particles, axis=0)
            .reshape(-1, 4)[:, :3]
            .ravel()
        )

    return mapper(None, side_by_side([device]))(one)(jax.random.split(key, N_RUNS))


def _sis(key: PRNGKeyArray, params: paper.Params, observations: Array, *, size: int, device: Any) -> Answers:
    def one(key: PRNGKeyArray) -> Array:
        state, _ = run_filter(
            key, improved_sis(paper.MODEL, params, size), observations, collect=lambda *_: None
        )
        return jnp.stack([jnp.sum(jnp.exp(state.log_weights) * state.particles[:, 2]), state.log_evidence])

    return jax.vmap(one)(jax.random.split(key, N_RUNS))


def _gibbs(
    key: PRNGKeyArray, params: paper.Params, observations: Array, *, size: int, device: Any
) -> Answers:
    keys, move = jax.random.split(key, size + 1), random_walk(params.step_sd)
    starts = jax.vmap(lambda key: sample_path(key, paper.MODEL, params, len(observations)))(keys[1:])
    chains = run_gibbs(keys[0], paper.MODEL, params, observations, starts, move, n_warmup=200, n_draws=200)
    return jnp.mean(chains.paths[:, :, [1, -1], 2], axis=1)


def tracker_cases(particles: list[int], n_windows: int) -> Iterator[Case]:
    """Two dipoles under a helmet, with their own time courses."""
    head, rng, moments = ball.head(N_SENSORS), np.random.default_rng(0), np.cross(PLACES, [0.2, 1, 0.1])
    patterns = np.einsum("di,dis->ds", moments, ball.lead_at(PLACES, N_SENSORS))
    patterns /= np.linalg.norm(patterns, axis=1, keepdims=True)
    signal = np.pad(np.array([[30.0], [20.0]]) * patterns, ((0, 6), (0, 0)))
    model = jax.jit(lambda head, powers: tracker.make_model(head, tracker.make_prior(head), powers))(
        head, np.sum(signal**2, axis=1) + 10
    )
    fields = (signal + rng.standard_normal(signal.shape)) @ np.asarray(head.directions).T
    yield from (Case("tracker.sample, particles", size, _sample, (model, fields)) for size in particles)
    samples = 5 * np.c_[np.hanning(300), np.linspace(0.2, 1, 300)] @ patterns + rng.standard_normal(
        (300, N_SENSORS)
    )
    yield Case("tracker.track, windows", n_windows, _windows, (head, samples))
    blocks = 20 * rng.standard_normal((75, 4, 2)) @ patterns + rng.standard_normal((75, 4, N_SENSORS))
    arguments = tracker.make_motion(head, PLACES, power=4000.0), blocks @ np.asarray(head.directions).T
    yield from (Case("tracker.guided_filter", size, _filter, arguments) for size in particles)


def paper_cases(n_particles: int, n_chains: int) -> Iterator[Case]:
    """The paper's case 1, in which only the height is random."""
    fixed = {
        "initial_mean": [1, 1, 5, 3, 3, 3],
        "rho": [1, 1, 0.9, 1, 1, 1],
        "step_sd": [0, 0, 0.15, 0, 0, 0],
    }
    params = paper.make_params(hemisphere(40, 10.0), **fixed, noise_sd=0.25, gain=12.0)  # type: ignore[arg-type]
    arguments = params, paper.simulate(jax.random.key(0), params, 15)[1]
    yield Case("The paper's SIS, particles", n_particles, _sis, arguments)
    yield Case("The paper's Gibbs, chains", n_chains, _gibbs, arguments)


def errors_apart(first: Answers, second: Answers) -> float:
    """The greatest difference of two means, in standard errors. It is NaN if an answer is."""
    both = np.asarray(first, float), np.asarray(second, float)
    error = np.sqrt(sum(each.var(axis=0, ddof=1) / len(each) for each in both))
    return float(np.max(np.abs(both[0].mean(axis=0) - both[1].mean(axis=0)) / error))


def _compile(case: Case, device: Any) -> Callable[[int], tuple[Answers, float]]:
    """Returns a function from a seed to the answers and their seconds."""
    key, *arguments = jax.device_put((jax.random.key(0), *case.arguments), device)
    program = jax.jit(partial(case.run, size=case.size, device=device)).lower(key, *arguments).compile()

    def run(seed: int) -> tuple[Answers, float]:
        key = jax.block_until_ready(jax.device_put(jax.random.key(seed), device))
        start = time.perf_counter()
        return jax.block_until_ready(program(key, *arguments)), time.perf_counter() - start

    return run


def compare(cases: list[Case], device: Any, cpu: Any) -> Iterator[dict[str, Any]]:
    """A row for each case. Those of one name come in order of size."""
    with ThreadPoolExecutor() as pool:
        pairs = [(index, each) for index in range(len(cases)) for each in {device, cpu}]
        programs = dict(
            zip(pairs, pool.map(lambda pair: _compile(cases[pair[0]], pair[1]), pairs), strict=True)
        )
    smaller: dict[str, tuple[Answers, float]] = {}
    for index, case in enumerate(cases):
        theirs, each = smaller.get(case.name, (None, 0.0))
        if is_measured := each * case.size < LONGEST:
            theirs, seconds = programs[index, cpu](1)
            smaller[case.name] = theirs, (each := seconds / case.size)
        if device != cpu:
            programs[index, device](2)  # An accelerator loads its kernels at the first call.
        ours, seconds = programs[index, device](2)
        apart = errors_apart(ours, theirs)  # type: ignore[arg-type]
        times = {"seconds": seconds, "cpu_seconds": each * case.size, "cpu_is_scaled": not is_measured}
        yield {
            "case": case.name,
            "size": case.size,
            **times,
            "errors_apart": apart,
            "agree": apart < MOST_ERRORS,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the folder for results.json")
    out, device, cpu, rows = parser.parse_args().out, jax.devices()[0], jax.devices("cpu")[0], []
    if device == cpu:
        print("JAX sees no accelerator. So this runs small, and both columns are the CPU's, on other seeds.")
        cases = [*tracker_cases([128], N_RUNS), *paper_cases(1500, N_RUNS)]
    else:
        cases = [*tracker_cases([128, 1024, 16_384], 32), *paper_cases(100_000, 1024)]
    print(f"Compiling {len(cases)} cases for {device.device_kind}, with JAX {jax.__version__}.", flush=True)
    for row in compare(cases, device, cpu):
        rows.append(row)
        print(
            "{case:28} {size:>7,}  {seconds:7.2f} s   CPU {cpu_seconds:7.2f} s".format(**row),
            "(scaled)" if row["cpu_is_scaled"] else "        ",
            f"{'agree' if row['agree'] else 'DISAGREE'}: {row['errors_apart']:.1f} standard errors apart",
            flush=True,
        )
    out.mkdir(parents=True, exist_ok=True)
    machine = {"device": device.device_kind, "cpu": platform.machine(), "jax": jax.__version__}
    (out / "results.json").write_text(
        json.dumps(machine | {"cases": rows}, indent=2) + "\n", encoding="utf-8"
    )
    if not all(row["agree"] for row in rows):
        sys.exit("The devices disagree. Please report it, with results.json.")


if __name__ == "__main__":
    main()
