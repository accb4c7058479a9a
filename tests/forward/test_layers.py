"""Potentials in a head of three surfaces, against MNE's boundary elements and its layered sphere."""

import mne
import numpy as np

from megjax.forward.ball import even_directions
from megjax.forward.layers import Surface, potentials, unit_sphere
from megjax.recordings.head.simulation import mne_lead_field
from megjax.recordings.inputs.sensors import electrode_positions
from tests.electrodes import SAME_FRAME, SCALP, bem, cap
from tests.simulated import ORIGIN

CONDUCTIVITIES = 0.3, 0.006, 0.3


def errors(ours, theirs):
    ours, theirs = (each - each.mean(axis=-1, keepdims=True) for each in (ours, theirs))
    return np.linalg.norm(ours - theirs, axis=(1, 2)) / np.linalg.norm(theirs, axis=(1, 2))


def test_it_is_mnes_solution_on_the_same_mesh():
    squash = 0.85, 1, 0.95
    head, info = bem(squash=squash), cap(squash=squash)
    places = ORIGIN + np.linspace(0, 0.05, 40)[:, None] * even_directions(40)
    surfaces = [Surface(layer["rr"], layer["tris"]) for layer in head["surfs"]]
    ours = potentials(surfaces, CONDUCTIVITIES, electrode_positions(info), places)
    assert errors(ours, mne_lead_field(info, head, places, SAME_FRAME, eeg=True)).max() < 0.02


def test_on_the_templates_mesh_it_is_near_a_layered_sphere():
    radii, info = np.array([SCALP, 0.085, 0.079]), cap()
    sphere = mne.make_sphere_model(
        ORIGIN, SCALP, relative_radii=radii[::-1] / SCALP, sigmas=CONDUCTIVITIES, verbose="error"
    )
    balls = [unit_sphere(n) for n in (900, 900, 1400)]
    surfaces = [
        ball._replace(vertices=ORIGIN + r * ball.vertices) for ball, r in zip(balls, radii, strict=True)
    ]
    places = ORIGIN + np.linspace(0.02, 0.072, 50)[:, None] * even_directions(100)[:50]
    ours = potentials(surfaces, CONDUCTIVITIES, electrode_positions(info), places)
    # Flat triangles make a thin skull too good a barrier, by less than its conductivity is in doubt.
    assert errors(ours, mne_lead_field(info, sphere, places, eeg=True)).max() < 0.12
