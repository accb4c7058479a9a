"""A user's forward solution, against MNE's field of the BEM that it came from."""

from copy import deepcopy
from functools import cache

import jax
import mne
import numpy as np
import pytest

import megjax
from megjax.feedback.problems import InputError, Remarks
from megjax.forward.ball import even_directions
from megjax.forward.table import interpolate
from megjax.recordings.head.lead_field import tabulate
from megjax.recordings.head.sensing import check_sensing
from megjax.recordings.head.simulation import mne_lead_field
from tests.electrodes import LAYERS, bem, cap
from tests.simulated import ORIGIN

OVAL = (0.9, 1.1, 1.0)
HALF_TURN = mne.Transform("head", "mri", mne.transforms.rotation(z=np.pi))  # the oval is its own image
INFO = mne.pick_info(cap(True, OVAL), [*range(0, 306, 17), *range(306, 370, 2)])
MEG, EEG = np.s_[..., :18], np.s_[..., 18:]
look_up = jax.jit(jax.vmap(lambda table, point: interpolate(table, 1e3 * point)[0], (None, 0)))


def folded_sheet(n):
    """Points and normals of a cortex whose folds are 20 mm apart and 16 mm deep, in the head's upper half."""

    def height(points):
        radii = np.linalg.norm(points, axis=1)
        return radii - 0.05 - 0.0027 * np.sin(16 * points / radii[:, None]).sum(axis=1)

    directions = even_directions(2 * n)[:n]
    points = directions * (1 - height(directions))[:, None]
    normals = np.column_stack([height(points + step) - height(points - step) for step in 1e-6 * np.eye(3)])
    return ORIGIN + points, normals / np.linalg.norm(normals, axis=1, keepdims=True)


@cache
def solution(kind="grid"):
    with mne.use_log_level("error"):
        if kind == "grid":
            source = mne.setup_volume_source_space(pos=8.0, sphere=(*ORIGIN, 0.06), mindist=0.0)
        else:
            source = mne.setup_volume_source_space(
                pos=dict(zip(("rr", "nn"), folded_sheet(1200), strict=True))
            )
        forward = mne.make_forward_solution(INFO, HALF_TURN, source, bem(squash=OVAL))
        return mne.convert_forward_solution(forward, surf_ori=kind != "grid", force_fixed=kind == "fixed")


def sensing(info=INFO, forward=None, head=None, **options):
    forward = solution() if forward is None else forward
    return check_sensing(
        info, "It", None, head, None, Remarks(), forward=forward, **{"ch_type": "all"} | options
    )


def errors(found, exact):
    return np.linalg.norm((found - exact).reshape(len(exact), -1), axis=1) / np.linalg.norm(
        exact.reshape(len(exact), -1), axis=1
    )


@pytest.mark.parametrize(("kind", "limit"), [("grid", 0.01), ("free", 0.01), ("fixed", 0.03)])
def test_the_table_is_the_bems_field_between_the_points(kind, limit):
    found = sensing(forward=solution(kind))
    lead, points = tabulate(found.info, found.head), solution(kind)["source_rr"]
    assert (found.head.depth(points) > 0).all()
    assert (found.head.depth(ORIGIN + 0.074 * even_directions(100) * OVAL) < 0).mean() > 0.95
    # Within a mesh edge of the skull MNE's own field is rough, so it cannot serve as the truth there.
    deep = np.flatnonzero(np.linalg.norm((points - ORIGIN) / OVAL, axis=1) < 0.074 - 0.02)[::3]
    points = points[deep] + np.random.default_rng(0).uniform(-0.003, 0.003, (len(deep), 3))
    own = np.asarray(look_up(lead.table, points))
    exact = mne_lead_field(INFO, bem(squash=OVAL), points, HALF_TURN, eeg=True)
    if kind == "fixed":
        own, exact = (
            np.einsum("ni,nic->nc", solution(kind)["source_nn"][deep], each) for each in (own, exact)
        )
    for part in (MEG, EEG):
        assert np.quantile(errors(own[part], exact[part]), 0.9) < limit
    assert lead.skull_slopes[EEG].any()


def test_a_smooth_field_is_told_out_to_the_last_points():
    with mne.use_log_level("error"):
        source = mne.setup_volume_source_space(pos=7.0, sphere=(*ORIGIN, 0.075), mindist=0.0, exclude=5.0)
        found = sensing(cap(), mne.make_forward_solution(cap(), None, source, LAYERS))
    points = ORIGIN + 0.072 * even_directions(200)[:100]
    own = np.asarray(look_up(tabulate(found.info, found.head).table, points))
    assert np.quantile(errors(own, mne_lead_field(cap(), LAYERS, points, eeg=True)), 0.9) < 0.02


def test_a_file_is_matched_by_name_and_gives_the_geometry_that_a_recording_lacks(tmp_path):
    mne.write_forward_solution(tmp_path / "x-fwd.fif", solution(), verbose="error")
    names = INFO.ch_names[:17:-1]
    info = mne.create_info([f"EEG {name.upper()}-REF" for name in names], 100.0, "eeg")
    head = sensing(info, tmp_path / "x-fwd.fif").head
    np.testing.assert_allclose(head.solution.gain[..., ::-1], sensing().head.solution.gain[EEG], rtol=1e-5)
    assert head.spacing_error == pytest.approx(0.008 / 12**0.5)
    assert head.description["kind"] == "forward solution"


def test_a_solution_for_the_electrodes_alone_chooses_them():
    found = sensing(forward=mne.pick_types_forward(solution(), meg=False, eeg=True), ch_type=None)
    assert found.names == INFO.ch_names[18:]


def test_a_solution_that_is_not_this_recordings():
    with pytest.warns(RuntimeWarning, match="solution lacks: Fp1"):
        assert (
            "Fp1" not in sensing(forward=mne.pick_channels_forward(solution(), exclude=["Fp1"])).info.ch_names
        )
    moved = INFO.copy()
    moved["dev_head_t"]["trans"][2, 3] += 0.008
    with pytest.warns(RuntimeWarning, match="MEG sensors about 8 mm from"):
        sensing(moved)
    scaled = deepcopy(solution())
    scaled["sol"]["data"][18:] *= 1e-3
    with pytest.warns(RuntimeWarning, match="eeg gain"):
        sensing(forward=scaled)
    scaled["source_rr"] *= 1e3
    with pytest.raises(InputError, match="unit is wrong"):
        sensing(forward=scaled)
    with pytest.raises(InputError, match="has 0 of the 18 channels"):
        sensing(forward=mne.pick_types_forward(solution(), meg=False, eeg=True), ch_type="meg")
    with pytest.raises(InputError, match="its own head model"):
        sensing(head=LAYERS)


@pytest.mark.parametrize(
    ("head", "radii", "conductivities"),
    [
        (lambda: LAYERS, [0.081, 0.0828, 0.0873, 0.09], [0.33, 1, 0.004, 0.33]),
        (bem, [0.074, 0.082, 0.09], [0.3, 0.006, 0.3]),
    ],
)
def test_other_heads_describe_themselves(head, radii, conductivities):
    found = check_sensing(cap(), "It", None, head(), HALF_TURN, Remarks()).head
    assert found.spacing_error == 0
    np.testing.assert_allclose(found.description["origin"], ORIGIN, atol=1e-6)
    np.testing.assert_allclose(found.description["radii"], radii, atol=1e-6)
    np.testing.assert_allclose(found.description["conductivities"], conductivities)


def test_a_source_between_the_points_is_tracked_as_in_the_bem():
    info, place = mne.pick_info(INFO, range(18, 50)), ORIGIN + np.array([-0.035, 0.012, 0.028])
    field = 4e-8 * mne_lead_field(info, bem(squash=OVAL), place[None], HALF_TURN, eeg=True)[0, 2]
    data = np.outer(field, np.r_[np.zeros(200), np.hanning(40)])
    data += np.random.default_rng(0).normal(0, 1e-7, data.shape)
    evoked = mne.EvokedArray(data, info, tmin=-0.2, verbose="error")
    own, exact = (
        megjax.track_dipoles(evoked, tmin=0, n_dipoles=1, method="map", **head).sources().iloc[0]
        for head in ({"forward": solution()}, {"bem": bem(squash=OVAL), "trans": HALF_TURN})
    )
    place_of = ["x_mm", "y_mm", "z_mm"]
    assert np.linalg.norm(own[place_of] - 1e3 * place) < 8  # the grid's spacing
    assert np.linalg.norm(own[place_of] - exact[place_of]) < 4
    assert own.amplitude_nAm == pytest.approx(exact.amplitude_nAm, rel=0.15)
