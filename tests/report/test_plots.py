from dataclasses import replace

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from matplotlib.collections import EllipseCollection, LineCollection, PathCollection, PolyCollection
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from PIL import Image

import megjax
from megjax import InputError
from megjax.feedback.problems import Remarks
from megjax.report import glass_brain
from megjax.report.shares import plot_shares
from megjax.report.signals import plot_source_maps
from megjax.report.waveforms import plot_waveforms
from megjax.results.unmixing import unmix
from tests.made_up import (
    LEFT,
    RIGHT,
    Burst,
    as_format_1,
    cap,
    helmet,
    made_up_track,
    made_up_trans,
    write_subject,
)

NEED_MORE = {"plot_tracks_on_mri", "plot_cortex", "plot_peaks"}  # an MRI, MNI coordinates or a lead field
PLOTS = [name for name in megjax.__all__ if name.startswith("plot_") and name not in NEED_MORE]


@pytest.fixture(scope="module")
def track():
    return made_up_track()


def drawn(axes, kind):
    return [collection for collection in axes.collections if type(collection) is kind]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize(
    "contents",
    [
        {"bursts": []},
        {"bursts": [], "n_dipoles": 1, "n_samples": 2, "missing": [0, 1]},
        {"bursts": [LEFT._replace(first=0, last=0)], "n_samples": 1},
    ],
    ids=["no dipole", "all missing", "one sample"],
)
def test_each_plot_draws_a_bare_result_without_pyplot(name, contents):
    before = plt.get_fignums()
    figure = getattr(megjax, name)(made_up_track(**contents, info=helmet("ctf151")))
    figure.set_dpi(30)
    figure.canvas.draw()
    assert np.ptp(figure.canvas.buffer_rgba()) > 100
    assert plt.get_fignums() == before


def test_the_cortex_is_drawn_with_no_source_and_says_what_a_bare_result_lacks():
    anatomy = {"head_to_mni": np.eye(4).tolist(), "approximate": False, "from": "a test"}
    assert not megjax.plot_cortex(made_up_track([], anatomy=anatomy)).legends
    for plot, lack in (megjax.plot_cortex, "no MNI coordinates"), (megjax.plot_peaks, "no lead field"):
        with pytest.raises(megjax.InputError, match=lack):
            plot(made_up_track())


@pytest.mark.parametrize("n_dipoles", ["auto", 2])
def test_tracks_show_only_what_is_on_and_localised_in_mm(n_dipoles):
    track = made_up_track(n_dipoles=n_dipoles)
    expected = 1e3 * np.concatenate([track.pos[30:71, 0], track.pos[50:91, 1]])
    for axes, plane in zip(track.plot().axes, [[0, 1], [0, 2], [1, 2]], strict=False):
        (dots,) = drawn(axes, PathCollection)
        assert sorted(dots.get_offsets().tolist()) == sorted(expected[:, plane].tolist())


def test_a_region_is_the_shadow_of_the_95_percent_ellipsoid(track):
    turn = mne.transforms.rotation(z=np.radians(30))[:3, :3]
    axes = megjax.plot_tracks(replace(track, pos_cov=turn @ track.pos_cov @ turn.T), source=2).axes[0]
    peak = drawn(axes, EllipseCollection)[-1]
    assert_allclose(peak.get_offsets(), [[45, -20]])
    assert_allclose([peak.get_widths()[0], peak.get_heights()[0]], 2 * np.sqrt(7.815) * np.array([1, 2]))
    assert peak.get_angles()[0] % 180 == pytest.approx(30)
    assert 20 < axes.get_xlim()[0] < 45 < axes.get_xlim()[1] < 70


def test_time_courses_have_95_percent_bands_and_no_line_across_a_jump():
    track = made_up_track([LEFT, RIGHT._replace(column=0, first=71, last=91)], n_dipoles=1)
    moment_axes, x_axes, *_ = track.plot_time_courses().axes
    assert moment_axes.lines[0].get_ydata().max() == pytest.approx(30)
    times, x = x_axes.lines[0].get_data()
    assert_allclose(times[np.isfinite(x)], np.arange(10, 72))
    assert np.nanmax(np.abs(np.diff(x))) == 0
    corners = drawn(x_axes, PolyCollection)[0].get_paths()[0].vertices
    assert_allclose(corners[np.isclose(corners[:, 0], 30), 1], [-51.96, -48.04])


def test_activity_shows_the_probabilities(track):
    on_axes, count_axes, _ = megjax.plot_activity(track).axes
    assert_allclose([line.get_ydata() for line in on_axes.lines[:-1]], track.p_active[:, :2].T)
    assert_allclose(count_axes.images[0].get_array(), track.p_count.T)


def test_health_shows_the_effective_sample_size_and_the_radius(track):
    ess_axes, group_axes, radius_axes = megjax.plot_health(
        replace(track, disagreement=track.disagreement + 0.3)
    ).axes
    assert_allclose(ess_axes.lines[0].get_ydata(), track.ess)
    assert np.nanmax(group_axes.lines[0].get_ydata()) == 0.3
    assert np.nanmin(radius_axes.lines[0].get_ydata()) == pytest.approx(track.sources().radius_mm[1])


def test_butterflies_are_in_femtotesla(track):
    rows = np.reshape(megjax.plot_signals(track).axes, (2, 3))
    for row, kind, scale in zip(rows, ["mag", "grad"], [1e15, 1e13], strict=True):
        picks = mne.pick_types(track.info, meg=kind)
        for axes, signal in zip(
            row, [track.measured, track.explained, track.measured - track.explained], strict=True
        ):
            lines = np.array(drawn(axes, LineCollection)[0].get_segments())
            assert_allclose(lines[..., 1], scale * signal[picks], atol=1e-9)


def test_one_noisy_channel_does_not_set_the_scale(track):
    measured = track.measured.copy()
    measured[mne.pick_types(track.info, meg="grad")[7]] *= 200
    noisy = replace(track, measured=measured)
    *_, residual = megjax.plot_signals(noisy).axes
    assert residual.get_title("right") == "1 very noisy channel not drawn"
    assert residual.get_ylim()[1] < 1.2e13 * track.measured.max()
    assert megjax.plot_field_maps(noisy).axes[-1].get_ylim()[1] < 1e13 * track.measured.max()


def test_the_strongest_source_is_firm_and_the_one_that_the_sensors_see_best(tmp_path):
    deep = RIGHT._replace(pos=(0.005, 0, 0.045), moment=(0, 90e-9, 0))
    track = made_up_track([LEFT, deep])
    assert megjax.plot_cloud(track).get_suptitle() == "50 ms"
    assert megjax.plot_cloud(replace(track, power=track.power * [1, 0.01, 1])).get_suptitle() == "30 ms"
    assert megjax.plot_cloud(made_up_track([LEFT, deep._replace(firm=False)])).get_suptitle() == "30 ms"
    assert megjax.plot_cloud(as_format_1(track, tmp_path / "old.h5")).get_suptitle() == "30 ms"


def test_what_is_not_firm_is_set_apart():
    track = made_up_track([LEFT, RIGHT._replace(firm=False)])
    assert {"S1", "(S2)"} <= {text.get_text() for text in track.plot().axes[0].texts}
    lines = track.plot_time_courses().axes[0].lines
    peaks = {
        line.get_linestyle(): np.nanmax(line.get_ydata())
        for line in lines
        if np.isfinite(line.get_ydata()).any()
    }
    assert peaks == pytest.approx({"-": 30, ":": 20})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("meg", [False, True])
def test_potentials_are_in_microvolts_and_positive_ahead_of_a_current(meg):
    track = made_up_track([FORWARDS], info=cap(meg))
    assert meg or track.info["dev_head_t"] is None
    picks = mne.pick_types(track.info, eeg=True)
    measured = megjax.plot_signals(track).axes[-3]
    lines = np.array(drawn(measured, LineCollection)[0].get_segments())
    assert measured.get_ylabel() == "Potential (µV)\n32 channels"
    assert_allclose(lines[..., 1], 1e6 * (track.measured[picks] - track.measured[picks].mean(axis=0)))
    explained = megjax.plot_field_maps(track).axes[7 if meg else 1]
    assert_allclose(extreme(explained, -1), [0, 0.35], atol=0.2)
    assert_allclose(extreme(explained, 0), [0, -0.35], atol=0.2)


def test_waveforms_are_drawn_signed_with_their_noise():
    track = made_up_track([LEFT._replace(drift=(0, 0, 0)), RIGHT])
    flipped = replace(track, measured=-track.measured)
    for axes, burst in zip(
        plot_waveforms(flipped, unmix(track, track.info, Remarks())).axes, (LEFT, RIGHT), strict=True
    ):
        times, waveform = axes.lines[0].get_data()
        truth = -1e9 * np.linalg.norm(track.moment[:, burst.column], axis=1)
        corners = axes.collections[0].get_paths()[0].vertices
        margin = np.ptp(corners[np.isclose(corners[:, 0], times[5]), 1]) / 2
        assert np.std(waveform - truth) == pytest.approx(margin / 1.96, rel=0.2)
        assert np.isfinite(axes.lines[1].get_ydata()).sum() == 41


def test_the_shares_are_stacked_where_they_happen():
    unexplained = np.repeat([0, 100, 0], [10, 10, 80])
    (axes,) = plot_shares(made_up_track([LEFT, RIGHT._replace(firm=False)], unexplained=unexplained)).axes
    firm, other, rest = (part.get_paths()[0] for part in axes.collections)
    for point, expected in (
        ((-5, 5), [0, 0, 1]),
        ((25, 5), [1, 0, 0]),
        ((55, 5), [0, 1, 0]),
        ((5, 5), [0, 0, 0]),
    ):
        assert [part.contains_point(point) for part in (firm, other, rest)] == expected


def test_the_glass_brain_has_firm_sources_on_their_own_side_in_mni_space():
    to_mni = mne.transforms.translation(0, -0.03, -0.04) @ mne.transforms.scaling(1.1, 1.1, 1.1)
    bursts = [LEFT, RIGHT, Burst(2, 5, 20, (0, 0, 0.08), firm=False)]
    figure = glass_brain.plot_glass_brain(made_up_track(bursts, anatomy={"head_to_mni": to_mni.tolist()}))
    left, above, _, right = (drawn(axes, EllipseCollection) for axes in figure.axes)
    assert_allclose(above[0].get_offsets(), [[-55, -30], [49.5, -52]], atol=1e-9)
    assert_allclose([side.get_offsets() for side in (*left, *right)], [[[-30, 26]], [[-52, 37]]])
    assert above[0].get_widths()[0] == pytest.approx(2 * 1.1 * np.sqrt(7.815))
    assert [axes.xaxis_inverted() for axes in figure.axes] == [True, False, False, False]


@pytest.mark.parametrize("along", "xyz")
def test_the_outlines_are_those_that_nilearn_draws(along, monkeypatch):
    ours, theirs = Figure().subplots(2)
    glass_brain.draw_outlines(ours, along)
    monkeypatch.setitem(glass_brain.DRAWINGS, along, ("moved", None, None))
    glass_brain.draw_outlines(theirs, along)
    expected = [
        (patch.get_transform() - theirs.transData).transform(patch.get_path().vertices)
        for patch in theirs.patches
    ]
    assert_allclose(
        np.concatenate([path.vertices for path in ours.collections[0].get_paths()]),
        np.concatenate(expected),
        atol=1e-6,
    )


def only(kind):
    return mne.pick_info(helmet(), mne.pick_types(helmet(), meg=kind))


def triaxial():
    """Three sensors at each place, of which the radial one is last, and faces inwards at every other."""
    radial = only("mag")
    info = mne.create_info(3 * len(radial["chs"]), 1000.0, "mag")
    info["dev_head_t"] = radial["dev_head_t"]
    for i, channel in enumerate(info["chs"]):
        place, *axes = radial["chs"][i // 3]["loc"].reshape(4, 3)
        channel["loc"] = np.concatenate([place, *(-1) ** (i // 3) * np.roll(axes, 2 - i % 3, axis=0)])
    return info


def extreme(axes, which):
    """The middle of the lowest (0) or highest (-1) band of a map."""
    (bands,) = [collection for collection in axes.collections if isinstance(collection, ContourSet)]
    return [path for path in bands.get_paths() if len(path.vertices)][which].vertices.mean(axis=0)


FORWARDS = Burst(0, 30, 70, (0, 0, 0.1), moment=(0, 50e-9, 0))


@pytest.mark.parametrize("make_info", [lambda: only("mag"), lambda: helmet("ctf275"), triaxial])
def test_a_field_map_obeys_the_right_hand_rule(make_info):
    """Over a current that flows to the nose, the field leaves on the left and enters on the right."""
    measured = megjax.plot_field_maps(made_up_track([FORWARDS], info=make_info())).axes[0]
    assert measured.get_title() == "Measured, 30 ms"
    assert_allclose(extreme(measured, -1), [-0.25, 0], atol=0.15)
    assert_allclose(extreme(measured, 0), [0.25, 0], atol=0.15)


def test_planar_gradiometers_peak_over_the_source():
    figure = megjax.plot_field_maps(made_up_track([FORWARDS], info=only("grad")), time=0.025)
    assert figure.axes[1].get_title() == "Explained, 25 ms"
    assert_allclose(extreme(figure.axes[1], -1), [0, 0], atol=0.15)


def test_each_firm_source_is_mapped_alone_at_its_own_peak():
    other = RIGHT._replace(pos=(0.06, 0, 0.06), moment=(0, -2e-7, 0), first=40, last=80)
    axes = plot_source_maps(made_up_track([FORWARDS, other])).axes
    assert [axes[i].get_title() for i in (0, 4)] == [
        "Measured at S1's peak, 30 ms",
        "Measured at S2's peak, 40 ms",
    ]
    assert_allclose(extreme(axes[1], -1), [-0.25, 0], atol=0.15)
    assert extreme(axes[5], -1)[0] > 0.5


def test_a_kit_helmet_is_mapped(data_dir):
    info = mne.io.read_raw_kit(data_dir / "kit" / "motor.con", verbose="error").pick("mag").info
    info["dev_head_t"] = helmet()["dev_head_t"]
    measured = megjax.plot_field_maps(made_up_track([FORWARDS], info=info)).axes[0]
    assert extreme(measured, -1)[0] < 0 < extreme(measured, 0)[0]


def test_the_cloud_holds_the_draws_of_dipoles_that_are_on(track):
    stray = track.draws.copy()
    stray[40, :5, 1] = RIGHT.pos
    left, right = megjax.plot_cloud(replace(track, draws=stray), time=0.02).axes[0].lines
    draws = track.draws[40, :, 0]
    assert_allclose(left.get_xydata(), 1e3 * draws[np.isfinite(draws[:, 0]), :2])
    assert len(right.get_xydata()) == 0


def test_a_time_or_source_that_is_not_there_is_refused(track):
    for plot in megjax.plot_cloud, megjax.plot_field_maps:
        with pytest.raises(InputError, match=r"-0\.02 to 0\.079 s"):
            plot(track, time=30)
    with pytest.raises(InputError, match="source 3"):
        megjax.plot_tracks(track, source=3)


def test_the_animation_follows_the_dipoles(track, tmp_path, monkeypatch):
    monkeypatch.setattr("megjax.report.cloud.MOST_FRAMES", 12)
    megjax.save_animation(track, tmp_path / "cloud.gif")

    def blue_pixels(frame):
        gif.seek(frame)
        red, _, blue = np.asarray(gif.convert("RGB"), int)[:-40].T
        return (blue - red > 60).sum()

    with Image.open(tmp_path / "cloud.gif") as gif:
        assert gif.n_frames == 12
        assert [blue_pixels(frame) > 0 for frame in (1, 6, 9)] == [False, True, False]
    with pytest.raises(FileExistsError):
        megjax.save_animation(track, tmp_path / "cloud.gif")
    with pytest.raises(InputError, match="gif"):
        megjax.save_animation(track, tmp_path / "cloud.mp4")


def test_a_source_is_drawn_on_its_place_in_the_mri(tmp_path):
    track, trans = made_up_track([RIGHT]), made_up_trans()
    write_subject(tmp_path, 1e3 * mne.transforms.apply_trans(trans, RIGHT.pos))
    for axes in megjax.plot_tracks_on_mri(track, trans, "someone", tmp_path).axes[:3]:
        (image,) = axes.images
        picture, (left, right, bottom, top) = image.get_array(), image.get_extent()
        up, across = (np.array(np.unravel_index(picture.argmax(), picture.shape)) + 0.5) / len(picture)
        brightest = left + across * (right - left), bottom + up * (top - bottom)
        assert picture.max() > 200
        assert_allclose(drawn(axes, PathCollection)[0].get_offsets()[0], brightest, atol=3)
    with pytest.raises(FileNotFoundError, match="Check subject"):
        megjax.plot_tracks_on_mri(track, trans, "nobody", tmp_path)
