"""The place of one source at one peak, with the other sources in the model.

The peak's samples are reduced to one field, whose model is the tracker's:

    y = L(p) q + Σₖ (Lₖ + δₖ · ∇Lₖ) qₖ + e,    e ~ N(0, σ² I + κ C).

The other sources' moments qₖ, their shifts δₖ and the skull are Gaussian, and are integrated out, as q is.
That leaves the three numbers of p, which adaptive importance sampling integrates. A priori p is near the
source, and in grey matter. The arrays are small and their shapes vary, so NumPy does the work.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import solve_triangular
from scipy.ndimage import map_coordinates
from scipy.special import softmax

from megjax.arrays import on_host
from megjax.forward.scanning import AUDIBLE
from megjax.forward.table import Table, stencil
from megjax.models.tracker.model.parameters import TABLE_ERROR, level_factors
from megjax.models.tracker.summary.timeline import TURNING

WANDER = 10.0  # mm along each axis, between a peak and its source: a gyrus's two walls and its neighbours
N_POINTS, MOST_ROUNDS = 1024, 8
WIDER = 1.4  # than the last round's posterior, that a proposal is
LEVELS = np.stack(np.meshgrid(np.linspace(-2, 6, 9), np.linspace(-5, 7, 25))).reshape(2, -1)

Field = Float[np.ndarray, " directions"]
Covs = Float[np.ndarray, "sources 3 3"]


class LocalModel(NamedTuple):
    """What a result keeps of its model: the head about its likely sources, and the noise. In mm."""

    corner: Float[np.ndarray, " 3"]
    spacing: Float[np.ndarray, ""]
    rows: Int[np.ndarray, "x y z"]
    values: Float[np.ndarray, "rows 3 directions"]
    """These four are a `Table` of the lead field, for moments of `unit`."""
    depth: Float[np.ndarray, "x y z"]
    """Positive where a peak may lie."""
    anatomy: Float[np.ndarray, "x y z"]
    """The log of the prior density."""
    unit: Float[np.ndarray, ""]
    """A·m."""
    directions: Float[np.ndarray, "directions channels"]
    """Takes a sample to independent noise."""
    colouring: Float[np.ndarray, "channels directions"]
    """Takes a field back."""
    autocovariance: Float[np.ndarray, " lags"]
    """Of that noise, with any constant error. Past its end it stays as it is."""
    misfit: Float[np.ndarray, " directions"]
    """Its usual variance, for a field of unit power."""
    skull: Float[np.ndarray, "directions directions"]
    """Takes a field to its change under one standard deviation of the skull's conductivity."""
    extent: Float[np.ndarray, ""]
    """Along each axis: how far a patch's shape can pass for a shift."""

    def lead_at(self, places: Float[np.ndarray, "n 3"], *, slopes: bool = False) -> np.ndarray:
        """Of shape (n, 1 or 4, 3, directions). Silent orientations are zero."""
        with on_host():
            rows, weights = stencil(Table._make(self[:4]), places, slopes=slopes)  # type: ignore[arg-type]
        values = self.values.reshape(len(self.values), -1)[rows]
        lead = (
            (weights.astype(values.dtype) @ values)
            .reshape(*weights.shape[:2], *self.values.shape[1:])
            .astype(float)
        )
        powers, axes = np.linalg.eigh(lead[:, 0] @ lead[:, 0].mT)
        return ((axes * (powers > AUDIBLE**2 * powers[:, -1:])[:, None]) @ axes.mT)[:, None] @ lead

    def lags(self, n: int) -> Float[np.ndarray, " n"]:
        return np.pad(self.autocovariance, (0, n), mode="edge")[:n]


def as_model(kept: Mapping[str, np.ndarray]) -> LocalModel:
    """From a result's arrays, the largest of which are in half precision."""
    return LocalModel(
        **{name: own.astype(np.float32) if own.dtype == np.float16 else own for name, own in kept.items()}
    )


class Located(NamedTuple):
    """Without the error of the head's position and model, which all peaks share."""

    place: Float[np.ndarray, " 3"]
    cov: Float[np.ndarray, "3 3"]
    moment: Float[np.ndarray, " 3"]
    moment_cov: Float[np.ndarray, "3 3"]
    fitted: Field
    """By all the sources."""


def prior_cov(covs: Covs) -> Covs:
    """Of a peak about its source. The source's own region is from the same data, so it counts twice."""
    return WANDER**2 * np.eye(3) + 2 * covs


def _whitener(variances: Field, patterns: Float[np.ndarray, "n directions"]) -> np.ndarray:
    """Of this noise, to which each pattern adds with a variance of 1."""
    root = np.linalg.cholesky(np.diag(variances) + patterns.T @ patterns)
    return solve_triangular(root, np.eye(len(root)), lower=True)


def _solve(lead: Float[np.ndarray, "*batch n directions"], field: Field) -> tuple[np.ndarray, np.ndarray]:
    """Least squares, and its covariance."""
    gram = lead @ lead.mT
    ridge = 1e-6 * np.trace(gram, axis1=-2, axis2=-1)[..., None, None] + 1e-12
    inverse = np.linalg.inv(gram + ridge * np.eye(gram.shape[-1]))
    return (inverse @ (lead @ field)[..., None])[..., 0], inverse @ gram @ inverse


def _patterns(lead: Float[np.ndarray, "sources 3 directions"], squares: Covs) -> np.ndarray:
    """Of moments that have these mean squares, and may turn a little. Each has a variance of 1."""
    sizes = np.trace(squares, axis1=1, axis2=2)[:, None, None]
    roots = np.linalg.cholesky(squares + (TURNING * sizes + 1e-9) * np.eye(3))
    return (roots.mT @ lead).reshape(-1, lead.shape[-1])


def course_of(
    model: LocalModel,
    samples: Float[np.ndarray, "directions samples"],
    places: Float[np.ndarray, "sources 3"],
    squares: Covs,
) -> Float[np.ndarray, "3 samples"]:
    """The first source's moment, in axes along which its noise is the samples'.

    The others count as noise, with moments of these mean `squares`.
    """
    own, others = (lead := model.lead_at(places)[:, 0])[0], _patterns(lead[1:], squares[1:])
    whitener = _whitener(np.ones(len(samples)), others)
    _, strengths, fields = np.linalg.svd(own @ whitener.T, full_matrices=False)
    readers = fields[strengths > 1e-4 * strengths[0]] @ whitener
    readers = np.linalg.solve(np.linalg.cholesky(readers @ readers.T), readers)
    return np.pad(readers @ samples, ((0, 3 - len(readers)), (0, 0)))


def _variances(model: LocalModel, power: float, residual: Field | None = None) -> Field:
    """σ² + κ C, at the usual levels or at the likeliest for this residual."""
    levels = np.zeros((2, 1)) if residual is None else LEVELS
    with on_host():
        noise, misfit = level_factors(levels)  # type: ignore[arg-type]
    each = noise[:, None] + power * (misfit[:, None] * model.misfit + TABLE_ERROR**2 / len(model.misfit))
    if residual is None:
        return each[0]
    return each[np.argmin(np.sum(residual**2 / each + np.log(each), axis=1) + np.sum(levels**2, axis=0))]


def _nuisances(
    model: LocalModel,
    places: Float[np.ndarray, "others 3"],
    covs: Covs,
    moments: Float[np.ndarray, "others 3"],
) -> Float[np.ndarray, "n directions"]:
    """The other sources' patterns and those of their shifts, each at the size that it may have."""
    lead, shifts = (
        model.lead_at(places, slopes=True),
        np.linalg.cholesky(covs + (WANDER / 2) ** 2 * np.eye(3)),
    )
    shifted = shifts.mT @ np.einsum("kaid,ki->kad", lead[:, 1:], moments)
    return np.vstack([_patterns(lead[:, 0], moments[..., None] * moments[:, None]), *shifted])


def _tempered(log_weights: Float[np.ndarray, " n"]) -> tuple[Float[np.ndarray, " n"], bool]:
    """Weights, flattened until a tenth of the points count. Also whether they needed none of that."""
    for power in 0.5 ** np.arange(30):
        if np.sum((weights := softmax(power * log_weights)) ** 2) < 10 / len(weights):
            break
    return weights, power == 1


def _mean_and_cov(weights: np.ndarray, values: Float[np.ndarray, "n 3"]) -> tuple[np.ndarray, np.ndarray]:
    offsets = values - weights @ values
    return weights @ values, weights * offsets.T @ offsets


def locate(
    model: LocalModel,
    field: Field,
    places: Float[np.ndarray, "sources 3"],
    covs: Covs,
    sizes: Float[np.ndarray, "sources 3"],
) -> Located:
    """The first of these sources, whose fitted moments are `sizes`. The `field` has noise of variance 1."""
    power, prior = max(field @ field - len(field), 0), prior_cov(covs[0])
    variances = _variances(model, power)
    # Most of what the skull does is to scale the field, which the moment takes up.
    blurring = (change := field @ model.skull) - field * (change @ (field / variances)) / max(
        field @ (field / variances), 1
    )
    nuisances = np.vstack([blurring, _nuisances(model, places[1:], covs[1:], sizes[1:])])
    mean, cov = places[0], prior / WIDER**2
    deviates = np.random.default_rng(0).standard_normal((N_POINTS // 2, 3))
    deviates, n_settled = np.vstack([deviates, -deviates]), 0
    for _ in range(MOST_ROUNDS):
        points = mean + deviates @ np.linalg.cholesky(WIDER**2 * cov + 1e-4 * np.eye(3)).T
        nodes = ((points - model.corner) / model.spacing).T
        depth, anatomy = (
            map_coordinates(grid, nodes, order=1, cval=-1) for grid in (model.depth, model.anatomy)
        )
        whitener, lead = _whitener(variances, nuisances), model.lead_at(points)[:, 0]
        seen = (lead.reshape(-1, len(field)) @ whitener.T).reshape(lead.shape)
        moments, moment_covs = _solve(seen, whitener @ field)
        explained = np.einsum("ni,ni->n", moments, seen @ (whitener @ field))
        # The moment's prior gives the same whitened field at any place, so that no depth is favoured.
        gain, offsets = max(1 - 3 / explained.max(initial=3), 0), points - places[0]
        log_weights = gain * explained - np.sum(offsets @ np.linalg.inv(prior) * offsets, axis=1)
        log_weights = 0.5 * (log_weights + np.sum(deviates**2, axis=1)) + anatomy
        weights, is_settled = _tempered(np.where(depth > 0, log_weights, -1e30))
        (mean, cov), best = _mean_and_cov(weights, points), weights.argmax()
        residual = variances * (whitener.T @ (whitener @ field - moments[best] @ seen[best]))
        if (n_settled := n_settled + is_settled) > 1:
            break
        variances = _variances(model, power, residual)
    moment, scatter = _mean_and_cov(weights, moments)
    return Located(
        place=mean,
        cov=cov + (model.extent**2 + 1e-4) * np.eye(3),
        moment=moment,
        moment_cov=scatter + np.tensordot(weights, moment_covs, 1),
        fitted=field - residual,
    )
