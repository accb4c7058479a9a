"""Anatomy as a prior: a source space, the template's grey matter, and an area as a named source's place."""

import mne
import numpy as np
import pytest

import megjax
from megjax.anatomy import fsaverage
from megjax.anatomy.grey_matter import grey_matter_of
from megjax.feedback.problems import InputError, Remarks
from megjax.recordings.head.simulation import canonical_helmet
from megjax.tracking.assembly.finishing import finish
from megjax.tracking.options.arguments import Options
from tests.electrodes import ball
from tests.made_up import Burst, made_up_track
from tests.simulated import FEW, LEFT, ORIGIN, SPHERE, error_mm, still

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


def in_head(src):
    points = np.vstack([space["rr"][space["vertno"]] for space in src])
    return mne.transforms.apply_trans(np.linalg.inv(TRANS["trans"]), points)


def sensing_of(info=None, **options):
    return Options(bem=SPHERE, **options).sensing(info or canonical_helmet(), "It", Remarks())


def with_a_scalp():
    scalp = 0.95 * fsaverage.scalp().surface.vertices
    points = dict(zip(("lpa", "nasion", "rpa"), 0.95 * fsaverage.scalp().fiducials, strict=True))
    montage = mne.channels.make_dig_montage(**points, hsp=scalp[scalp[:, 2] > 0][::5], coord_frame="head")
    return canonical_helmet().set_montage(montage)


def test_a_source_space_pulls_a_weak_source_as_a_gaussian_prior_does_and_leaves_a_strong_one():
    simulation = still(size=2.2e-9)
    free = megjax.track_dipoles(*simulation, SPHERE, n_dipoles=1, verbose="error")
    centre, cov = free.pos[-1, 0], free.pos_cov[-1, 0]
    variances, axes = np.linalg.eigh(cov)
    place = centre - 2.5 * variances[-1] ** 0.5 * axes[:, -1] * np.sign(axes[:, -1] @ (LEFT - ORIGIN))
    points = place + 0.001 * (np.argwhere(np.ones((5, 5, 5))) - 2)
    with mne.use_log_level("error"):
        src = mne.setup_volume_source_space(pos={"rr": points, "nn": np.tile([0, 1.0, 0], (len(points), 1))})
    given = {"src": src, "trans": mne.Transform("head", "mri")}
    held = megjax.track_dipoles(*simulation, SPHERE, n_dipoles=1, **given, verbose="error")
    # The points' own spread, and that of the grid's cells, add about 2 mm each.
    variance = (1e-3 * held.settings["anatomical_prior"]["blur_mm"]) ** 2 + 2 * 0.002**2
    pull = cov @ np.linalg.solve(cov + variance * np.eye(3), place - centre)
    assert np.linalg.norm(held.pos[-1, 0] - centre - pull) < 0.6 * np.linalg.norm(pull)
    assert "source space" in held.methods()
    away = LEFT + np.array([0.01, -0.03, 0])
    track = megjax.track_dipoles(*still(away, size=40e-9), SPHERE, **given, **FEW)
    assert error_mm(track, away).max() < 2
    assert "far from every point of the source space" in track.warnings[0]


def test_the_templates_grey_matter_is_likelier_than_its_white_matter_or_the_outside():
    grey = grey_matter_of({"head_to_mni": np.eye(4), "approximate": False})
    density = grey.on_grid(np.full(3, -0.12), 0.005, np.ones((48, 48, 48), bool))
    insula, white, outside = density[tuple((np.array([[40, 5, 0], [25, -10, 35], [0, 0, 110]]).T + 120) // 5)]
    assert insula > 3 * white > 30 * outside > 0
    assert grey_matter_of(sensing_of().anatomy) is None


def test_a_named_area_holds_its_source_and_the_prior_can_be_switched_off():
    simulation = still(size=30e-9, info=with_a_scalp())
    free = megjax.track_dipoles(*simulation, SPHERE, priors=megjax.Priors(grey_matter=False), **FEW)
    assert "no anatomical prior" in free.methods()
    area = free.sources().query("firm").label.item()
    sources = [megjax.Source(label=area, name="there"), megjax.Source(label="right calcarine", name="absent")]
    track = megjax.track_dipoles(*simulation, SPHERE, sources=sources, others=False, **FEW)
    table = track.sources().set_index("name")
    assert np.linalg.norm(table.loc["there", ["x_mm", "y_mm", "z_mm"]].to_numpy(float) - 1e3 * LEFT) < 2
    assert table.probability["absent"] < 0.2
    assert "grey matter of the MNI152" in track.methods()
    with pytest.raises(InputError, match="'right calcarine'"):
        megjax.track_dipoles(*simulation, SPHERE, sources=megjax.Source(label="right calcerine"), **FEW)


def test_a_source_far_from_the_cortex_is_warned_of_to_the_end(src, tmp_path):
    src.save(tmp_path / "x-src.fif", verbose="error")
    sensing, place = sensing_of(src=tmp_path / "x-src.fif", trans=TRANS), ORIGIN + np.array([0, -0.06, 0])
    placed = finish(sensing, made_up_track([Burst(0, 30, 70, place)]))
    assert "far from every point of the source space" in placed.warnings[0]
    assert finish(sensing, made_up_track([]), placed).warnings == placed.warnings
    assert not finish(sensing, made_up_track([Burst(0, 30, 70, place, firm=False)])).warnings
    assert not finish(sensing, made_up_track([Burst(0, 30, 70, in_head(src)[500] + 0.002)])).warnings


def test_a_source_that_presses_on_the_regions_edge_is_warned_of():
    edge = (sensing := sensing_of()).head.surface[30]
    assert "edge of the region" in finish(sensing, made_up_track([Burst(0, 30, 70, edge)])).warnings[0]
    assert not finish(sensing, made_up_track([Burst(0, 30, 70, ORIGIN + 0.95 * (edge - ORIGIN))])).warnings


def test_a_forward_solutions_mixed_space_needs_no_transform(src):
    with mne.use_log_level("error"):
        volume = mne.setup_volume_source_space(pos=10.0, sphere=(0, 0, 0, 0.03))
        few = mne.pick_info(canonical_helmet(), [0])
        mixed = mne.make_forward_solution(few, TRANS, src + volume, SPHERE)["src"]
    np.testing.assert_allclose(sensing_of(src=mixed).cortex.points, in_head(src + volume), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "transform too"),
        ({"trans": mne.Transform("head", "mri", mne.transforms.translation(z=0.1))}, "outside the head"),
        ({"trans": TRANS, "device_frame": True}, "device's frame"),
    ],
)
def test_refusals(src, options, message):
    with pytest.raises(InputError, match=message):
        sensing_of(src=src, **options)
