"""Keeping dipoles on a source space, against dense algebra and a known truth. No test runs the tracker."""

import mne
import numpy as np
import pytest
from scipy.spatial import KDTree
from scipy.stats import multivariate_normal

from megjax.feedback.problems import InputError, Remarks
from megjax.models import cortex
from megjax.recordings.head.simulation import canonical_helmet
from megjax.recordings.head.source_space import patches_of
from megjax.results.sources import CHI2_95, is_on
from megjax.tracking.assembly.finishing import make_finish
from megjax.tracking.options.arguments import Options
from tests.electrodes import ball
from tests.made_up import Burst, made_up_track
from tests.simulated import ORIGIN, SPHERE

TRANS = mne.Transform(
    "head", "mri", mne.transforms.rotation(0.2, 0, 0.4) @ mne.transforms.translation(*-ORIGIN)
)


@pytest.fixture(scope="module")
def src(tmp_path_factory):
    """Two wrinkled balls, 60 mm apart."""
    folder = tmp_path_factory.mktemp("subjects")
    (folder / "wrinkled/surf").mkdir(parents=True)
    points, triangles = ball(3000)
    points = points * (24 + 3 * np.sin(7 * points[:, 1:2]) + 2 * np.sin(6 * points[:, 2:]))
    with mne.use_log_level("error"):
        for side, x in (("lh", -30), ("rh", 30)):
            mne.write_surface(
                folder / f"wrinkled/surf/{side}.white", points + np.array([x, 0, 20]), triangles
            )
        return mne.setup_source_space("wrinkled", "all", subjects_dir=folder, add_dist=False)


@pytest.fixture(scope="module")
def sensing():
    return Options(bem=SPHERE).sensing(canonical_helmet(), "It", Remarks())


@pytest.fixture(scope="module")
def patches(src, sensing):
    return patches_of(src, TRANS, sensing.head, Remarks())


def in_head(src, name="rr"):
    values = np.vstack([space[name][space["vertno"]] for space in src])
    return mne.transforms.apply_trans(np.linalg.inv(TRANS["trans"]), values, move=name == "rr")


def finish_of(sensing, **options):
    return make_finish(Options(bem=SPHERE, **options), sensing, Remarks())


def test_the_weights_are_the_two_gaussians(patches):
    rng = np.random.default_rng(0)
    a, b = rng.standard_normal((2, 3, 3))
    pos, pos_cov, moment, moment_cov = (
        patches.vertices[900] + 0.002,
        9e-6 * a @ a.T,
        np.array([1, 2, -2.0]),
        b @ b.T,
    )
    fits = cortex.Fits(pos[None], pos_cov[None], 1e-8 * moment[None], 1e-16 * moment_cov[None])
    placed = cortex.place(fits, patches, 20_000)

    spread = pos_cov + (cortex.COREGISTRATION_SD**2 + patches.spacing**2 / 12) * np.eye(3)
    weights = multivariate_normal(pos, spread).pdf(patches.centres)
    near = np.flatnonzero(weights > 1e-4 * weights.max())
    across = moment_cov + 9 * cortex.TILT**2 * np.eye(3)
    suited = [multivariate_normal.pdf(moment, cov=across + 9 * np.outer(n, n)) for n in patches.normals[near]]
    askew = multivariate_normal.pdf(moment, cov=across + 3 * np.eye(3))
    weights = weights[near] * ((1 - cortex.P_ASKEW) * np.array(suited) + cortex.P_ASKEW * askew)
    vertices = patches.vertices[patches.owners[near]]
    np.testing.assert_allclose(placed.draws[0].mean(axis=0), np.average(vertices, 0, weights), atol=3e-5)
    np.testing.assert_allclose(
        np.cov(placed.draws[0].T), np.cov(vertices.T, aweights=weights, ddof=0), atol=3e-7
    )


@pytest.mark.parametrize("shift", [0, 0.003])
def test_errors_shrink_and_regions_hold_with_the_coregistration_off(src, patches, shift):
    rng, n = np.random.default_rng(1), 300
    chosen, off = rng.choice(len(patches.vertices), n), rng.standard_normal((n, 3))
    truth = in_head(src)[chosen] + shift * off / np.linalg.norm(off, axis=1, keepdims=True)
    fits = cortex.Fits(
        pos=truth + 0.005 * rng.standard_normal((n, 3)),
        pos_cov=np.tile(0.005**2 * np.eye(3), (n, 1, 1)),
        moment=rng.choice([-2e-8, 2e-8], (n, 1)) * in_head(src, "nn")[chosen]
        + 2e-9 * rng.standard_normal((n, 3)),
        moment_cov=np.tile(2e-9**2 * np.eye(3), (n, 1, 1)),
    )
    placed = cortex.place(fits, patches, 1)
    blind = cortex.place(fits._replace(moment_cov=1e6 * fits.moment_cov), patches, 1)
    errors = placed.pos - truth
    assert np.mean(np.einsum("fi,fij,fj->f", errors, np.linalg.inv(placed.pos_cov), errors) < CHI2_95) >= 0.9
    medians = [np.median(np.linalg.norm(found.pos - truth, axis=1)) for found in (placed, blind, fits)]
    assert medians == sorted(medians)
    assert medians[0] < 0.8 * medians[2]


def test_a_track_is_moved_onto_the_vertices_where_it_is_on(src, sensing, tmp_path):
    vertices = in_head(src)
    track = made_up_track(
        [Burst(0, 30, 70, vertices[500] + 0.002), Burst(1, 50, 90, vertices[4000], drift=(0, 0.004, 0))]
    )
    src.save(tmp_path / "x-src.fif", verbose="error")
    placed, on = finish_of(sensing, src=tmp_path / "x-src.fif", trans=TRANS)(track), is_on(track)
    assert KDTree(vertices).query(placed.pos[on])[0].max() < 1e-6
    assert np.linalg.norm(placed.pos - track.pos, axis=-1).max() < 0.01
    assert len(np.unique(placed.pos_cov[30:71, 0], axis=0)) == 1
    np.testing.assert_array_equal(placed.pos_cov[~on], track.pos_cov[~on])
    np.testing.assert_array_equal(np.isnan(placed.draws), np.isnan(track.draws))
    draws = placed.draws.swapaxes(1, 2)[on].reshape(-1, 3)
    assert KDTree(vertices).query(draws[np.isfinite(draws[:, 0])])[0].max() < 1e-6
    assert not placed.warnings


def test_a_source_far_from_the_cortex_is_warned_of_to_the_end_and_keeps_its_region(src, sensing):
    finish, place = finish_of(sensing, src=src, trans=TRANS), ORIGIN + np.array([0, -0.06, 0])
    placed = finish(made_up_track([Burst(0, 30, 70, place)]))
    assert "far from every point of the source space" in placed.warnings[0]
    error = placed.pos[50, 0] - place
    assert error @ np.linalg.solve(placed.pos_cov[50, 0], error) < CHI2_95
    assert finish(made_up_track([]), placed).warnings == placed.warnings
    assert not finish(made_up_track([Burst(0, 30, 70, place, firm=False)])).warnings


def test_a_source_that_presses_on_the_regions_edge_is_warned_of(sensing):
    edge = sensing.head.surface[30]
    assert "edge of the region" in finish_of(sensing)(made_up_track([Burst(0, 30, 70, edge)])).warnings[0]
    assert not finish_of(sensing)(made_up_track([Burst(0, 30, 70, ORIGIN + 0.95 * (edge - ORIGIN))])).warnings


def test_a_volume_has_no_normals_and_a_forward_solutions_space_needs_no_transform(src, sensing):
    with mne.use_log_level("error"):
        volume = mne.setup_volume_source_space(pos=10.0, sphere=(0, 0, 0, 0.03))
        few = mne.pick_info(canonical_helmet(), [0])
        mixed = mne.make_forward_solution(few, TRANS, src + volume, SPHERE)["src"]
    found = patches_of(mixed, None, sensing.head, Remarks())
    np.testing.assert_allclose(found.vertices, in_head(src + volume), atol=1e-6)
    np.testing.assert_array_equal(found.normals.any(axis=1), found.owners < 6000)
    np.testing.assert_allclose(np.bincount(found.owners, found.prior), 1 / len(found.vertices))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "transform too"),
        ({"trans": mne.Transform("head", "mri", mne.transforms.translation(z=0.1))}, "outside the head"),
        ({"trans": TRANS, "device_frame": True}, "device's frame"),
    ],
)
def test_refusals(src, sensing, options, message):
    with pytest.raises(InputError, match=message):
        finish_of(sensing, src=src, **options)
