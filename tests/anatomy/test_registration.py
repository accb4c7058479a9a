"""MNI coordinates and labels, against MNE's and against known places."""

from dataclasses import replace
from importlib.resources import files

import mne
import nibabel
import numpy as np
import pytest
from mne.transforms import apply_trans
from numpy.testing import assert_allclose

import megjax
from megjax import InputError
from megjax.anatomy.registration import locate_head
from megjax.feedback.problems import Remarks
from megjax.results.anatomy import label_columns, mni_columns
from tests.made_up import ORIGIN, helmet, made_up_track, made_up_trans, write_subject

MNI = ["mni_x_mm", "mni_y_mm", "mni_z_mm"]
XFIT = np.array([[0.052, 0.016, 0.070]])  # the right auditory cortex of MNE's sample subject


@pytest.fixture(scope="module")
def track():
    return made_up_track()


def located(track, info=None, origin=ORIGIN, **options):
    return replace(track, anatomy=locate_head(info or track.info, origin, Remarks(), **options))


def mni(track, pos):
    return np.column_stack([mni_columns(track.anatomy, pos)[name] for name in MNI])


def digitised(**points):
    return helmet().set_montage(mne.channels.make_dig_montage(**points, coord_frame="head"))


@pytest.fixture
def someone(tmp_path):
    write_subject(tmp_path, (0, 0, 0))
    return {"trans": made_up_trans(), "subject": "someone", "subjects_dir": tmp_path}


def test_an_mri_gives_mnes_coordinates_and_labels_that_outlive_it(track, someone, tmp_path):
    located(track, **someone, atlas="segmentation").save(tmp_path / "track.h5")
    pos = track.sources()[["x_mm", "y_mm", "z_mm"]].to_numpy() / 1e3
    expected = mne.head_to_mni(pos, "someone", someone["trans"], tmp_path)
    (tmp_path / "someone").rename(tmp_path / "gone")
    again = megjax.read_track(tmp_path / "track.h5")
    table, frame = again.sources(), again.to_data_frame()
    assert_allclose(table[MNI], expected, atol=1e-3)
    assert_allclose(frame[MNI].iloc[3 * 50], expected[0], atol=1e-3)
    assert list(table.label) == ["Left-Cerebral-Cortex", "Right-Cerebral-Cortex"]
    assert not table.mni_approximate.any()
    assert list(replace(made_up_track([]), anatomy=again.anatomy).sources()) == list(table)
    assert "someone" not in str(again.anatomy)


def test_a_segmentation_names_its_grey_matter_alone(track, someone, tmp_path):
    along_x = np.outer([-68, 55, -20, 76, 500, np.nan], [1e-3, 0, 0])
    places = apply_trans(np.linalg.inv(someone["trans"]["trans"]), along_x)
    assert located(track, **someone).anatomy["atlas"] == "AAL"  # aseg.mgz names no gyrus
    (mri := tmp_path / "someone/mri").joinpath("aseg.mgz").rename(mri / "aparc+aseg.mgz")
    labels = label_columns(located(track, **someone).anatomy, places, np.tile(1e-6 * np.eye(3), (6, 1, 1)))
    left, right = "Left-Cerebral-Cortex", "Right-Cerebral-Cortex"
    assert list(labels["label"]) == [left, right, "", right, "", ""]
    assert_allclose(labels["label_distance_mm"], [0, 5, np.nan, 8, np.nan, np.nan], atol=1e-3)


def test_a_subject_that_cannot_be_used_is_refused_or_doubted(track, someone, tmp_path):
    for change, message in [
        ({"trans": None}, "Give trans"),
        ({"subject": None}, "Give subject"),
        ({"device_frame": True}, "device's frame"),
    ]:
        with pytest.raises(InputError, match=message):
            located(track, **someone | change)
    with pytest.warns(RuntimeWarning, match="Check that trans"):
        located(
            track, **someone | {"trans": mne.Transform("head", "mri", mne.transforms.translation(z=0.03))}
        )
    with pytest.warns(RuntimeWarning, match="identity"):
        located(track, **someone | {"trans": mne.Transform("head", "mri")})
    folder = tmp_path / "someone" / "mri"
    (folder / "aseg.mgz").write_text("not an image")
    with pytest.raises(InputError, match=r"Cannot read .*aseg"):
        located(track, **someone)
    (folder / "aseg.mgz").unlink()
    assert [label.split()[0] for label in located(track, **someone).sources().label] == ["left", "right"]
    with pytest.raises(InputError, match="needs a subject that has"):
        located(track, **someone, atlas="segmentation")
    (folder / "transforms" / "talairach.xfm").unlink()
    with pytest.raises(FileNotFoundError, match="recon-all"):
        located(track, **someone)


@pytest.mark.parametrize("scales", [(1, 1, 1), (0.86, 0.92, 0.9), (0.65, 0.65, 0.65)])
def test_a_scaled_template_is_found_again_despite_stray_points(track, scales):
    folder = files("mne") / "data" / "fsaverage"
    to_head = np.diag([*scales, 1]) @ np.linalg.inv(mne.read_trans(folder / "fsaverage-trans.fif")["trans"])
    scalp = apply_trans(to_head, mne.read_bem_surfaces(folder / "fsaverage-head.fif")[0]["rr"])
    scalp = np.random.default_rng(0).permutation(scalp[scalp[:, 2] > 0])[:100]
    scalp[:5] *= 2
    fiducials = [point["r"] for point in mne.io.read_fiducials(folder / "fsaverage-fiducials.fif")[0]]
    lpa, nasion, rpa = apply_trans(to_head, fiducials)
    fitted = located(track, digitised(lpa=lpa, nasion=nasion, rpa=rpa, hsp=scalp), ORIGIN * scales)
    places = np.array([[50, -20, 10], [-10, -90, 0], [-40, -20, 60]])
    assert_allclose(mni(fitted, apply_trans(to_head, places / 1e3)), places, atol=2.5)
    assert fitted.sources().mni_approximate.all()


RING = {"lpa": [-0.0795, 0, 0], "nasion": [0, 0.0795, 0], "rpa": [0.0795, 0, 0]}
CLOUD = np.random.default_rng(0).uniform(-1, 1, (50, 3))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("points", "options", "reason"),
    [
        ({}, {}, "not digitised"),
        (RING, {"device_frame": True}, "device's frame"),
        (RING, {"origin": np.zeros(3)}, "phantom"),
        (RING | {"hsp": 90 * CLOUD}, {}, "size and shape"),
        (RING | {"hsp": 0.2 * CLOUD}, {}, "size and shape"),
        ({name: 1e3 * np.array(point) for name, point in RING.items()}, {}, "size and shape"),
    ],
)
def test_with_no_head_to_fit_there_are_no_coordinates(track, points, options, reason):
    absent = located(track, digitised(**points) if points else None, **options)
    assert reason in absent.anatomy["absent"]
    assert absent.sources()[MNI].isna().all(axis=None)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("kinds", "median", "worst"), [((1, 3, 4), 14, 26), ((1, 4), 14, 26), ((1, 3), 14, 26), ((1,), 24, 42)]
)
def test_the_template_is_as_near_to_a_real_mri_as_the_docs_say(track, data_dir, kinds, median, worst):
    """The kinds of digitised point are 1 for a fiducial, 3 for an electrode and 4 for the head shape."""
    info = mne.io.read_info(data_dir / "neuromag" / "left_auditory-ave.fif", verbose="error")
    trans, subjects_dir = data_dir / "neuromag" / "audvis-trans.fif", data_dir / "subjects"
    exact = located(track, info, trans=trans, subject="sample", subjects_dir=subjects_dir)
    assert_allclose(mni(exact, XFIT), [[57, -19, 12]], atol=1.5)
    assert label_columns(exact.anatomy, XFIT, np.zeros((1, 3, 3)))["label"] == ["right superior temporal"]
    image = nibabel.load(subjects_dir / "sample" / "mri" / "aseg.mgz")
    cortex = apply_trans(image.header.get_vox2ras_tkr(), np.argwhere(np.isin(image.get_fdata(), [3, 42])))
    cortex = apply_trans(np.linalg.inv(exact.anatomy["head_to_mri"]), cortex / 1e3)
    info = mne.pick_info(info, mne.pick_types(info, meg=True))
    info["dig"][:] = [point for point in info["dig"] if point["kind"] in kinds]
    errors = np.linalg.norm(mni(located(track, info), cortex) - mni(exact, cortex), axis=1)
    assert np.median(errors) < median
    assert errors.max() < worst


def test_a_scaled_surrogate_is_approximate(track, someone, tmp_path):
    (tmp_path / "someone" / "MRI scaling parameters.cfg").write_text("[MRI Scaling]\nscale = 0.85\n")
    assert located(track, **someone).sources().mni_approximate.all()


@pytest.mark.parametrize("size", [0.9, 1.1])
def test_an_mri_of_another_size_than_the_digitised_head(track, data_dir, size):
    info = mne.io.read_info(data_dir / "neuromag" / "left_auditory-ave.fif", verbose="error")
    for point in info["dig"]:
        point["r"] = size * point["r"]
    options = {"trans": data_dir / "neuromag" / "audvis-trans.fif", "subjects_dir": data_dir / "subjects"}
    with pytest.warns(RuntimeWarning, match="from this MRI's scalp"):
        assert located(track, info, subject="sample", **options).anatomy["approximate"]
