"""Sources that the user names."""

import mne
import numpy as np
import pytest

import megjax
from megjax import InputError, Source
from megjax.files.labels import label_points
from tests.simulated import FEW, LEFT, ORIGIN, RIGHT, SPHERE, evoked_of, moments_at

TWIN, BACK = LEFT * [-1, 1, 1], ORIGIN + np.array([0.005, -0.055, 0.025])
PLACE = ["x_mm", "y_mm", "z_mm"]
IDENTITY = mne.Transform("head", "mri")


@pytest.fixture(scope="module")
def simulation():
    """A mirrored pair, and later a third source."""
    positions, bump = np.tile([LEFT, TWIN, BACK], (120, 1, 1)), np.r_[np.hanning(60), np.zeros(60)]
    return evoked_of(positions, moments_at(positions, 1e-9 * np.c_[30 * bump, -20 * bump, 25 * bump[::-1]]))


def tracked(simulation, sources, **options):
    return megjax.track_dipoles(*simulation, SPHERE, sources=sources, **FEW | options)


def errors_mm(table, places):
    return np.linalg.norm(table[PLACE].to_numpy(float) - 1e3 * np.array(places), axis=1)


@pytest.fixture(scope="module")
def with_others(simulation):
    return tracked(simulation, Source(mirrored=True, name="A1"))


def test_a_pair_gets_two_rows_and_others_are_found_beside_it(with_others):
    table = with_others.sources().query("firm").sort_values("x_mm")
    assert list(table["name"])[::2] == ["A1 left", "A1 right"]
    assert errors_mm(table, [LEFT, BACK, TWIN]).max() < 3


def test_the_evidence_tells_two_models_apart_and_a_row_can_be_handed_on(simulation, with_others):
    rows = with_others.sources().query("firm").sort_values("x_mm")
    whole, part = (tracked(simulation, given, others=False) for given in (rows, [rows.iloc[0], rows.iloc[2]]))
    assert errors_mm(whole.sources().sort_values("x_mm"), [LEFT, BACK, TWIN]).max() < 3
    assert len(part.sources()) == 2
    assert whole.log_evidence > part.log_evidence + 20


def test_a_named_source_may_rotate():
    """With one orientation it could explain only one of the two bumps, or would stray to mimic both."""
    positions, bump = np.tile(LEFT, (120, 1, 1)), np.r_[np.hanning(60), np.zeros(60)]
    first = moments_at(LEFT, 30e-9)
    second = np.cross(first, (LEFT - ORIGIN) / np.linalg.norm(LEFT - ORIGIN))
    turning = evoked_of(positions, (np.outer(bump, first) + np.outer(bump[::-1], second))[:, None])
    fixed = evoked_of(positions, np.outer(bump + bump[::-1], first)[:, None])
    track, other = (tracked(each, Source(name="a"), others=False) for each in (turning, fixed))
    assert errors_mm(track.sources(), [LEFT]).max() < 2
    assert track.log_evidence > 0.8 * other.log_evidence


def test_a_label_an_orientation_and_a_source_that_is_not_there(simulation):
    patch = mne.Label(np.arange(3), BACK + 0.003 * np.eye(3), hemi="rh", name="V1")
    along, absent = moments_at(LEFT, 1.0), Source(RIGHT - [0.02, -0.06, 0], 0.005, name="absent")
    track = tracked(
        simulation,
        # Were the twin free, it could bring a second source to A1's place as its mirror image.
        [Source(label=patch, name="V1"), Source(LEFT, orientation=along, name="A1"), Source(TWIN), absent],
        trans=IDENTITY,
    )
    table = track.sources().set_index("name")
    assert errors_mm(table.loc[["V1", "A1"]], [BACK, LEFT]).max() < 3
    assert abs(table.loc["A1", ["ori_x", "ori_y", "ori_z"]].to_numpy(float) @ along) > 0.99
    assert table.loc["absent", "probability"] < 0.2
    assert track.probability(label=patch, trans=IDENTITY) > 0.95
    assert len(track.waveforms(simulation[0], sources="all").ch_names) == len(table)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Source((45, 10, 50)), "outside the head"),
        (lambda: Source(radius=0.01), "needs its center"),
        (lambda: [Source(name="a"), Source(name="a")], "Two sources have the name"),
        (lambda: 5 * [Source(mirrored=True)], "at most 8"),
        (lambda: Source(label=mne.Label([0], BACK[None], hemi="rh")), "transform"),
        (lambda: [(0, 0, 0.05)], "megjax.Source"),
    ],
)
def test_a_bad_source_is_refused(simulation, make, message):
    with pytest.raises(InputError, match=message):
        tracked(simulation, make())


def test_a_label_of_an_inflated_surface_takes_its_positions_from_the_white_one(tmp_path):
    for folder in ("label", "surf"):
        (tmp_path / folder).mkdir()
    path = tmp_path / "label" / "A1-lh.label"
    mne.Label([1], [[-0.02, 0, -0.01]], hemi="lh", comment="Label from mne_analyze").save(path)
    with pytest.raises(InputError, match="inflated"):
        label_points(path, IDENTITY)
    mne.write_surface(tmp_path / "surf" / "lh.white", -50 * np.eye(3), np.array([[0, 1, 2]]))
    np.testing.assert_allclose(label_points(path, IDENTITY), [[0, -0.05, 0]])
