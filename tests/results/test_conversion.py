from dataclasses import replace

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from megjax import InputError
from tests.made_up import LEFT, ORIGIN, RIGHT, Burst, helmet, made_up_track, made_up_trans, write_subject


@pytest.fixture(scope="module")
def track():
    return made_up_track(missing=[33])


def test_the_table_says_when_where_how_strong_and_how_sure(track):
    table = track.sources()
    assert list(table.index) == [1, 2]
    assert list(table.dipole) == [1, 2]
    assert_allclose(table[["start_ms", "peak_ms", "end_ms"]], [[10, 30, 50], [30, 50, 70]])
    assert_allclose(table[["x_mm", "y_mm", "z_mm"]], 1e3 * np.array([LEFT.pos, RIGHT.pos]))
    assert_allclose(table.amplitude_nAm, [30, 20])
    assert_allclose(table.amplitude_sd_nAm, [2, np.hypot(0.6 * 2, 0.8 * 3)])
    assert_allclose(table.radius_mm, np.sqrt(7.815) * np.cbrt(1 * 2 * 3))
    assert list(table.motion) == ["moving", "still"]


@pytest.mark.parametrize(
    ("moving", "words"),
    [
        (2, "probably moving"),
        (-2, "probably still"),
        (0.5, "undecided"),
        (np.nan, "undecided"),
        (-np.inf, "still"),
    ],
)
def test_weak_evidence_of_motion_is_called_weak(track, moving, words):
    weighed = replace(track, log_odds_moving=np.full((100, 3), moving))
    assert weighed.sources().motion[1] == words


def test_two_sources_in_turn_are_two_rows_with_verdicts_of_their_own():
    later = RIGHT._replace(column=0, first=71, last=91, firm=False)
    table = made_up_track([LEFT, later]).sources()
    assert list(table.dipole) == [1, 1]
    assert_allclose(table.x_mm, [-50, 45])
    assert_allclose(table[["start_ms", "end_ms"]], [[10, 50], [51, 71]])
    assert (list(table.firm), list(table.motion)) == ([True, False], ["moving", "still"])
    assert list(table.log_odds) == [80, 4]


def test_a_source_that_fires_twice_in_two_columns_is_one_row_judged_at_its_peak():
    first = LEFT._replace(identity=7, firm=False)
    again = LEFT._replace(identity=7, column=2, first=80, last=94, moment=(0, 5e-8, 0), log_odds_moving=-2)
    (row,) = made_up_track([first, again]).sources().itertuples()
    assert (row.dipole, row.firm, row.motion, row.share_percent) == (3, True, "probably still", 100)
    assert_allclose([row.start_ms, row.peak_ms, row.end_ms, row.amplitude_nAm], [10, 67, 74, 50])


def test_the_table_has_the_orientation_and_the_volume_with_and_without_the_heads_error(track):
    table = replace(track, head_error=np.full((100, 3), 0.75e-6)).sources()
    assert_allclose(table[["ori_x", "ori_y", "ori_z"]], [[0, 1, 0], [0, -0.6, -0.8]], atol=1e-12)
    ball = 4 / 3 * np.pi * 7.815**1.5
    assert_allclose(table.volume_mm3, ball * 1 * 2 * 3)
    assert_allclose(table.volume_without_head_error_mm3, ball * np.sqrt(0.25 * 3.25 * 8.25))
    assert (
        replace(track, head_error=np.full((100, 3), 5e-6))
        .sources()
        .volume_without_head_error_mm3.isna()
        .all()
    )


def test_the_local_fit_is_of_the_sensors_on_the_sources_own_side(track):
    is_left = np.array([channel["loc"][0] < 0.02 for channel in track.info["chs"]])[:, None]
    far_apart = made_up_track([LEFT._replace(pos=(-0.07, 0, 0.04)), RIGHT._replace(pos=(0.07, 0, 0.04))])
    halved = replace(far_apart, explained=far_apart.measured * np.where(is_left, 0.5, 1))
    assert_allclose(halved.sources().local_gof_percent, [75, 100], atol=0.1)


def test_shares_are_of_all_the_signal_explained_or_not(track):
    # The half sines' mean square is half their peak's: 41 samples of 30 and of 20 nAm.
    left, right, unexplained = 41 * 30**2 / 2, 41 * 20**2 / 2, 5000
    table = replace(track, unexplained=np.full(100, unexplained / 100)).sources()
    assert_allclose(table.share_percent, 100 * np.array([left, right]) / (left + right + unexplained))


def test_a_wide_source_has_a_position_however_unlikely_it_is():
    track = made_up_track([Burst(0, 5, 5, ORIGIN, sd=(0.02, 0.02, 0.02), firm=False)])
    (row,) = replace(track, p_source=0.1 * track.p_source).sources().itertuples()
    assert_allclose([row.x_mm, row.y_mm, row.z_mm], 1e3 * ORIGIN)
    assert row.radius_mm == pytest.approx(20 * np.sqrt(7.815))


def test_a_given_dipole_with_nothing_to_place_is_no_source():
    assert made_up_track([], n_dipoles=1).sources().empty


def test_with_no_dipole_the_tables_keep_their_columns(track):
    empty = made_up_track([])
    assert empty.sources().empty
    assert list(empty.sources()) == list(track.sources())
    assert empty.to_dipoles() == []
    assert empty.to_data_frame().x_mm.isna().all()


def test_the_data_frame_has_a_row_for_each_sample_and_dipole(track):
    frame = track.to_data_frame()
    assert len(frame) == 300
    peak = frame[np.isclose(frame.time_ms, 50) & (frame.dipole == 2)].squeeze()
    names = ["x_mm", "z_mm", "y_sd_mm", "qy_nAm", "qz_nAm", "amplitude_nAm", "gof_percent"]
    assert_allclose(peak[names].astype(float), [45, 70, 2, -12, -16, 20, track.gof[70]])
    assert_array_equal(frame.x_mm.isna(), track.p_active.ravel() < 0.5)
    assert_allclose(frame.time_ms[frame.missing], 13)


def test_dipoles_hold_the_samples_that_are_on(track):
    left, right = track.to_dipoles()
    assert (left.name, right.name) == ("dipole 1", "dipole 2")
    assert_array_equal(right.times, track.times[50:91])
    assert_array_equal(right.pos, track.pos[50:91, 1])
    assert_allclose(right.ori * right.amplitude[:, None], track.moment[50:91, 1])
    assert np.isfinite(left.gof).all()


def test_confidence_limits_equal_those_of_fit_dipole():
    """Given the linearised covariance of a fit, the limits must be the ones that MNE reports for it."""
    info, sphere = helmet(), mne.make_sphere_model(ORIGIN, 0.09, verbose="error")
    info = mne.pick_info(info, mne.pick_types(info, meg="mag"))
    cov = mne.make_ad_hoc_cov(info, verbose="error")

    def lead_fields(points):
        nn = np.tile([0.0, 0, 1], (len(points), 1))
        src = mne.setup_volume_source_space(pos={"rr": points, "nn": nn}, verbose="error")
        forward = mne.make_forward_solution(info, None, src, sphere, verbose="error")
        return forward["sol"]["data"].reshape(-1, len(points), 3).astype(float).transpose(1, 0, 2)

    field = lead_fields(np.array([[-0.04, 0.02, 0.08]]))[0] @ [3e-8, 4e-8, 1e-8]
    evoked = mne.EvokedArray(field[:, None], info, verbose="error")
    fit, _ = mne.fit_dipole(evoked, cov, sphere, accuracy="accurate", verbose="error")
    moment, step = fit.amplitude[0] * fit.ori[0], 1e-4
    fields = lead_fields(fit.pos[0] + step * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)]))
    per_mm = 1e-3 * ((fields[1:4] - fields[4:]) @ moment).T / (2 * step)
    jacobian = np.hstack([per_mm, 1e-9 * fields[0]]) / np.sqrt(cov.data)[:, None]
    spread = np.linalg.pinv(jacobian.T @ jacobian, rtol=1e-9)[None, None]
    track = made_up_track(
        [],
        n_samples=1,
        n_dipoles=1,
        pos=fit.pos[None],
        moment=moment[None, None],
        pos_cov=1e-6 * spread[..., :3, :3],
        moment_cov=1e-18 * spread[..., 3:, 3:],
    )
    (ours,) = track.to_dipoles()
    assert set(ours.conf) == set(fit.conf)
    for name, limit in fit.conf.items():
        assert_allclose(ours.conf[name], limit, rtol=0.01, err_msg=name)


@pytest.mark.parametrize("pos", [ORIGIN, ORIGIN + np.array([0.03, 0, 0]), ORIGIN + np.array([0, 0.03, 0])])
@pytest.mark.parametrize("moment", [(0, 0, 0), (0, 1e-8, 0)])
def test_zero_and_radial_moments_still_have_three_axes(pos, moment):
    (dipole,) = made_up_track([Burst(0, 0, 0, pos, moment)], n_samples=1).to_dipoles()
    assert_allclose(np.linalg.norm(dipole.ori), 1)
    limits = np.sort([dipole.conf[name][0] for name in ("depth", "long", "trans")])
    assert_allclose(limits, 1.96 * np.array([0.001, 0.002, 0.003]))


@pytest.fixture(scope="module")
def subjects_dir(tmp_path_factory):
    folder = tmp_path_factory.mktemp("subjects")
    write_subject(folder, (0, 0, 0))
    return folder


def test_mri_and_mni_positions_equal_mnes(track, subjects_dir, tmp_path):
    trans, on = made_up_trans(), track.p_active >= 0.5
    mne.write_trans(tmp_path / "back-trans.fif", mne.transforms.invert_transform(trans))
    for given_as in trans, tmp_path / "back-trans.fif":
        mri, mni = track.to_mri(given_as), track.to_mni(given_as, "someone", subjects_dir)
        expected = mne.head_to_mri(track.pos[on], "someone", trans, subjects_dir, kind="mri")
        assert_allclose(1e3 * mri[on], expected, atol=1e-3)
        assert_allclose(mni[on], mne.head_to_mni(track.pos[on], "someone", trans, subjects_dir), atol=1e-3)
        assert np.isnan(mri[~on]).all()
        assert np.isnan(mni[~on]).all()


def test_a_wrong_transform_is_refused(track):
    with pytest.raises(InputError, match="between head and MRI"):
        track.to_mri(track.info["dev_head_t"])
    with pytest.raises(FileNotFoundError, match="-trans"):
        track.to_mri("nowhere-trans.fif")


def test_mne_plots_the_dipoles(subjects_dir):
    plt.switch_backend("agg")
    (dipole,) = made_up_track([LEFT], n_dipoles=1, missing=[3]).to_dipoles()
    (line,) = dipole.plot_amplitudes(show=False).axes[0].lines
    assert line.get_ydata().max() == pytest.approx(30)
    figure = dipole.plot_locations(made_up_trans(), "someone", subjects_dir, show=False)
    assert "0.030s" in figure.get_suptitle()
    plt.close("all")


@pytest.fixture(scope="module")
def grid():
    return mne.setup_volume_source_space(pos=8.0, sphere=(0, 0, 0, 0.1), sphere_units="m", verbose="error")


def test_the_source_estimate_counts_the_dipoles_where_they_are(track, grid):
    stc = track.to_stc(grid, made_up_trans())
    assert isinstance(stc, mne.VolSourceEstimate)
    assert_allclose(stc.times, track.draw_times, atol=1e-9)
    assert_allclose(stc.data.sum(axis=0)[[10, 40, 60]], [0, 1, 2], atol=0.1)
    points = grid[0]["rr"][stc.vertices[0]]
    centre = np.average(points, weights=stc.data[:, 40], axis=0)
    assert np.linalg.norm(centre - track.to_mri(made_up_trans())[40, 0]) < 0.004


def test_draws_outside_the_source_space_are_not_counted(track):
    small = mne.setup_volume_source_space(
        pos=8.0, sphere=(0, 0, -0.2, 0.03), sphere_units="m", verbose="error"
    )
    assert not track.to_stc(small, made_up_trans()).data.any()


def test_a_source_estimate_needs_a_volume_and_a_transform(track, grid):
    with pytest.raises(InputError, match="Give trans"):
        track.to_stc(grid)
    with pytest.raises(InputError, match="volume source space"):
        track.to_stc("src.fif")
