"""How a function of one item is applied to many: on one device or several, at once or in batches."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec
from jaxtyping import PyTree

Mapper = Callable[[Callable[..., PyTree]], Callable[..., PyTree]]
"""Like ``jax.vmap``: maps a function over the leading axis of all its arguments."""

AXIS = "items"


def mapper(devices: Sequence[Any] | None = None, batch_size: int | None = None) -> Mapper:
    """A drop-in for ``jax.vmap`` that splits the items among `devices`, `batch_size` at a time on each.

    Every device ends with all the results. The count of items need not divide evenly.
    """

    def locally(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        if batch_size is None:
            return jax.vmap(function)
        return lambda *args: jax.lax.map(lambda item: function(*item), args, batch_size=batch_size)

    if devices is None or len(devices) == 1:
        return locally
    mesh = Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))

    def sharded(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        def on_device(*args: PyTree) -> PyTree:
            return jax.lax.all_gather(locally(function)(*args), AXIS, tiled=True)

        def mapped(*args: PyTree) -> PyTree:
            n = jax.tree.leaves(args)[0].shape[0]
            padded = jnp.arange(n + -n % mesh.size) % n
            results = jax.shard_map(
                on_device, mesh=mesh, in_specs=PartitionSpec(AXIS), out_specs=PartitionSpec(), check_vma=False
            )(*jax.tree.map(lambda leaf: leaf[padded], args))
            return jax.tree.map(lambda leaf: leaf[:n], results)

        return mapped

    return sharded
