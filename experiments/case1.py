"""Simulated case 1 of Yao and Eddy (2014): Tables 1 and 2 and Figures 1 and 2, beside the exact answer."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from matplotlib.figure import Figure
from pydantic import Field, model_validator
from tqdm import tqdm

from experiments import methods
from experiments.config import Config, Count, Positive, check_size
from experiments.grid import Exact, grid_posterior
from experiments.model_config import COMPONENTS, ModelConfig, signal_to_noise
from experiments.runner import main, write_table
from megjax.inference import diagnostics, sis
from megjax.inference.filtering import run_filter
from megjax.models import paper

N_TRACES = 5  # As many as the paper overlays.
MAX_LAG = 40
DRAWN_FRACTIONS = (0.1, 0.5, 0.9)  # Of the paths, in a final draw without replacement.
MAX_STEPS = 1000  # The grid's cost and memory grow with the steps.


class Case1(Config):
    model: ModelConfig
    n_datasets: Annotated[int, Field(ge=1, le=1000)]
    n_runs: Annotated[int, Field(ge=2, le=100)]
    """Chains, or independent filters, on each data set."""
    n_draws: Annotated[Count, Field(ge=50)]
    """Sweeps after warm-up, or particles."""
    n_warmup: Count
    block_size: Count
    max_rounds: Count
    diagnosed_step: Count
    plotted_steps: Annotated[list[Count], Field(min_length=1, max_length=8)]
    quantile_accuracy: Annotated[float, Field(ge=1e-4, le=0.1)]
    """Raftery and Lewis's r, for the 2.5% quantile."""
    other_noise_variances: Annotated[list[Positive], Field(max_length=10)]
    bias_particles: Annotated[list[Annotated[Count, Field(ge=10)]], Field(max_length=10)]
    """The sizes at which the bias of the rejection step and of the final draw is measured."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        model = self.model
        if np.count_nonzero(model.state_variance) != 1:
            raise ValueError("model.state_variance needs exactly one positive value, for the exact answer.")
        if model.n_steps > MAX_STEPS:
            raise ValueError(f"model.n_steps is at most {MAX_STEPS} here, for the exact answer.")
        model.check_steps("diagnosed_step", [self.diagnosed_step])
        model.check_steps("plotted_steps", self.plotted_steps)
        model.check_steps("block_size", [self.block_size])
        if self.n_draws < (needed := diagnostics.draws_if_independent(accuracy=self.quantile_accuracy)):
            raise ValueError(f"quantile_accuracy needs n_draws of at least {needed}. Raise either.")
        n, states = max([self.n_draws, *self.bias_particles]), self.n_datasets * self.n_runs * model.n_steps
        check_size(
            "n_draws, n_warmup, bias_particles, max_rounds, n_datasets or n_runs",
            floats=n * (30 * states + 4 * model.n_sensors) + 4 * states * model.n_sensors + 2 * self.n_warmup,
            field_evaluations=states * model.n_sensors * (n * self.max_rounds + 100 * self.n_warmup),
        )
        return self


def _mean_of_defined(values: list[float]) -> float:
    defined = [value for value in values if np.isfinite(value)]
    return float(np.mean(defined)) if defined else np.nan


def _score(config: Case1, draws: np.ndarray, exact: Exact) -> dict[str, float]:
    """Table 2 and more, from draws of shape (data sets, runs, draws, steps). All are means over the runs."""
    groups = draws[..., config.diagnosed_step - 1]
    chains = groups.reshape(-1, config.n_draws)
    of_one_run = {
        "ess": diagnostics.effective_size,
        "geweke": lambda chain: abs(diagnostics.geweke(chain)),
        "heidelberger_welch": lambda chain: diagnostics.heidelberger_welch(chain).p_value,
        "raftery_lewis": lambda chain: (
            diagnostics.raftery_lewis(chain, accuracy=config.quantile_accuracy).dependence
        ),
        "distinct": diagnostics.count_distinct,
    }
    of_all_runs = {
        "gelman_rubin": diagnostics.gelman_rubin,
        "rank_rhat": diagnostics.rank_rhat,
        "rank_ess": lambda group: diagnostics.rank_ess(group) / config.n_runs,
    }
    values = {name: [measure(chain) for chain in chains] for name, measure in of_one_run.items()}
    values |= {name: [measure(group) for group in groups] for name, measure in of_all_runs.items()}
    misses = (draws.mean(axis=2, dtype=float) - exact.smooth_mean.mT) / np.sqrt(exact.smooth_variance.mT)
    return {name: _mean_of_defined(each) for name, each in values.items()} | {
        "undefined_statistics": sum(int(np.sum(~np.isfinite(each))) for each in values.values()),
        "error_to_exact": float(np.sqrt(np.mean(misses**2))),
    }


def _bias(config: Case1, keys: PRNGKeyArray, observations: Array, exact: Exact, free: int) -> list[dict]:
    """The mean square of the last state about its exact mean, over its exact variance: 1 if unbiased."""
    params = config.model.params()
    mean, variance = (np.repeat(moment[:, -1], config.n_runs, axis=0) for moment in exact[2:4])
    samplers = {
        "rejection_sis": partial(sis.rejection_sis, max_rounds=config.max_rounds),
        "improved_sis": sis.improved_sis,
    }

    def last_states(name: str, n: int, item: tuple[PRNGKeyArray, Array]) -> dict[str, Array]:
        filter_key, draw_key = jax.random.split(item[0])
        sampler = samplers[name](paper.MODEL, params, n)  # type: ignore[operator]
        paths = sis.weighted_paths(run_filter(filter_key, sampler, item[1])[1])
        draws = {"with replacement": sis.draw_paths(draw_key, paths, n)}
        for fraction in DRAWN_FRACTIONS:
            drawn = sis.draw_paths(draw_key, paths, round(fraction * n), replace=False)
            draws[f"{fraction:.0%} without replacement"] = drawn
        return {label: states[-1, :, free] for label, states in draws.items()}

    rows = []
    for name, n in [(name, n) for name in samplers for n in config.bias_particles]:
        for label, states in jax.lax.map(partial(last_states, name, n), (keys, observations)).items():
            ratios = np.mean((np.asarray(states) - mean) ** 2 / variance, axis=1)
            error = ratios.std(ddof=1) / np.sqrt(len(ratios))
            row = {"method": name, "particles": n, "final_draw": label}
            rows.append(row | {"variance_ratio": ratios.mean(), "standard_error": error})
    return rows


def _plot_traces(config: Case1, traces: dict[str, np.ndarray], truth: np.ndarray, label: str) -> Figure:
    figure = Figure((3.2 * len(config.plotted_steps), 1.6 * len(traces)), layout="constrained")
    grid = figure.subplots(len(traces), len(config.plotted_steps), sharex=True, sharey="col", squeeze=False)
    for row, (name, runs) in zip(grid, traces.items(), strict=True):
        for axes, step in zip(row, config.plotted_steps, strict=True):
            axes.plot(runs[:N_TRACES, :, step - 1].T, linewidth=0.3, alpha=0.7)
            axes.axhline(truth[step], color="black", linewidth=1)
            axes.set_title(f"{name}, step {step}", fontsize=9)
    figure.supxlabel("Draw (a colour for each run on the first data set; the truth in black)")
    figure.supylabel(label)
    return figure


def _plot_autocorrelation(config: Case1, traces: dict[str, np.ndarray]) -> Figure:
    figure = Figure((12, 5), layout="constrained")
    grid = figure.subplots(2, len(traces) // 2, sharex=True, sharey=True)
    for axes, (name, runs) in zip(grid.flat, traces.items(), strict=True):
        correlations = diagnostics.autocorrelation(runs[0, :, config.diagnosed_step - 1], MAX_LAG)
        axes.bar(np.arange(MAX_LAG + 1), correlations, width=0.5)
        axes.set_title(name)
    figure.supxlabel("Lag")
    figure.supylabel(f"Autocorrelation at step {config.diagnosed_step}")
    return figure


def run(config: Case1, folder: Path) -> dict[str, Any]:
    model = config.model
    free = int(np.argmax(model.state_variance))
    data_key, run_key = jax.random.split(methods.root_key(config.seed))
    data_keys = jax.random.split(data_key, config.n_datasets)
    keys = jax.random.split(run_key, config.n_datasets * config.n_runs)
    simulate = jax.jit(jax.vmap(lambda key, params: paper.simulate(key, params, model.n_steps), (0, None)))
    contenders = (
        methods.gibbs_methods(config.n_draws, config.n_warmup, config.block_size)
        | {"nuts": methods.nuts_method(config.n_draws, config.n_warmup, [free])}
        | methods.sis_methods(config.n_draws, config.max_rounds)
    )

    compiled, levels = {}, list[dict[str, Any]]()
    for variance in [model.noise_variance, *config.other_noise_variances]:
        params = model.model_copy(update={"noise_variance": variance}).params()
        truths, datasets = simulate(data_keys, params)
        exact = jax.tree.map(lambda *each: np.array(each), *(grid_posterior(params, y) for y in datasets))
        observations = jnp.repeat(datasets, config.n_runs, axis=0)
        scores, traces = {}, {}
        for name, method in tqdm(contenders.items(), f"Noise variance {variance:g}", disable=None):
            if name not in compiled:
                compiled[name] = methods.compile_runs(method, keys, params, observations)
            runs, seconds = methods.timed(compiled[name], keys, params, observations)
            draws = runs.paths[..., free].reshape(config.n_datasets, config.n_runs, config.n_draws, -1)
            health = {measure: values.mean() for measure, values in runs.health.items()}
            scores[name] = _score(config, draws, exact) | {"seconds": seconds / len(keys)} | health
            traces[name] = draws[0].copy()
        if not levels:
            label = COMPONENTS[free] + (" (cm)" if free < 3 else "")
            _plot_traces(config, traces, truths[0, :, free], label).savefig(folder / "figure1.png")
            _plot_autocorrelation(config, traces).savefig(folder / "figure2.png")
            bias = _bias(config, keys, observations, exact, free)
        level = {"noise_variance": variance, "signal_to_noise": signal_to_noise(params, truths[:, 1:])}
        levels.append(level | {"exact_log_evidence": np.mean(exact.log_evidence), "methods": scores})

    table = [
        {"noise_variance": level["noise_variance"], "method": name} | score
        for level in levels
        for name, score in level["methods"].items()
    ]
    write_table(folder / "table1.csv", model.table())
    write_table(folder / "table2.csv", table)
    write_table(folder / "bias.csv", bias)
    return levels[0] | {"other_noise_levels": levels[1:], "bias": bias}


if __name__ == "__main__":
    main(Case1, run)
