"""Each automatic step acts by default, and leaves the samples alone when it is switched off."""

import mne
import numpy as np
import pytest

import megjax
from megjax.feedback.steps import STEPS
from megjax.recordings.cleaning.outside import outside_families
from megjax.recordings.head.simulation import canonical_helmet, mne_lead_field
from megjax.recordings.preparation import prepare
from megjax.tracking.options.arguments import Options
from megjax.tracking.request import open_request
from tests.simulated import LEFT, NOISE, ORIGIN, SPHERE, moments_at, noise_cov

INFO = canonical_helmet()
SIZES = np.array([NOISE[kind] for kind in INFO.get_channel_types()])[:, None]
COV = noise_cov(INFO)
TIMES = np.arange(-200, 200) / 1000
PATTERN = SIZES * np.random.default_rng(1).standard_normal(SIZES.shape)


def noise(n=400, *trials):
    return SIZES * np.random.default_rng(0).standard_normal((*trials, len(SIZES), n))


def evoked(added):
    return mne.EvokedArray(noise() + added, INFO, TIMES[0], verbose="error")


def prepared(inst, skip=(), as_epochs=False, cov=COV):
    with mne.use_log_level("error"):
        options = Options(cov=cov, bem=SPHERE, skip=skip)
        opened = open_request(inst, options, as_epochs=as_epochs)
        found = prepare(
            opened.sensing,
            opened.recording,
            opened.window,
            "auto",
            None,
            opened.remarks,
            skip=options.skipped,
        )
    return found, " ".join(opened.remarks.notes + opened.remarks.warnings)


def outside(family):
    pattern = outside_families(INFO, ORIGIN)[family].patterns[1][:, None]
    return evoked(
        300 * pattern / np.linalg.norm(pattern / SIZES) * np.exp(-0.5 * ((TIMES - 0.1) / 0.02) ** 2)
    )


def drifting():
    return mne.io.RawArray(noise(5000) + PATTERN * np.linspace(-9, 9, 5000), INFO, verbose="error")


def loud_stretch():
    return mne.io.RawArray(noise(3000) * np.where(np.arange(3000) // 400 == 3, 20, 1), INFO, verbose="error")


CASES = {
    "bad_segments": (loud_stretch, "far louder"),
    "bad_channels": (lambda: evoked(30 * noise() * (np.arange(306) == 7)[:, None]), "far noisier"),
    "hum": (lambda: evoked(5 * PATTERN * np.sin(2 * np.pi * 50 * TIMES)), "50.0 Hz"),
    "drift": (drifting, "each channel's drift"),
    "stimulus_artefact": (lambda: evoked(50 * PATTERN * (np.abs(TIMES - 0.01) < 0.002)), "stimulus artefact"),
    "noise_outliers": (lambda: evoked(5 * PATTERN * (np.abs(TIMES + 0.1) < 0.02)), "out of the noise"),
    "blinks": (lambda: outside(0), "of the eyes"),
    "heartbeats": (lambda: outside(1), "of the heart"),
    "offsets": (lambda: evoked(20 * PATTERN), "each channel's mean"),
}


@pytest.mark.parametrize("step", CASES)
def test_a_step_acts_unless_it_is_switched_off(step):
    build, phrase = CASES[step]
    inst = build()
    assert phrase in prepared(inst)[1]
    assert phrase not in prepared(inst, [step])[1]
    untouched = prepared(inst, "all")[0]
    np.testing.assert_array_equal(untouched.read(range(len(inst.times)))[0], inst.get_data())
    assert len(untouched.noise.whitener) == 306


def test_without_the_guess_at_ica_only_the_empty_direction_goes():
    pattern = outside_families(INFO, ORIGIN)[0].patterns[1]
    unmixing = pattern / SIZES[:, 0] ** 2
    data = (np.eye(306) - np.outer(pattern, unmixing) / (pattern @ unmixing)) @ noise(2000)
    cleaned = mne.EvokedArray(data, INFO, -1, verbose="error")
    assert len(prepared(cleaned)[0].noise.whitener) < 305
    assert len(prepared(cleaned, "ica")[0].noise.whitener) == 305


def test_a_loud_trial_is_kept_on_request_but_never_an_empty_one():
    data = noise(len(TIMES), 8)
    data[2] *= 30
    data[5] = 0
    epochs = mne.EpochsArray(data, INFO, tmin=TIMES[0], verbose="error")
    skip, whole = ("bad_segments", "offsets"), range(len(TIMES))
    np.testing.assert_allclose(prepared(epochs, skip)[0].read(whole)[0], data.sum(axis=0) / 7, atol=1e-25)
    found, said = prepared(epochs, skip, as_epochs=True)
    trials = found.read(whole, np.array([2, 5]))
    assert "bad trials: trial 5 (constant" in said
    np.testing.assert_array_equal(trials[0], data[2])
    assert np.isnan(trials[1]).all()


def test_an_unknown_step_is_refused_with_the_list():
    with pytest.raises(megjax.InputError, match=", ".join(STEPS)):
        megjax.track_dipoles(evoked(0), skip=["hum", "eyes"])
    assert all(f'"{step}"' in megjax.track_dipoles.__doc__ for step in STEPS)


def steady(hertz, times=TIMES):
    field = moments_at(LEFT, 60e-9) @ mne_lead_field(INFO, SPHERE, LEFT[None])[0]
    return field, np.outer(field, np.sin(2 * np.pi * hertz * times))


@pytest.mark.parametrize("hertz", [40, 80])
@pytest.mark.parametrize("is_raw", [False, True])
def test_a_steady_response_is_neither_hum_nor_noise(hertz, is_raw):
    times = np.arange(4000) / 1000 if is_raw else TIMES
    field, response = steady(hertz, times)
    inst = mne.io.RawArray(noise(4000) + response, INFO, verbose="error") if is_raw else evoked(response)
    found, said = prepared(inst, cov=None)
    assert f"steady signal at {hertz}.0 Hz" in said
    assert not len(found.trends.frequencies)
    strength = np.linalg.norm(found.noise.whitener @ field)
    assert strength == pytest.approx(np.linalg.norm(field / SIZES[:, 0]), rel=0.25)


@pytest.mark.parametrize(("hertz", "phrase"), [(10, "counts as noise"), (50, "keep it"), (293, "keep it")])
def test_what_could_be_a_response_is_set_aside_only_with_a_warning(hertz, phrase):
    assert phrase in prepared(evoked(steady(hertz)[1]), cov=None)[1]


def test_a_burst_is_no_steady_response():
    burst = steady(20)[1] * np.cos(np.pi * TIMES / 0.5) ** 2
    assert "steady" not in prepared(evoked(burst), cov=None)[1]


@pytest.mark.parametrize(("rank", "is_warned"), [(76, False), (120, True)])
def test_movement_compensation_may_raise_the_rank_to_the_whole_expansion(rank, is_warned):
    """Each head position keeps other components of the 80, and the header lists the first one's."""
    basis = np.linalg.qr(np.random.default_rng(2).standard_normal((306, rank)))[0]
    mixing = SIZES * basis @ basis.T / SIZES.T
    inst = mne.EvokedArray(mixing @ noise(), INFO, TIMES[0], verbose="error")
    expansion = {"in_order": 8, "components": np.arange(95) < 70}
    with inst.info._unlock():
        inst.info["proc_history"] = [{"max_info": {"sss_info": expansion}}]
    cov = mne.Covariance(mixing @ COV.data @ mixing.T, INFO.ch_names, [], [], 10_000)
    found, said = prepared(inst, cov=cov)
    assert found.noise.description["rank"] == rank
    assert ("header implies" in said) == is_warned
