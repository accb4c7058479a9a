"""Section 5 of Yao and Eddy (2014): the location of one dipole of fixed moment, from the magnetometers."""

import os
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import mne
import numpy as np
from jaxtyping import Array
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.figure import Figure
from pydantic import Field, ValidationInfo, field_validator, model_validator

from experiments.config import Config, Count, Finite, InputError, Positive, check_size
from experiments.methods import root_key
from experiments.model_config import Coefficient
from experiments.runner import main, write_table
from megjax.forward.biot_savart import MU0_OVER_4PI, Sensors, dipole_field
from megjax.inference import sis
from megjax.inference.diagnostics import count_distinct
from megjax.inference.filtering import run_filter
from megjax.inference.model import Index, Scalar
from megjax.inference.resampling import systematic
from megjax.models import paper

CM, NAM, FT = 1e-2, 1e-9, 1e-15  # The model's units, in SI.
GAIN = MU0_OVER_4PI * NAM / CM**2 / FT
GRID_MM = 7.0  # The spacing of the minimum-norm estimate's sources.
MAX_FRAMES = 500

Window = Annotated[list[Finite], Field(min_length=2, max_length=2)]
Milliseconds = Annotated[list[Count], Field(min_length=1, max_length=12)]


class RealData(Config):
    recording: str
    """An average or a raw file. A relative path is sought beside the config, then among the test data."""
    condition: str | None = None
    baseline: Window
    """In s. Gives each sensor's offset, and the noise level."""
    window: Window
    start_window: Window
    """The mean field in it gives the starting position and the moment."""
    origin_cm: Annotated[list[Annotated[float, Field(ge=-20, le=20)]], Field(min_length=3, max_length=3)]
    brain_radius_cm: Annotated[float, Field(ge=2, le=12)]
    rho: Coefficient
    step_variance_cm2: Positive
    n_particles: Annotated[Count, Field(ge=10)]
    density_ms: Milliseconds
    """Like the next two, counted from 1 at the window's start."""
    snapshot_ms: Milliseconds
    animation_ms: Count

    @field_validator("recording")
    @classmethod
    def _find(cls, name: str, info: ValidationInfo) -> str:
        data = os.environ.get("MEGJAX_TEST_DATA", Path(__file__).parents[2] / "shared" / "data")
        folders = [Path(info.context or "."), Path(data)]
        for folder in folders:
            if os.path.exists(path := folder / Path(name).expanduser()):  # noqa: PTH110 (Path.exists can raise.)
                return str(path)
        raise ValueError(
            f"no {name} in {folders[0]} or {folders[1]}. Name your own recording, or set MEGJAX_TEST_DATA."
        )

    @field_validator("baseline", "window", "start_window")
    @classmethod
    def _ordered(cls, window: list[float]) -> list[float]:
        if window[0] >= window[1]:
            raise ValueError(f"give the start and then a later end, in seconds; got {window}.")
        return window

    @model_validator(mode="after")
    def _check(self) -> Self:
        duration_ms = 1000 * (self.window[1] - self.window[0])
        if max(*self.density_ms, *self.snapshot_ms, self.animation_ms) > duration_ms + 1:
            raise ValueError(
                f"density_ms, snapshot_ms and animation_ms must be within the window's {duration_ms:g} ms."
            )
        check_size("n_particles, or shorten window", floats=self.n_particles * (20 * duration_ms + 500))
        return self


class Magnetometers(NamedTuple):
    """The windows of a recording, with the baseline's mean removed and the projectors applied."""

    window: mne.Evoked
    start: mne.Evoked
    noise: mne.Covariance
    """The same variance at every sensor, as the paper assumes."""


def _read(config: RealData) -> Magnetometers:
    name = config.recording
    try:
        is_average = mne.what(name) == "evoked"
        sources = mne.read_evokeds(name, proj=False) if is_average else [mne.io.read_raw(name)]
    except Exception as error:  # MNE's readers raise many kinds on a damaged file.
        raise InputError(
            f"{name}: MNE cannot read it ({error}). Set recording to an average or a raw file."
        ) from None
    chosen = [each for each in sources if not is_average or config.condition in (None, each.comment)]
    if len(chosen) != 1:
        raise InputError(f"{name}: set condition to one of {[each.comment for each in sources]}.")
    (source,) = chosen
    picks = mne.pick_types(source.info, meg="mag", ref_meg=False)
    picks = [pick for pick in picks if "MAG" in str(source.info["chs"][pick]["coil_type"])]
    if not picks or source.info["dev_head_t"] is None:
        raise InputError(
            f"{name}: this analysis needs magnetometers and a head position. Name another recording."
        )

    def cut(key: str) -> mne.Evoked:
        times, (start, end) = source.times, getattr(config, key)
        inside, slack = np.flatnonzero((times >= start) & (times <= end)), 1 / source.info["sfreq"]
        if start < times[0] - slack or end > times[-1] + slack or len(inside) < 2:
            raise InputError(
                f"{name} spans {times[0]:.3f} to {times[-1]:.3f} s. Set {key} to two samples or more of that."
            )
        data = (
            source.data[picks][:, inside] if is_average else source.get_data(picks, inside[0], inside[-1] + 1)
        )
        if not np.all(np.isfinite(data)):
            raise InputError(f"{name} has NaN within {key}. Move that, or mark the channel bad.")
        return mne.EvokedArray(data, mne.pick_info(source.info, picks), times[inside[0]]).apply_proj()

    baseline, window, start = cut("baseline"), cut("window"), cut("start_window")
    offsets = baseline.data.mean(axis=1, keepdims=True)
    window.data -= offsets
    start.data -= offsets
    noise_sd = float(np.std(baseline.data - offsets))
    if noise_sd == 0:
        raise InputError(f"{name} is flat within baseline, so it gives no noise level. Move baseline.")
    return Magnetometers(window, start, mne.make_ad_hoc_cov(window.info, std={"mag": noise_sd}))


def _minimum_norm_peak(config: RealData, data: Magnetometers) -> np.ndarray:
    """Where the depth-weighted minimum-norm estimate of the starting field is largest, in cm."""
    origin, info = CM * np.array(config.origin_cm), data.start.info
    # The margin keeps the start off the brain's edge, and the hole keeps it from the silent centre.
    ball = (*origin, CM * config.brain_radius_cm)
    grid = mne.setup_volume_source_space(pos=GRID_MM, sphere=ball, mindist=5.0, exclude=10.0)
    forward = mne.make_forward_solution(info, None, grid, mne.make_sphere_model(origin, None), eeg=False)
    inverse = mne.minimum_norm.make_inverse_operator(info, forward, data.noise, depth=0.8)
    field = mne.EvokedArray(data.start.data.mean(axis=1, keepdims=True), info)
    estimate = mne.minimum_norm.apply_inverse(field, inverse, method="MNE")
    return forward["source_rr"][np.argmax(estimate.data)] / CM


def _sensors(info: mne.Info) -> Sensors:
    locations, transform = np.array([channel["loc"] for channel in info["chs"]]), info["dev_head_t"]
    positions = mne.transforms.apply_trans(transform, locations[:, :3]) / CM
    directions = mne.transforms.apply_trans(transform, locations[:, 9:12], move=False)
    return Sensors(jnp.asarray(positions.T), jnp.asarray(directions.T))


def _draw_cloud(axes: Any, clouds: np.ndarray, index: int, time: float) -> None:
    """One of the clouds, within limits that hold them all, over the track of their means."""
    axes.clear()
    axes.plot(*clouds.mean(axis=1).T, color="grey", linewidth=0.6)
    axes.scatter(*clouds[index].T, s=3, alpha=0.4)
    x, y, z = np.stack([clouds.min(axis=(0, 1)) - 0.1, clouds.max(axis=(0, 1)) + 0.1], axis=1)
    axes.set(
        xlim=x,
        ylim=y,
        zlim=z,
        xlabel="x (cm)",
        ylabel="y (cm)",
        zlabel="z (cm)",
        title=f"{1000 * time:.0f} ms",
    )
    axes.set_box_aspect(None, zoom=0.85)


def _plot(config: RealData, clouds: np.ndarray, times: np.ndarray, folder: Path) -> None:
    def sample(ms: int) -> int:
        return int(np.argmin(np.abs(times - times[0] - (ms - 1) / 1000)))

    figure = Figure((10, 2.6 * len(config.density_ms)), layout="constrained")
    for row, ms in zip(
        figure.subplots(len(config.density_ms), 3, squeeze=False), config.density_ms, strict=True
    ):
        for axes, values, name in zip(row, clouds[sample(ms)].T, "xyz", strict=True):
            axes.hist(values, bins=25, density=True)
            axes.set(xlabel=f"{name} (cm)", ylabel="Density", title=f"{1000 * times[sample(ms)]:.0f} ms")
    figure.savefig(folder / "densities.png")

    shown, n_rows = clouds[: sample(max(config.snapshot_ms)) + 1], -(-len(config.snapshot_ms) // 3)
    figure = Figure((13, 4.2 * n_rows), layout="constrained")
    for panel, ms in enumerate(config.snapshot_ms, 1):
        _draw_cloud(
            figure.add_subplot(n_rows, 3, panel, projection="3d"), shown, sample(ms), times[sample(ms)]
        )
    figure.savefig(folder / "snapshots.png")

    shown, figure = clouds[: sample(config.animation_ms) + 1], Figure((5, 4.5))
    axes = figure.add_subplot(projection="3d")
    frames = range(0, len(shown), -(-len(shown) // MAX_FRAMES))
    animation = FuncAnimation(figure, lambda index: _draw_cloud(axes, shown, index, times[index]), frames)  # type: ignore[arg-type]
    animation.save(folder / "animation.gif", PillowWriter(fps=10))


def run(config: RealData, folder: Path) -> dict[str, Any]:
    with mne.use_log_level("ERROR"):
        data = _read(config)
        sensors, origin = _sensors(data.window.info), np.array(config.origin_cm)
        if np.linalg.norm(sensors.positions.T - origin, axis=1).min() <= config.brain_radius_cm:
            raise InputError(
                f"{config.recording} has a sensor inside the brain. Check origin_cm and brain_radius_cm."
            )
        start = _minimum_norm_peak(config, data)
        # The noise is the same at every sensor, so this only scales the field and applies the projectors.
        whitener = FT * mne.cov.compute_whitener(data.noise, data.window.info, pca=True)[0]
    times, observations = data.window.times, (whitener @ data.window.data / FT).T
    try:
        check_size("n_particles, or shorten window", floats=20 * config.n_particles * len(times))
    except ValueError as error:
        raise InputError(f"At the sampling rate of {config.recording}, {error}") from None

    # A radial moment is silent in a real head, so the fit is among the tangential ones.
    tangents = np.linalg.svd((start - origin)[None])[2][1:]
    lead_field = (
        whitener
        @ np.array([dipole_field(jnp.asarray(start), tangent, sensors, GAIN) for tangent in tangents]).T
    )
    moment = np.linalg.lstsq(lead_field, whitener @ data.start.data.mean(axis=1) / FT)[0] @ tangents
    params = paper.make_params(
        sensors,
        initial_mean=[*start, *moment],
        long_run_mean=[*start, *moment],
        rho=[config.rho] * 3 + [1] * 3,
        step_sd=[config.step_variance_cm2**0.5] * 3 + [0] * 3,
        noise_sd=np.sqrt(data.noise.data[0]) / FT,
        gain=GAIN,
    )

    def misfit(state: Array, observation: Array) -> Scalar:
        return jnp.sum(
            (observation - jnp.dot(whitener, paper.field(params, state), precision="highest")) ** 2
        )

    def log_observation(params: paper.Params, state: Array, observation: Array, t: Index) -> Scalar:
        in_brain = jnp.linalg.norm(state[:3] - origin) < config.brain_radius_cm
        return jnp.where(in_brain, -0.5 * misfit(state, observation), -jnp.inf)

    sampler = sis.improved_sis(
        paper.MODEL._replace(log_observation=log_observation), params, config.n_particles
    )
    filter_key, cloud_key = jax.random.split(root_key(config.seed))
    _, history = run_filter(filter_key, sampler, observations)
    chosen = jax.vmap(lambda weights: systematic(cloud_key, weights, config.n_particles))(
        jnp.exp(history.log_weights)
    )
    states = np.take_along_axis(np.asarray(history.particles), np.asarray(chosen)[..., None], axis=1)
    means, spreads = states.mean(axis=1), states[..., :3].std(axis=1)
    explained = 100 * (
        1 - jax.vmap(misfit)(jnp.asarray(means), observations) / np.sum(observations**2, axis=1)
    )

    columns = {
        "time_s": times,
        "explained_percent": np.asarray(explained),
        "weights_ess": np.asarray(history.info.ess),
    }
    columns["distinct"] = np.array([count_distinct(indices) for indices in np.asarray(chosen)])
    for axis, name in enumerate("xyz"):
        columns |= {f"{name}_cm": means[:, axis], f"{name}_sd_cm": spreads[:, axis]}
    write_table(
        folder / "track.csv",
        [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)],
    )
    _plot(config, states[..., :3], times, folder)
    best = int(np.argmax(explained))
    return {
        "n_sensors": len(data.window.ch_names),
        "n_steps": len(times),
        "noise_sd_ft": params.noise_sd,
        "minimum_norm_peak_cm": start,
        "moment_nam": moment,
        "best_fit": {name: values[best] for name, values in columns.items()},
        "median_weights_ess": np.median(history.info.ess),
        "median_explained_percent": np.median(explained),
    }


if __name__ == "__main__":
    main(RealData, run)
