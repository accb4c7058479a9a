"""The methods paragraph says what was done, and nothing that was not."""

import pytest

from tests.made_up import cap, made_up_track, with_name

SHELLS = {"kind": "sphere", "radii": [0.08, 0.085, 0.09], "conductivities": [0.33, 0.004, 0.3]}


@pytest.mark.parametrize(
    ("head", "words"),
    [
        (SHELLS, "radii of 80.0, 85.0 and 90.0 mm and conductivities of 0.33, 0.004 and 0.3 S/m"),
        (SHELLS | {"kind": "BEM"}, "boundary element model of 3 layers (0.33, 0.004 and 0.3 S/m"),
        (SHELLS | {"radii": [], "conductivities": []}, "single sphere centred at (0.0, 0.0, 40.0) mm"),
        (
            SHELLS
            | {"kind": "forward solution", "n_points": 4000, "spacing": 0.005, "orientations": "fixed"},
            "4,000 points 5.0 mm apart and fixed orientations",
        ),
    ],
)
def test_the_head_is_described_with_its_conductivities(head, words):
    track = made_up_track(info=cap())
    track.settings["head"] = head
    assert words in track.methods()


def test_the_data_the_noise_the_prior_and_the_sampler_are_the_results_own():
    track = with_name(made_up_track(info=cap()), 0, "A1")
    track.settings.update(nave=55, seed=7, others=False, method="smc")
    track.noise.update(covariance_from="baseline", rank=31, shrinkage=0.25)
    text = track.methods()
    expected = [
        "average of 55 trials was analysed from -0.020 to 0.079 s on 32 EEG electrodes, sampled at 1000 Hz",
        "(baseline) of rank 31, with a shrinkage of 0.25",
        "A1 (anywhere). No others were allowed.",
        "sequential Monte Carlo (512 particles and seed 7)",
    ]
    assert [words for words in expected if words not in text] == []
    assert "number of sources was inferred" not in text
    track.settings["method"] = "map"
    assert "Monte Carlo" not in track.methods()
