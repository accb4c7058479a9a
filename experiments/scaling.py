"""Time over workers, steps and processes (Yao and Eddy 2014, §4.3), and the bias of stacking workers."""

import os
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pydantic import Field, model_validator

from experiments.config import Config, Count, InputError, Section, check_size
from experiments.grid import grid_posterior
from experiments.model_config import ModelConfig
from experiments.processes import run_processes
from experiments.runner import main, write_table
from experiments.traffic import TrafficConfig, traffic_table
from megjax.inference.filtering import FilterState, run_filter
from megjax.inference.mapping import mapper
from megjax.inference.sis import improved_sis
from megjax.inference.workers import average, run_workers
from megjax.models import paper

GLOBAL = "global"
MAX_PROCESSES = 16  # Each holds its own JAX, of about half a gigabyte.

Counts = Annotated[list[Count], Field(min_length=1, max_length=20)]
Row = dict[str, Any]


class OneProcess(Section):
    """Table 4."""

    workers: Counts
    steps: Counts
    devices: Annotated[int, Field(ge=1, le=64)]


class SeveralProcesses(Section):
    """Table 5. Each process has one CPU device."""

    workers: Counts
    steps: Count
    processes: Annotated[
        list[Annotated[int, Field(ge=1, le=MAX_PROCESSES)]], Field(min_length=1, max_length=20)
    ]


class BiasConfig(Section):
    model: ModelConfig
    workers: Counts
    n_runs: Annotated[int, Field(ge=2, le=10**6)]


class ScalingConfig(Config):
    model: ModelConfig
    n_particles: Count
    steps_per_chunk: Count
    repeats: Annotated[int, Field(ge=1, le=1000)]
    table4: OneProcess
    table5: SeveralProcesses
    bias: BiasConfig
    traffic: TrafficConfig

    @model_validator(mode="after")
    def _check(self) -> Self:
        four, five, bias, model = self.table4, self.table5, self.bias, self.model
        most_workers = max(four.workers + five.workers + bias.workers)
        if most_workers > self.n_particles:
            raise ValueError("there are more workers than n_particles. Lower workers, or raise n_particles.")
        if max(*four.steps, five.steps) > model.n_steps:
            raise ValueError("a table has more steps than model.n_steps. Lower steps, or raise n_steps.")
        if any(steps % self.steps_per_chunk for steps in (*four.steps, five.steps)):
            raise ValueError("steps_per_chunk must divide every count of steps in the tables. Change either.")
        if np.count_nonzero(bias.model.state_variance) != 1:
            raise ValueError(
                "bias.model.state_variance needs exactly one positive value, for an exact answer."
            )
        timed = sum(four.steps) * (len(four.workers) + 1)
        timed += five.steps * len(five.processes) * (len(five.workers) + 1)
        repeated = bias.n_runs * len(bias.workers) * bias.model.n_steps * bias.model.n_sensors
        n_sensors, n_steps = (
            max(model.n_sensors, bias.model.n_sensors),
            max(model.n_steps, bias.model.n_steps),
        )
        check_size(
            "n_particles, steps, workers, repeats or bias.n_runs",
            floats=max(*five.processes, four.devices)
            * (4 * self.n_particles * n_sensors + n_steps * (n_sensors + 16 * most_workers))
            + 3000 * bias.model.n_steps
            + 12 * bias.n_runs * bias.model.n_steps,
            field_evaluations=self.n_particles * ((self.repeats + 1) * timed * model.n_sensors + repeated),
        )
        return self


class Job(NamedTuple):
    workers: int | str
    """How many, or `GLOBAL` for one filter with global resampling."""
    steps: int


def weighted_mean(state: FilterState, info: PyTree) -> Float[Array, " dim"]:
    return jnp.sum(jnp.exp(state.log_weights)[:, None] * state.particles, axis=0)


def simulate(model: ModelConfig, seed: int) -> np.ndarray:
    draw = jax.jit(paper.simulate, static_argnums=2)
    return np.asarray(draw(jax.random.fold_in(jax.random.key(seed), 0), model.params(), model.n_steps)[1])


def time_jobs(config: ScalingConfig, data: np.ndarray, jobs: Sequence[Job]) -> list[np.ndarray]:
    """This process's median wall and CPU seconds for each job on all the devices, without compilation."""
    params, map_items, size = config.model.params(), mapper(jax.devices()), config.steps_per_chunk
    chunks = data[: len(data) // size * size].reshape(-1, size, data.shape[1])

    # The count of chunks is traced, so that one compilation serves every length.
    @partial(jax.jit, static_argnums=0)
    def means(workers: int | str, chunks: Array, n_chunks: int) -> Float[Array, "chunks steps dim"]:
        init_key, key = jax.random.split(jax.random.key(config.seed))
        if isinstance(workers, str):
            sampler = improved_sis(paper.MODEL, params, config.n_particles, map_particles=map_items)
            start = sampler.init(init_key)
        else:
            sampler = improved_sis(paper.MODEL, params, -(-config.n_particles // workers))
            start = jax.vmap(sampler.init)(jax.random.split(init_key, workers))

        def advance(index: Array, carry: tuple[FilterState, Array]) -> tuple[FilterState, Array]:
            state, found = carry
            if isinstance(workers, str):
                state, new = run_filter(key, sampler, chunks[index], state=state, collect=weighted_mean)
                return state, found.at[index].set(new)
            done = run_workers(
                key,
                sampler,
                chunks[index],
                workers,
                map_workers=map_items,
                states=state,
                collect=weighted_mean,
            )
            return done.states, found.at[index].set(average(done))

        empty = jnp.zeros((*chunks.shape[:2], paper.PER_DIPOLE))
        return jax.lax.fori_loop(0, n_chunks, advance, (start, empty))[1]

    def seconds(job: Job) -> np.ndarray:
        means(job.workers, chunks, 1).block_until_ready()  # Compiles, and brings the processes into step.
        times = []
        for _ in range(config.repeats):
            wall, cpu = time.perf_counter(), time.process_time()
            means(job.workers, chunks, job.steps // size).block_until_ready()
            times.append((time.perf_counter() - wall, time.process_time() - cpu))
        return np.median(times, axis=0)

    return [seconds(job) for job in jobs]


def measure(
    config: ScalingConfig, data: np.ndarray, jobs: Sequence[Job], n_processes: int, devices_each: int
) -> list[Row]:
    """The slowest process's wall time, and the CPU time of all."""
    timing = partial(time_jobs, config, data, jobs)
    try:
        times = run_processes(timing, n_processes, devices_each=devices_each)
    except TimeoutError as error:
        raise InputError(f"{error} Lower n_particles, steps or repeats.") from None
    walls, cpus = np.moveaxis(np.array(times), -1, 0)
    return [
        job._asdict() | {"processes": n_processes, "wall_seconds": wall, "cpu_seconds": cpu}
        for job, wall, cpu in zip(jobs, walls.max(axis=0), cpus.sum(axis=0), strict=True)
    ]


def measure_bias(config: ScalingConfig) -> list[Row]:
    """The RMS over steps of the filter mean's bias and of its whole error, in exact posterior deviations."""
    params, observations = config.bias.model.params(), simulate(config.bias.model, config.seed)
    keys = jax.random.split(jax.random.fold_in(jax.random.key(config.seed), 1), config.bias.n_runs)
    exact, free = grid_posterior(params, observations), np.flatnonzero(params.step_sd)

    def means(n_workers: int, key: PRNGKeyArray) -> dict[str, Array]:
        sampler = improved_sis(paper.MODEL, params, -(-config.n_particles // n_workers))
        workers = run_workers(key, sampler, observations, n_workers, collect=weighted_mean)
        return {"stacked": average(workers, by_evidence=False), "weighted": average(workers)}

    rows = []
    for n_workers in config.bias.workers:
        row: Row = {"workers": n_workers, "particles each": -(-config.n_particles // n_workers)}
        runs = jax.lax.map(partial(means, n_workers), keys)
        for name, estimates in runs.items():
            errors = (np.asarray(estimates)[..., free] - exact.filter_mean) / np.sqrt(exact.filter_variance)
            row[f"{name}: bias"] = float(np.sqrt(np.mean(errors.mean(axis=0) ** 2)))
            row[f"{name}: error"] = float(np.sqrt(np.mean(errors**2)))
        rows.append(row)
    return rows


def widen(rows: Sequence[Row], across: str) -> list[Row]:
    """The paper's layout: a row for each count of workers."""
    wide: dict[int | str, Row] = {}
    for row in rows:
        cells = wide.setdefault(row["workers"], {"workers": row["workers"]})
        cells[f"{across}: {row[across]}"] = f"{row['wall_seconds']:.3f} ({row['cpu_seconds']:.3f})"
    return list(wide.values())


def markdown(title: str, rows: Sequence[Row]) -> str:
    cells = [
        [f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row.values()] for row in rows
    ]
    lines = [list(rows[0]), ["---"] * len(rows[0]), *cells]
    return f"{title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def draw(axes: Axes, rows: Sequence[Row], x: str, y: str, line_for: str) -> None:
    for value in dict.fromkeys(row[line_for] for row in rows):
        points = sorted((row[x], row[y]) for row in rows if row[line_for] == value and row[x] != GLOBAL)
        label = "global resampling" if value == GLOBAL else f"{line_for}: {value}"
        axes.plot(*zip(*points, strict=True), marker="o", label=label)
    axes.set(xlabel=x.capitalize(), ylabel="CPU time (s)" if y == "cpu_seconds" else "Wall time (s)")
    axes.set_xticks(sorted({row[x] for row in rows} - {GLOBAL}))
    axes.set_ylim(bottom=0)
    axes.legend(fontsize="small")


def plot(table4: Sequence[Row], table5: Sequence[Row], folder: Path) -> None:
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    for (left, right), y in zip(figure.subplots(2, 2), ("cpu_seconds", "wall_seconds"), strict=True):
        draw(left, table4, "workers", y, "steps")
        draw(right, table4, "steps", y, "workers")
    figure.suptitle("One process")
    figure.savefig(folder / "figure5.png", dpi=130)
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, y in zip(figure.subplots(1, 2), ("wall_seconds", "cpu_seconds"), strict=True):
        draw(axes, table5, "processes", y, "workers")
    figure.suptitle("Several processes that share one machine")
    figure.savefig(folder / "figure6.png", dpi=130)


def run(config: ScalingConfig, folder: Path) -> dict[str, Any]:
    four, five, data = config.table4, config.table5, simulate(config.model, config.seed)
    bias, traffic = measure_bias(config), traffic_table(config.traffic)
    pooled: list[int | str] = [GLOBAL]
    jobs = [Job(workers, steps) for workers in four.workers + pooled for steps in four.steps]
    table4 = measure(config, data, jobs, 1, four.devices)
    jobs = [Job(workers, five.steps) for workers in five.workers + pooled]
    table5 = [row for n_processes in five.processes for row in measure(config, data, jobs, n_processes, 1)]
    tables = {"table4": table4, "table5": table5, "bias": bias, "traffic_model": traffic}
    for name, rows in tables.items():
        write_table(folder / f"{name}.csv", rows)
    timed = f"Wall (CPU) seconds for {config.n_particles:,} particles"
    sections = [
        markdown(
            f"Table 4. {timed}, in one process with {four.devices} CPU devices.", widen(table4, "steps")
        ),
        markdown(f"Table 5. {timed} and {five.steps:,} steps, on one machine.", widen(table5, "processes")),
        markdown(f"The filter's mean over {config.bias.n_runs:,} runs, in exact posterior deviations.", bias),
        markdown("A model, not a measurement: the traffic in one step of global resampling.", traffic),
    ]
    (folder / "tables.md").write_text("\n".join(sections), encoding="utf-8")
    plot(table4, table5, folder)
    return tables | {"timed_on": {"platform": "cpu", "cores": os.cpu_count()}}


if __name__ == "__main__":
    main(ScalingConfig, run)
