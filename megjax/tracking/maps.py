"""One dipole or a pair for each of many maps, such as an ICA's."""

from typing import TYPE_CHECKING, Any, NamedTuple

import mne
import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from megjax.feedback.checks import checked
from megjax.feedback.problems import InputError, Remarks, listed
from megjax.feedback.progress import bar
from megjax.feedback.verbosity import Verbose, log_level
from megjax.files import Conductor, PathLike, Trans
from megjax.forward.moments import fit_moments
from megjax.inference.tempering import Schedule
from megjax.models.tracker.layout import FULL
from megjax.models.tracker.summary.sources import Sources
from megjax.recordings.cleaning.outside import leading
from megjax.recordings.cleaning.sensor_array import SensorArray
from megjax.recordings.inputs.maps import as_maps
from megjax.recordings.inputs.recording import check_channels
from megjax.recordings.noise.spatial import N_DIRECTIONS
from megjax.recordings.preparation import prepare_sensors
from megjax.results.sources import unit_vectors
from megjax.runtime.threads import one_blas_thread
from megjax.tracking.engine.setup import expect_sampler, make_setup, with_limits
from megjax.tracking.options.arguments import Options
from megjax.tracking.options.settings import Priors
from megjax.tracking.patterns import by_sight, locate_each, place_columns, refuse_options, remarks_of

if TYPE_CHECKING:
    import pandas as pd

OPTIONS = (
    *("forward", "ch_type", "montage", "bads", "rank", "seed", "n_particles", "head_error_mm"),
    *("device_frame", "subject", "subjects_dir", "atlas"),
)
LAYOUT = FULL._replace(n_particles=48, schedule=Schedule(2))
FLOOR = 0.02  # the least share of a map's power that is taken to be noise
RATE = 1e-4  # of sources. One is always there, so this makes two that are no mirrored pair rare.
# Of the map's power, that the best position pays for each squared standard deviation that it strays.
PULL = 5e-4
POOR_FIT = 85.0  # %: EEGLAB's usual limit, of 15% residual variance
ONE_CHANNEL = 0.7  # of the power. A source just under an electrode of a sparse cap gives it half.
ON_EDGE = 0.001  # m
N_OUTSIDE = 5  # patterns of the eyes or the heart: as many as a dipole has unknowns
AS_WELL = 1.0  # points of fit

Whitener = Float[np.ndarray, "rank channels"]


class _Fit(NamedTuple):
    places: Float[np.ndarray, "dipoles 3"]
    covs: Float[np.ndarray, "dipoles 3 3"]
    moments: Float[np.ndarray, "dipoles 3"]
    gof: float
    p_pair: float


def _best(
    sensors: SensorArray, whitener: Whitener, field: Float[np.ndarray, " rank"], found: Sources
) -> _Fit:
    """The best fit of a whitened map of length 1, within the posterior's region."""
    likeliest = np.argsort(-np.asarray(found.probability), kind="stable")[:2]
    p_pair = float(found.probability[likeliest[1]] * found.together[likeliest[1], likeliest[0]])
    chosen = likeliest[: 1 + (p_pair > 0.5)]
    chosen = chosen[np.argsort(found.position[chosen, 0])]
    centres, covs = np.asarray(found.position, float)[chosen], np.asarray(found.cov, float)[chosen]
    roots = np.linalg.cholesky(covs)

    def places_at(steps: Float[np.ndarray, " n"]) -> Float[np.ndarray, "dipoles 3"]:
        return centres + (roots @ steps.reshape(-1, 3, 1))[..., 0]

    def fitted(places: Float[np.ndarray, "dipoles 3"]) -> tuple[np.ndarray, float]:
        moments, left = fit_moments(sensors.lead_at(places)[:, 0] @ whitener.T, field[None])
        return moments[0], float(np.sum(left**2))

    def loss(steps: Float[np.ndarray, " n"]) -> float:
        outside = -sensors.sensing.head.depth(1e-3 * places_at(steps)).min()
        return 2 + outside if outside > 0 else fitted(places_at(steps))[1] + PULL * steps @ steps

    simplex = np.eye(centres.size + 1, centres.size, -1)
    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 1e-5}
    places = places_at(minimize(loss, simplex[0], method="Nelder-Mead", options=options).x)
    moments, left = fitted(places)
    away = places - centres
    return _Fit(places, covs + away[..., None] * away[:, None], moments, 100 * (1 - left), p_pair)


def _why_not_brain(
    array: SensorArray, whitener: Whitener, field: Float[np.ndarray, " rank"], fit: _Fit
) -> str:
    for family in array.families:
        share = 100 * np.sum((leading(family.patterns @ whitener.T, N_OUTSIDE) @ field) ** 2)
        if share > max(fit.gof - AS_WELL, POOR_FIT):
            return f"it fits {family.name} as well"
    lengths = np.sum(whitener**2, axis=0)
    shares = (field @ whitener) ** 2 / np.maximum(lengths, 1e-12 * lengths.max())
    if shares.max() > min(ONE_CHANNEL, max(fit.gof / 100, 0.5)):
        return f"mostly one channel, {array.names[shares.argmax()]}"
    reasons = [f"fit under {POOR_FIT:g}%"] * (fit.gof < POOR_FIT)
    if array.sensing.head.depth(1e-3 * fit.places).min() < ON_EDGE:
        reasons.append("on the edge of the head, as eyes and muscles are")
    return "; ".join(reasons)


@checked
def fit_maps(
    maps: "mne.preprocessing.ICA | Float[np.ndarray, 'channels maps'] | pd.DataFrame | PathLike",
    info: mne.Info | None = None,
    bem: Conductor | None = None,
    trans: Trans | None = None,
    *,
    cov: mne.Covariance | PathLike | None = None,
    verbose: Verbose = None,
    **options: Any,
) -> "pd.DataFrame":
    """Give each map one dipole or a pair, and say which maps are no brain source.

    Parameters
    ----------
    maps
        A fitted ICA; an array of shape (channels, maps) in any unit; a data frame indexed by the channels'
        names; or the path of an ICA or of such a table as CSV.
    info
        The sensors. An ICA has its own.
    bem, trans, verbose
        As in `track_dipoles`.
    cov
        Weighs the channels. Its scale does not matter. None is ``mne.make_ad_hoc_cov``.
    **options
        `forward`, `ch_type`, `rank`, `seed`, `n_particles`, `head_error_mm`, `device_frame`, `subject`,
        `subjects_dir` and `atlas`, as in `track_dipoles`. `montage` places electrodes by name, and `bads` are
        left out.

    Returns
    -------
    pandas.DataFrame
        A row for each dipole, so a pair has two. docs/maps-and-rhythms.md lists the columns.

    Examples
    --------
    >>> table = megjax.fit_maps(ica)
    >>> table.query("brain")
    """
    import pandas as pd

    refuse_options(options, OPTIONS, "fit_maps")
    with log_level(verbose), one_blas_thread():
        remarks = Remarks()
        values, info = as_maps(maps, info, options.get("montage") is not None, remarks)
        cov = mne.make_ad_hoc_cov(info) if cov is None else cov
        asked = Options(cov=cov, bem=bem, trans=trans, priors=Priors(birth_rate=RATE), **options)
        settings = asked.settings()
        check_channels(info, asked.bads, "The maps' header")
        sensing = asked.sensing(info, "The maps' header", remarks)
        expect_sampler(sensing, settings)
        values = values[[info.ch_names.index(name) for name in sensing.names]]
        sizes = np.abs(np.nan_to_num(values)).max(axis=0)
        values = values / np.where(sizes > 0, sizes, np.nan)
        sensors, whitener = prepare_sensors(sensing, values, asked.rank, remarks)
        values = values[[sensing.names.index(name) for name in sensors.names]]
        left = np.linalg.norm(sensors.projector @ values, axis=0)
        if len(empty := np.flatnonzero(~(left > 1e-6))):
            raise InputError(
                f"Map {listed([str(k) for k in empty])} holds NaN, or is zero once the reference and the "
                "projectors are applied. Leave it out, or mark the channels with NaN bad."
            )
        values = values / np.linalg.norm(whitener @ values, axis=0)
        rows = by_sight(sensors, whitener)[:N_DIRECTIONS]
        setup = with_limits(make_setup(sensors, settings, LAYOUT, rows), settings, 1, 2)
        scaled = np.sqrt(len(whitener) / FLOOR) * (setup.directions @ values).T[:, None]
        fields, located = (whitener @ values).T, locate_each(setup, settings, LAYOUT, scaled)
        shown = bar(located, "Fitting", len(fields))
        fits = [_best(sensors, whitener, *each) for each in zip(fields, shown, strict=True)]
        reasons = [_why_not_brain(sensors, whitener, *each) for each in zip(fields, fits, strict=True)]

    counts = [len(fit.places) for fit in fits]
    places, covs, moments = (np.concatenate([fit[k] for fit in fits]) for k in range(3))
    table = pd.DataFrame(
        {
            "map": np.repeat(np.arange(len(fits)), counts),
            "n_dipoles": np.repeat(counts, counts),
            "p_pair": np.repeat([fit.p_pair for fit in fits], counts),
            "gof_percent": np.repeat([fit.gof for fit in fits], counts),
            "brain": np.repeat([not reason for reason in reasons], counts),
            "why_not_brain": np.repeat(reasons, counts),
            **place_columns(sensing.anatomy, places, covs, unit_vectors(moments)),
        }
    )
    table.attrs = remarks_of(remarks)
    return table
