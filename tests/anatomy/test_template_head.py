"""The template as the electrodes' head model: how it is chosen and placed."""

import mne
import numpy as np
import pytest
from mne.transforms import apply_trans

from megjax.anatomy import fsaverage
from megjax.anatomy.layouts import TEN_FIVE, layout
from megjax.anatomy.template import fit_template
from megjax.feedback.problems import Remarks
from megjax.files.positions import standard_montage
from megjax.recordings.head.simulation import canonical_helmet
from megjax.tracking.options.arguments import Options
from tests.electrodes import cap

NAMES = standard_montage("biosemi64").ch_names
STANDARD = np.array([layout(TEN_FIVE)[name.lower()] for name in NAMES])
PLACES = np.array([[-0.047, 0.01, 0.051], [0.03, -0.05, 0.06], [0, 0.07, 0.08]])  # in fsaverage's head frame


def info_of(places, names=NAMES, fiducials=None):
    points = {} if fiducials is None else dict(zip(("lpa", "nasion", "rpa"), fiducials, strict=True))
    montage = mne.channels.make_dig_montage(
        dict(zip(names, places, strict=True)), **points, coord_frame="head"
    )
    return mne.create_info(list(names), 100.0, "eeg").set_montage(montage, verbose="error")


def head_of(info, **options):
    return Options(**options).sensing(info, "It", Remarks()).head


@pytest.mark.filterwarnings("error")
def test_electrodes_get_the_template_unless_the_sphere_is_asked_for():
    kinds = [head_of(cap(), bem=bem).description["kind"] for bem in (None, "fsaverage", "sphere")]
    assert kinds == ["template", "template", "sphere"]
    assert head_of(cap()).description["conductivities"] == [0.3, 0.006, 0.3]


def test_coils_keep_their_sphere_beside_it_and_alone_may_ask_for_its_skull():
    info = cap(with_meg=True)
    both, sphere = (head_of(info, ch_type="all", bem=bem) for bem in (None, "sphere"))
    assert both.placement and not both.coils_have_bem
    np.testing.assert_array_equal(both.origin, sphere.origin)
    points = dict(zip(("lpa", "nasion", "rpa"), 0.9 * fsaverage.scalp().fiducials, strict=True))
    info = canonical_helmet().set_montage(mne.channels.make_dig_montage(**points, coord_frame="head"))
    assert head_of(info, bem="fsaverage").coils_have_bem


@pytest.mark.parametrize("size", [1, 0.8, 0.62])
@pytest.mark.parametrize(("has_fiducials", "has_names"), [(True, False), (False, True), (False, False)])
def test_a_head_of_any_size_is_placed_with_or_without_fiducials(size, has_fiducials, has_names):
    """Without them MNE makes some up, and the frame's origin may be anywhere."""
    shift = np.array([0, -0.01, -0.04]) * size * (not has_fiducials)
    names = NAMES if has_names else [f"lead {number}" for number in range(64)]
    fiducials = size * fsaverage.scalp().fiducials if has_fiducials else None
    placement = fit_template(info_of(size * STANDARD + shift, names, fiducials))
    errors = apply_trans(placement.to_template, size * PLACES + shift) - PLACES
    # The standard cap is Colin27's, whose scalp lies up to 4 mm from fsaverage's.
    assert np.linalg.norm(errors, axis=1).max() < 0.005


@pytest.mark.parametrize(
    ("montage", "has_names", "median", "worst"),
    [("biosemi64", True, 3, 12), ("spherical_1005", True, 3, 12), ("biosemi64", False, 8, 22)],
)
def test_an_ideal_caps_electrodes_go_to_their_standard_places(montage, has_names, median, worst):
    places = mne.channels.transform_to_head(standard_montage(montage)).get_positions()["ch_pos"]
    names = NAMES if has_names else [f"lead {number}" for number in range(64)]
    placement = fit_template(info_of([places[name] for name in NAMES], names))
    errors = 1e3 * np.linalg.norm(apply_trans(placement.to_template, placement.electrodes) - STANDARD, axis=1)
    assert np.median(errors) < median
    assert errors.max() < worst
    given = np.array([places[name] for name in NAMES])
    assert np.median(np.linalg.norm(placement.electrodes - given, axis=1)) < 0.007 or montage != "biosemi64"


def test_where_it_cannot_be_placed_the_sphere_serves_and_a_warning_says_why():
    tiny = info_of(0.47 * STANDARD * [1.2, 1, 1.1], [f"lead {number}" for number in range(64)])
    with pytest.warns(RuntimeWarning, match="sphere, since the template head cannot be placed: .* size"):
        assert head_of(tiny).is_sphere
