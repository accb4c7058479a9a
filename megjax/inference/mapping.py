"""How a function of one item is applied to many: on one device or several, at once or in batches.

The items may be particles, workers, chains or data sets. Given to a particle filter, a mapper over several
devices is global resampling: each device moves its share of the particles and gathers the others', and all
then draw the same ancestors from the same key.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec, Sharding
from jaxtyping import Array, PyTree

Mapper = Callable[[Callable[..., PyTree]], Callable[..., PyTree]]
"""Like ``jax.vmap``: maps a function over the leading axis of all its arguments."""

SIDE_BY_SIDE = 32  # trials, windows or maps on an accelerator
CACHED_PARTICLES = 32
AXIS = "items"


def mapper(devices: Sequence[Any] | None = None, batch_size: int | None = None) -> Mapper:
    """A drop-in for ``jax.vmap`` that splits the items among `devices`, at most `batch_size` at once on each.

    Every device ends with all the results. The count of items need not divide evenly.

    Parameters
    ----------
    devices
        Some of ``jax.devices()``. None stays on one device.
    batch_size
        None takes all of a device's items at once.

    Returns
    -------
    callable
        It maps a function over the leading axis of all its arguments.

    Examples
    --------
    >>> sampler = improved_sis(model, params, 1500, map_particles=mapper(jax.devices()))
    """
    if batch_size is not None and batch_size < 1:
        raise ValueError(f"batch_size must be at least 1, or None for all at once, got {batch_size}.")
    locally = jax.vmap if batch_size is None else _in_batches(batch_size)
    if devices is None:
        return locally
    if not isinstance(devices, Sequence) or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(f"devices must be a list of devices, such as jax.devices()[:2], got {devices!r}.")
    if not devices or len(set(devices)) < len(devices):
        raise ValueError(f"devices must name at least one device, and none twice, got {devices!r}.")
    if list(devices) == jax.local_devices()[:1]:
        return locally
    return _on_devices(devices, locally)


def side_by_side(devices: Sequence[Any]) -> int:
    """How many problems a device takes at once. They wait for the slowest, so a CPU is quicker with one."""
    return 1 if devices[0].platform == "cpu" else SIDE_BY_SIDE


def particles_at_once(devices: Sequence[Any]) -> int | None:
    """The `batch_size` for a move of the tracker. More would not stay in a CPU's cache."""
    return CACHED_PARTICLES if devices[0].platform == "cpu" else None


def replicated(devices: Sequence[Any]) -> Sharding:
    if len(devices) == 1:
        return jax.device_put(False, devices[0]).sharding
    return NamedSharding(_mesh(devices), PartitionSpec())


def replicate(tree: PyTree, devices: Sequence[Any]) -> PyTree:
    """A copy on each device, for a mapper over the same devices, so that no step has to send it again."""
    sharding = replicated(devices)
    if sharding.is_fully_addressable:
        return jax.device_put(tree, sharding)
    # Across processes `device_put` would send every array to the others, only to compare them.
    return jax.tree.map(lambda leaf: jax.make_array_from_process_local_data(sharding, np.asarray(leaf)), tree)


def everywhere(function: Callable[..., PyTree], devices: Sequence[Any]) -> Callable[..., PyTree]:
    """Run a function alike on every device. A mapper over the same devices may be used inside it.

    JAX cannot index an array that lies on several devices from within a mapped function that closes over it.
    An array that is passed in here can be.

    Parameters
    ----------
    function
        It takes pytrees of arrays, by position.
    devices
        Some of ``jax.devices()``.

    Returns
    -------
    callable
        With the same arguments and result.
    """

    def run(*args: PyTree) -> PyTree:
        if AXIS in jax.sharding.get_abstract_mesh().manual_axes:
            return function(*args)
        whole = PartitionSpec()
        return jax.shard_map(function, mesh=_mesh(devices), in_specs=whole, out_specs=whole, check_vma=False)(
            *args
        )

    return run


def on_own_device(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Let a function that uses no collective run inside any ``shard_map``.

    By default that refuses every loop that starts from a constant and goes on with a device's own data.
    """
    if not (axes := tuple(jax.sharding.get_abstract_mesh().manual_axes)):
        return function
    from jax._src.config import _check_vma  # JAX has no public switch inside a ``shard_map``.

    def unchecked(*args: PyTree) -> PyTree:
        with _check_vma(False):
            results = jax.jit(function)(*args)
        differs = jax.lax.pcast(jnp.asarray(True), axes, to="varying")  # from one device to the next
        return jax.tree.map(lambda leaf: jnp.where(differs, leaf, leaf), results)

    return unchecked


def _mesh(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


def _in_batches(batch_size: int) -> Mapper:
    def batched(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        def mapped(*args: PyTree) -> PyTree:
            n = _count(args)
            if batch_size == 1:  # With no batch at all, a branch that is not taken costs nothing.
                return jax.lax.map(lambda item: function(*item), args)
            if n <= batch_size:
                return jax.vmap(function)(*args)
            # Equal batches, since a smaller last one would compile the function a second time.
            n_batches = -(-n // batch_size)
            size = -(-n // n_batches)
            batches = jax.tree.map(
                lambda leaf: leaf.reshape(n_batches, size, *leaf.shape[1:]), _pad(args, n_batches)
            )
            results = jax.lax.map(lambda batch: jax.vmap(function)(*batch), batches)
            return jax.tree.map(lambda leaf: leaf.reshape(n_batches * size, *leaf.shape[2:])[:n], results)

        return mapped

    return batched


def _on_devices(devices: Sequence[Any], locally: Mapper) -> Mapper:
    def sharded(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        def on_device(args: PyTree) -> PyTree:
            # Every device is given all the items and cuts its own share. Otherwise the compiler splits the
            # work that made them too, and adds collectives of its own to do so.
            size = _count(args) // len(devices)
            first = jax.lax.axis_index(AXIS) * size
            share = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, first, size), args)
            return jax.lax.all_gather(locally(function)(*share), AXIS, tiled=True)

        @jax.jit
        def mapped(*args: PyTree) -> PyTree:
            results = everywhere(on_device, devices)(_pad(args, len(devices)))
            return jax.tree.map(lambda leaf: leaf[: _count(args)], results)

        return mapped

    return sharded


def _count(items: PyTree[Array]) -> int:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(items)}
    if len(lengths) != 1 or lengths == {()}:
        raise ValueError(f"Mapped arguments must share one leading axis, got lengths {sorted(lengths)}.")
    return lengths.pop()[0]


def _pad(items: PyTree[Array], multiple: int) -> PyTree[Array]:
    """Repeat items until their count divides evenly. Unlike zeros, copies are always valid input."""
    n = _count(items)
    if n % multiple == 0:
        return items
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[jnp.arange(n + -n % multiple) % n], items)
