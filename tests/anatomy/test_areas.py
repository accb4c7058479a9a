"""Named areas, against known places and the share of a Gaussian on each side of a plane."""

from dataclasses import replace

import nibabel
import numpy as np
import pandas as pd
import pytest
from mne.transforms import apply_trans
from scipy.stats import norm

import megjax
from megjax import InputError
from megjax.anatomy import standard_brain
from megjax.anatomy.areas import Areas, areas_of
from megjax.anatomy.atlas import read_atlas
from megjax.anatomy.registration import in_mni
from megjax.results.anatomy import label_columns
from tests.made_up import Burst, made_up_track

IN_MNI = {"head_to_mni": np.eye(4).tolist(), "approximate": False, "from": "a test", "error": 0.002}
KNOWN = {  # mm
    "left precentral": (-39, -6, 51),
    "right superior temporal": (58, -22, 7),
    "left calcarine": (-7, -88, 2),
    "right insula": (39, 6, 2),
    "left thalamus": (-11, -18, 8),
    "right cerebellum": (30, -65, -38),
}
NAMES = {1: "Área de atrás", 2: "the front, mostly"}


def halves(numbers=(1, 2), affine=standard_brain.TO_MNI152):
    """The brain behind y = −20 mm, and before it."""
    is_front = np.indices(standard_brain.SHAPE)[1] > 57
    return nibabel.Nifti1Image(np.int16(np.where(is_front, *numbers[::-1]) * standard_brain.brain()), affine)


def named(places, **anatomy):
    places = 1e-3 * np.array(places, float)
    return label_columns(IN_MNI | anatomy, places, np.tile(1e-6 * np.eye(3), (len(places), 1, 1)))


@pytest.fixture(scope="module")
def track():
    places = 1e-3 * np.array([KNOWN["left precentral"], KNOWN["right superior temporal"]])
    return replace(made_up_track([Burst(0, 10, 40, places[0]), Burst(1, 60, 90, places[1])]), anatomy=IN_MNI)


def test_known_places_get_their_names_and_a_templates_error_spreads_them():
    exact, rough = (named([*KNOWN.values(), [np.nan] * 3], error=error) for error in (0.002, 0.008))
    assert list(exact["label"]) == [*KNOWN, ""]
    assert (exact["label_distance_mm"][:-1] == 0).all()
    assert (rough["label_probability"] < exact["label_probability"])[:-1].all()
    assert rough["areas"][1].startswith(
        f"right superior temporal {rough['label_probability'][1]:.0%}, right "
    )


def test_the_other_packaged_atlas_has_its_own_names():
    places = KNOWN["left precentral"], KNOWN["right superior temporal"]
    assert list(named(places, atlas=read_atlas("aal3"))["label"]) == ["Precentral_L", "Temporal_Sup_R"]


def test_shares_are_a_gaussians_with_the_registrations_error_and_the_grey_matter():
    volume = 1 + (np.indices((80, 80, 80))[0] >= 40)
    areas = Areas("", ["", "a", "b"], volume, 1 / volume, np.diag([1e3, 1e3, 1e3, 1]), error=0.004)
    (shares,) = areas.shares(np.array([[0.0365, 0.04, 0.04]]), np.diag([0.003, 0.006, 0.001])[None] ** 2)
    near = norm.cdf(3 / 5)
    assert shares[1] == pytest.approx(near / (near + (1 - near) / 2), abs=0.01)


def test_a_place_far_outside_the_brain_or_a_few_areas_has_no_name():
    assert named([(0, 130, -40)])["label"][0] == ""
    volume = np.zeros(standard_brain.SHAPE, np.int16)
    volume[72:82, 51:61, 35:45] = 1
    atlas = read_atlas((nibabel.Nifti1Image(volume, standard_brain.TO_MNI152), ["A1"]))
    assert list(named([(55, -23, 6), (55, -23, 40)], atlas=atlas)["label"]) == ["A1", ""]


def test_only_a_templates_place_just_outside_the_brain_is_taken_to_its_edge():
    places = 1e-3 * np.array([(58, -22, 7), (82, -22, 7), (120, -22, 7)])
    moved = in_mni(IN_MNI | {"approximate": True, "error": 0.008}, places)
    np.testing.assert_array_equal(moved[::2], places[::2])
    assert standard_brain.at_voxels(standard_brain.brain(), apply_trans(standard_brain.TO_VOXELS, moved[1]))
    assert np.linalg.norm(moved[1] - places[1]) < 0.013
    np.testing.assert_array_equal(in_mni(IN_MNI, places), places)


def test_a_tracks_labels_and_the_probability_of_an_area_agree(track, tmp_path):
    replace(track, anatomy=IN_MNI | {"error": 0.008}).save(tmp_path / "track.h5")
    track = megjax.read_track(tmp_path / "track.h5")
    labels, table = track.labels(), track.sources()
    assert labels.label_probability.min() >= 0.05
    assert (labels.groupby("source").label_probability.sum().between(0.8, 1)).all()
    pd.testing.assert_frame_equal(
        labels.groupby("source").first(),
        table[["label", "label_probability"]],
        check_dtype=False,
        check_index_type=False,
    )
    expected = table.label_probability[2] * table.probability[2]
    for name in ("right superior temporal", "Superior Temporal", "Temporal_Sup_R"):
        assert track.probability(label=name) == pytest.approx(expected, abs=0.02)
    assert track.probability(label="right superior temporal", tmax=track.times[50]) < 0.001
    assert "AAL" in track.methods() and "MNI305" in track.methods()
    assert replace(track, anatomy={}).labels().empty


def test_an_unknown_area_is_refused_with_the_nearest_spellings(track):
    with pytest.raises(InputError, match="nearest names are 'left insula'"):
        track.probability(label="left insla")
    with pytest.raises(InputError, match="No area has a name in this head: it is a phantom"):
        replace(track, anatomy={"absent": "it is a phantom"}).probability(label="insula")


@pytest.mark.parametrize(
    "make",
    [
        lambda: (halves(), NAMES),
        lambda: (halves((7, 2001)), [*NAMES.values()]),
        lambda: (halves().as_reoriented([[0, -1], [2, 1], [1, 1]]), NAMES),
        lambda: {"maps": halves(), "labels": ["Background", *NAMES.values()]},
        lambda: {"maps": halves((9, 4)), "labels": [*NAMES.values()], "indices": ["9", "4"]},
        lambda: {"maps": halves(), "lut": pd.DataFrame({"index": [2, 1], "name": [NAMES[2], NAMES[1]]})},
    ],
)
def test_a_users_atlas_in_each_form(make):
    assert list(named([(30, -60, 20), (30, 30, 20)], atlas=read_atlas(make()))["label"]) == [*NAMES.values()]


@pytest.mark.parametrize(
    ("ending", "text", "encoding"),
    [
        (".tsv", "name\tindex\tcolor\n{0}\t1\t#fff\n{1}\t2\t#000\n", "utf-8"),
        (".csv", 'index,name\r\n1,{0}\r\n2,"{1}"\r\n', "utf-8-sig"),
        (".csv", "1;{0}\n2;{1}\n", "utf-16"),
        (".txt", "# areas\n1 {0}\n\n2 {1}\n", "utf-8"),
    ],
)
def test_names_beside_the_image_as_people_save_them(tmp_path, ending, text, encoding):
    halves().to_filename(tmp_path / "my.atlas.nii.gz")
    (tmp_path / f"my.atlas{ending}").write_bytes(text.format(*NAMES.values()).encode(encoding))
    record = read_atlas(tmp_path / "my.atlas.nii.gz")
    assert areas_of(IN_MNI | {"atlas": record}).names == ["", *NAMES.values()]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: (halves(affine=np.diag([2.0, 2, 2, 1])), NAMES), "not in MNI space"),
        (lambda: (halves(affine=np.diag([1e-3] * 3 + [1]) @ standard_brain.TO_MNI152), NAMES), "not in MNI"),
        (lambda: (halves(affine=np.eye(4)[[1, 0, 2, 3]] @ standard_brain.TO_MNI152), NAMES), "not in MNI"),
        (lambda: {"maps": halves()}, "has no names"),
        (lambda: (halves(), {1: "back"}), "no names for its areas 2"),
        (lambda: (halves(), {"back": 1, "front": 2}), "not keyed by whole numbers"),
        (lambda: (halves(), ["a", "b", "c"]), "2 areas, but 3 names"),
        (lambda: (nibabel.Nifti1Image(standard_brain.grey_matter(), np.eye(4)), NAMES), "whole numbers"),
    ],
)
def test_a_bad_atlas_is_refused(make, message):
    with pytest.raises(InputError, match=message):
        read_atlas(make())
