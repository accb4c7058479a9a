import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from megjax.inference.mapping import mapper


@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(n=st.integers(1, 13), n_devices=st.integers(1, 4), batch_size=st.none() | st.integers(1, 5))
def test_it_is_vmap_for_any_count_and_any_pytree(n, n_devices, batch_size):
    def function(key, item):
        return {"key": jax.random.key_data(key), "sum": item["row"].sum() + item["index"], "on": ~item["on"]}

    keys = jax.random.split(jax.random.key(0), n)
    items = {"row": np.arange(3.0 * n).reshape(n, 3), "index": np.arange(n), "on": np.arange(n) % 2 == 0}
    found = jax.jit(mapper(jax.devices()[:n_devices], batch_size)(function))(keys, items)
    np.testing.assert_array_equal(found["key"], jax.random.key_data(keys))
    np.testing.assert_array_equal(found["sum"], items["row"].sum(axis=1) + items["index"])
    np.testing.assert_array_equal(found["on"], ~items["on"])


def test_each_device_does_its_share_of_the_work():
    def flops(devices):
        square = mapper(devices)(lambda matrix: matrix @ matrix)
        return jax.jit(square).lower(jnp.ones((8, 64, 64))).compile().cost_analysis()["flops"]

    assert flops(jax.devices()[:4]) == pytest.approx(flops(None) / 4, rel=0.05)


def test_a_single_chosen_device_is_the_one_used():
    assert mapper(jax.devices()[2:3])(jnp.sin)(np.ones(3)).devices() == {jax.devices()[2]}


def test_gradients_pass_through_devices_and_padding():
    items = np.arange(5.0)

    def total(scale):
        return mapper(jax.devices()[:4], 1)(lambda item: (scale * item) ** 2)(items).sum()

    assert jax.jit(jax.grad(total))(3.0) == pytest.approx(2 * 3.0 * np.sum(items**2))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"batch_size": 0}, ValueError, "batch_size must be at least 1"),
        ({"devices": []}, ValueError, "at least one device"),
        ({"devices": 2}, TypeError, "list of devices"),
        ({"devices": "gpu"}, TypeError, "list of devices"),
    ],
)
def test_bad_settings_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        mapper(**arguments)


def test_a_repeated_device_and_unequal_lengths_are_refused():
    with pytest.raises(ValueError, match="none twice"):
        mapper(jax.devices()[:1] * 2)
    with pytest.raises(ValueError, match="share one leading axis"):
        mapper(jax.devices()[:2])(jnp.add)(np.ones(3), np.ones(4))
