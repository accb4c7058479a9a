"""Known answers on real recordings."""

import mne
import numpy as np
import pytest

import megjax
from experiments.benchmarks import scenarios, scoring


@pytest.mark.parametrize("index", [0, 5, 10])
def test_phantom(data_dir, index):
    case = scenarios.phantom()[index]
    score = scoring.score(scoring.track(case, n_dipoles=1), case)
    assert score.error_mm.mean() < 1.5


@pytest.mark.parametrize("head", ["sphere", "bem"])
def test_right_visual_is_where_fit_dipole_puts_it(data_dir, head):
    folder = data_dir / "neuromag"
    bem, trans = scenarios.sphere(), None
    if head == "bem":
        bem, trans = folder / "audvis-bem-sol.fif", folder / "audvis-trans.fif"
    files = folder / "audvis-ave.fif.gz", folder / "audvis-cov.fif.gz"
    # Seeds differ by about 1.3 mm here, since the source may be still or glide toward a later one.
    options = {"condition": "Right visual", "n_dipoles": 1, "tmax": 0.3, "verbose": "error"}
    tracks = [megjax.track_dipoles(*files, bem, trans, seed=seed, **options) for seed in range(5)]
    evoked = mne.read_evokeds(files[0], "Right visual", baseline=(None, 0), verbose="error").pick("meg")
    # With a BEM, MNE takes seconds for each sample, so it is given their mean.
    mean = mne.EvokedArray(
        evoked.crop(0.08, 0.1).data.mean(axis=1, keepdims=True), evoked.info, verbose="error"
    )
    peer, _ = mne.fit_dipole(mean, str(files[1]), bem, trans, verbose="error")
    own = np.vstack([track.pos[(track.times >= 0.08) & (track.times <= 0.1), 0] for track in tracks])
    assert np.linalg.norm(np.median(own, axis=0) - peer.pos[0]) < 0.005
