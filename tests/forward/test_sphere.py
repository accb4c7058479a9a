import jax
import mne
import numpy as np
import pytest

from megjax.forward.sphere import sphere_lead_field
from megjax.recordings.head.lead_field import coils_of
from megjax.recordings.head.simulation import canonical_helmet, mne_lead_field
from tests.simulated import LEFT, ORIGIN, SPHERE

POINTS = ORIGIN + np.random.default_rng(0).uniform(-0.045, 0.045, (20, 3))


def assert_equals_mne(info):
    own = jax.vmap(sphere_lead_field, (0, None, None))(POINTS, ORIGIN, coils_of(info))
    exact = mne_lead_field(info, SPHERE, POINTS)
    types = np.array(info.get_channel_types(mne.pick_types(info, meg=True, ref_meg=False, exclude=())))
    for kind in set(types):
        errors = np.linalg.norm((own - exact)[..., types == kind], axis=(1, 2))
        assert np.max(errors / np.linalg.norm(exact[..., types == kind], axis=(1, 2))) < 1e-4


@pytest.mark.parametrize("system", ["neuromag", "ctf275"])
def test_equals_mne_for_magnetometers_and_both_kinds_of_gradiometer(system):
    assert_equals_mne(canonical_helmet(system))


@pytest.mark.parametrize("grade", range(4))
def test_equals_mne_at_every_compensation_grade(data_dir, grade):
    raw = mne.io.read_raw_ctf(data_dir / "ctf" / "somMDYO-18av.ds", verbose="error")
    assert_equals_mne(raw.apply_gradient_compensation(grade, verbose="error").info)


def test_radial_moment_is_silent_and_gradient_matches_differences():
    with jax.enable_x64():
        coils = coils_of(canonical_helmet())
        field = np.asarray(sphere_lead_field(LEFT, ORIGIN, coils))
        slopes = np.asarray(jax.jacfwd(sphere_lead_field)(LEFT, ORIGIN, coils))
        step = np.array([0, 1e-6, 0])
        rise = sphere_lead_field(LEFT + step, ORIGIN, coils) - sphere_lead_field(LEFT - step, ORIGIN, coils)
    assert np.abs((LEFT - ORIGIN) @ field).max() < 1e-12 * np.abs(field).max()
    np.testing.assert_allclose(slopes[..., 1], np.asarray(rise) / 2e-6, atol=1e-6 * np.abs(slopes).max())
