"""The size of a traced program, as one kind of device would take it."""

from collections.abc import Iterator
from typing import Any

from jax.extend.core import jaxprs_in_params


def _inner(equation: Any, platform: str) -> Iterator[Any]:
    if platforms := equation.params.get("branches_platforms"):
        index = next(k for k, names in enumerate(platforms) if names is None or platform in names)
        return iter([equation.params["branches"][index].jaxpr])
    return jaxprs_in_params(equation.params)


def operations(jaxpr: Any, platform: str) -> int:
    """With every call written out."""
    return sum(
        max(sum(operations(inner, platform) for inner in _inner(each, platform)), 1) for each in jaxpr.eqns
    )


def serial_turns(jaxpr: Any, platform: str) -> int:
    """Of all the loops of a fixed length, one after another. Any other loop counts once through."""
    total = 0
    for equation in jaxpr.eqns:
        inside = sum(serial_turns(inner, platform) for inner in _inner(equation, platform))
        total += equation.params["length"] * (1 + inside) if equation.primitive.name == "scan" else inside
    return total
