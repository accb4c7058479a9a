import mne
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from mne.io.constants import FIFF

from megjax.forward.biot_savart import Sensors, dipole_field, hemisphere

vectors = st.lists(st.floats(-4, 4, width=32), min_size=3, max_size=3).map(np.array)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(vectors, vectors)
def test_equal_to_the_triple_product_for_any_directions(position, moment):
    directions = np.random.default_rng(0).normal(size=(3, 20))
    sensors = Sensors(hemisphere(20, 10.0).positions, directions / np.linalg.norm(directions, axis=0))
    offsets = np.asarray(sensors.positions).T - position
    products = [np.linalg.det([moment, d, e]) for d, e in zip(offsets, sensors.directions.T, strict=True)]
    expected = 2 * np.array(products) / np.linalg.norm(offsets, axis=1) ** 3
    np.testing.assert_allclose(dipole_field(position, moment, sensors, 2.0), expected, atol=1e-6, rtol=1e-5)


def test_radial_sensors_see_the_field_of_mnes_sphere():
    sensors, position = hemisphere(30, 0.12), np.array([0.02, -0.03, 0.05])
    info = mne.create_info(30, 1000.0, "mag")
    info["dev_head_t"] = mne.Transform("meg", "head")
    for channel, place, direction in zip(
        info["chs"], *(np.asarray(array).T for array in sensors), strict=True
    ):
        channel["loc"][:] = [*place, *np.linalg.svd(direction[None])[2][1:].ravel(), *direction]
        channel["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    with mne.use_log_level("ERROR"):
        source = mne.setup_volume_source_space(pos={"rr": position[None], "nn": np.eye(3)[:1]})
        forward = mne.make_forward_solution(info, None, source, mne.make_sphere_model((0, 0, 0), None))
    ours, theirs = (
        np.array([dipole_field(position, axis, sensors) for axis in np.eye(3)]).T,
        forward["sol"]["data"],
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())
