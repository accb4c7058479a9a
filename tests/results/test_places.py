"""The probability of a place, against the Gaussians that the draws were made from."""

from dataclasses import replace

import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans
from numpy.testing import assert_allclose
from scipy.stats import chi2

from megjax import InputError
from megjax.anatomy.standard_brain import MNI305_TO_152
from tests.made_up import LEFT, ORIGIN, RIGHT, cap, made_up_track, made_up_trans

SD = 0.005


@pytest.fixture(scope="module")
def track():
    """The left source is there in 3 draws of 4, and the right in the fourth. Draws hold for 10 samples."""
    track = made_up_track([LEFT._replace(last=49, drift=(0, 0, 0)), RIGHT], info=cap())
    places = np.array([LEFT.pos, RIGHT.pos, ORIGIN]) + SD * np.random.default_rng(0).standard_normal(
        (2000, 3, 3)
    )
    places[::4, 0] = places[np.arange(2000) % 4 > 0, 1] = np.nan
    draws = np.where(track.source[5::10, None, :, None] > 0, places, np.nan)
    return replace(
        track, draws=draws, draw_times=track.times[5::10], settings=track.settings | {"block_s": 0.01}
    )


@pytest.mark.parametrize("radius", [0.005, 0.01, 0.03])
def test_a_ball_holds_its_share_of_a_gaussian(track, radius):
    expected = 0.75 * chi2.cdf((radius / SD) ** 2, 3)
    assert track.probability(center=LEFT.pos, radius=radius) == pytest.approx(expected, abs=0.02)


def test_alternative_sources_add_up_and_time_selects_one(track):
    assert track.probability(ORIGIN, 0.1) == 1
    spans = [(None, 0.009), (0.01, 0.01), (0.029, 0.029), (0.029, 0.03), (0.03, None)]
    assert [track.probability(ORIGIN, 0.1, tmin=a, tmax=b) for a, b in spans] == [0, 0.75, 0.75, 1, 0.25]


def test_a_source_between_the_kept_draws_is_not_lost(track):
    thinned = replace(track, draws=track.draws[:1], draw_times=track.draw_times[:1])
    assert thinned.probability(RIGHT.pos, 0.02) == pytest.approx(0.99, abs=0.01)


def test_a_given_dipole_with_no_source_counts_for_nothing():
    assert made_up_track([], n_dipoles=1, info=cap()).probability(ORIGIN, 0.05) == 0


def test_a_label_is_placed_by_the_tracks_transform_or_the_given_one(track):
    trans = made_up_trans()
    label = mne.Label([0], apply_trans(trans, [LEFT.pos]), hemi="lh")
    aligned = replace(track, anatomy={"head_to_mri": trans["trans"].tolist()})
    expected = pytest.approx(0.75 * chi2.cdf(4, 3), abs=0.02)
    assert aligned.probability(label=label) == expected
    assert track.probability(label=label, trans=mne.transforms.invert_transform(trans)) == expected
    with pytest.raises(InputError, match="Give the head-to-MRI transform"):
        track.probability(label=label)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "either as center"),
        ({"center": (-50, 0, 60)}, "45 mm is 0.045"),
        ({"center": (0, 0)}, "three finite numbers"),
        ({"center": ORIGIN, "radius": 10}, "radius must be"),
        ({"center": ORIGIN, "tmin": 20, "tmax": 40}, "Give times in s"),
        ({"center": ORIGIN, "tmin": 0.04, "tmax": 0.02}, "the earlier first"),
    ],
)
def test_a_place_or_time_that_makes_no_sense_is_refused(track, arguments, words):
    with pytest.raises(InputError, match=words):
        track.probability(**arguments)


@pytest.mark.parametrize("in_mni", [True, False])
def test_each_voxel_has_the_probability_of_its_ball(track, tmp_path, in_mni):
    to_frame = mne.transforms.scaling(1.2, 1.1, 1.0) @ made_up_trans()["trans"] if in_mni else np.eye(4)
    track = replace(
        track, draws=track.draws[:, :400], anatomy={"head_to_mni": to_frame.tolist()} if in_mni else {}
    )
    track.to_nifti().to_filename(tmp_path / "posterior.nii.gz")
    image = nibabel.load(tmp_path / "posterior.nii.gz")
    volume = image.get_fdata()
    voxels = np.argwhere(volume > 0)[::50]
    to_world = np.linalg.inv(MNI305_TO_152) @ image.affine if in_mni else image.affine
    places = apply_trans(np.linalg.inv(to_frame), 1e-3 * apply_trans(to_world, voxels))
    assert_allclose(volume[tuple(voxels.T)], [track.probability(place, 0.01) for place in places], atol=0.04)
    assert volume.max() == pytest.approx(0.75 * chi2.cdf(4, 3), abs=0.05)
    fsl = [[-2, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2, -72], [0, 0, 0, 1]]
    assert (image.header["sform_code"] == 4) == np.array_equal(image.affine, fsl) == in_mni
