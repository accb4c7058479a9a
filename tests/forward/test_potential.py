"""The layered sphere's potential, against MNE and against the conditions that define it."""

import jax
import mne
import numpy as np
import pytest

from megjax.forward.potential import Equivalents, fit_equivalents, layer_gains, skull_slope, sphere_potential
from megjax.recordings.head.simulation import mne_lead_field
from megjax.recordings.inputs.sensors import electrode_positions
from tests.electrodes import LAYERS, SCALP, cap
from tests.simulated import ORIGIN

POINTS = ORIGIN + np.array([[0.001, 0, 0], [0.03, -0.02, 0.04], [-0.05, 0.03, 0.05], [0, 0, 0.08]])
RADII, CONDUCTIVITIES = np.array([0.9, 0.92, 0.97, 1]), np.array([0.33, 1, 0.004, 0.33])


def potentials(equivalents, info):
    return jax.vmap(sphere_potential, (0, None, None, None))(
        POINTS, ORIGIN, electrode_positions(info).T, equivalents
    )


def errors(found, exact):
    return np.linalg.norm(found - exact, axis=(1, 2)) / np.linalg.norm(exact, axis=(1, 2))


@pytest.mark.parametrize("squash", [(1, 1, 1), (0.9, 1.1, 1)])
def test_the_formula_is_mnes(squash):
    info = cap(squash=squash)
    found = potentials(Equivalents(LAYERS["mu"], LAYERS["lambda"]), info)
    assert errors(found, mne_lead_field(info, LAYERS, POINTS, eeg=True)).max() < 1e-4


def test_layers_of_one_conductivity_only_scale_the_potential():
    np.testing.assert_allclose(layer_gains(RADII, np.full(4, 0.25)), 4)


def test_the_gains_give_mnes_layered_sphere():
    found = potentials(fit_equivalents(layer_gains(RADII, CONDUCTIVITIES), RADII[0]), cap())
    assert errors(found, mne_lead_field(cap(), LAYERS, POINTS, eeg=True)).max() < 0.01


def test_the_skulls_slope_is_the_difference_between_two_of_mnes_spheres():
    spheres = (
        mne.make_sphere_model(ORIGIN, SCALP, sigmas=CONDUCTIVITIES * [1, 1, factor, 1], verbose="error")
        for factor in (1.4, 1 / 1.4)
    )
    above, below = (mne_lead_field(cap(), sphere, POINTS, eeg=True) for sphere in spheres)
    found = potentials(skull_slope(RADII, CONDUCTIVITIES), cap())
    assert errors(found, (above - below) / (2 * np.log(1.4))).max() < 0.03
