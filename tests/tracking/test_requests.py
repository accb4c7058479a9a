"""What a call's arguments come to, before anything is tracked."""

import mne
import numpy as np
import pytest

from megjax import InputError
from megjax.recordings.cleaning.samples import gather
from megjax.recordings.head.simulation import canonical_helmet
from megjax.tracking.options.arguments import Options
from megjax.tracking.request import open_request
from tests.simulated import NOISE, SPHERE

INFO = canonical_helmet()
SIZES = np.array([NOISE[kind] for kind in INFO.get_channel_types()])[:, None]


def noise(*shape):
    return SIZES * np.random.default_rng(0).standard_normal((*shape[:-1], len(SIZES), shape[-1]))


def epochs_of(data):
    return mne.EpochsArray(data, INFO, tmin=-100 / INFO["sfreq"], verbose="error")


def samples_of(inst):
    request = open_request(inst, Options(bem=SPHERE))
    return gather(request.sensing, request.recording, request.window, "auto")


def test_each_good_trial_shows_the_noise_of_the_average():
    data = noise(10, 160) + 3 * SIZES * np.hanning(160)
    data[4] *= 50
    with pytest.warns(RuntimeWarning, match="Left out of the average"):
        samples = samples_of(epochs_of(data))
    np.testing.assert_allclose(samples.data[0], np.delete(data, 4, axis=0).mean(axis=0), atol=1e-25)
    assert samples.trial_noise.shape == (9, len(SIZES), 160)
    assert np.std(samples.trial_noise / SIZES) == pytest.approx(1 / 3, rel=0.01)
    assert samples.of(np.arange(len(SIZES)) < 7).trial_noise.shape == (9, 7, 160)
    assert samples_of(epochs_of(data[:4])).trial_noise is None


def test_auto_samples_short_averages_only():
    def method(inst, as_epochs=False, **options):
        return open_request(inst, Options(bem=SPHERE, **options), as_epochs=as_epochs).method

    epochs, long = epochs_of(noise(2, 160)), noise(round(20.2 * INFO["sfreq"]))
    assert method(epochs) == method(mne.EvokedArray(long, INFO), tmax=20) == "smc"
    assert method(epochs, smooth=False) == method(epochs, as_epochs=True) == "map"
    assert method(mne.EvokedArray(long, INFO)) == method(epochs, method="map") == "map"
    assert method(mne.io.RawArray(noise(160), INFO, verbose="error")) == "map"
    with pytest.raises(InputError, match="smooth=False"):
        method(epochs, method="smc", smooth=False)
    with pytest.raises(InputError, match="method must be"):
        method(epochs, method="mcmc")
