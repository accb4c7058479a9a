"""What a state-space model must offer: functions of one particle, with parameters in a pytree.

The state x₀ is not observed. Step t = 0, 1, … moves the state and then observes it, so ``observations[t]``
belongs to x_{t+1}, as in Yao and Eddy (2014, eq. 4).
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

Scalar = Float[Array, ""]
Index = Int[Array, ""]


class StateSpaceModel(NamedTuple):
    """A Markov chain and how it is observed. It is hashable, so it can be a static argument of ``jit``."""

    sample_initial: Callable[[PRNGKeyArray, PyTree], PyTree]
    """``(key, params) -> state``"""
    log_initial: Callable[[PyTree, PyTree], Scalar]
    """``(params, state) -> log density``"""
    sample_transition: Callable[[PRNGKeyArray, PyTree, PyTree, Index], PyTree]
    """``(key, params, previous, t) -> state``"""
    log_transition: Callable[[PyTree, PyTree, PyTree, Index], Scalar]
    """``(params, previous, state, t) -> log density``"""
    log_observation: Callable[[PyTree, PyTree, PyTree, Index], Scalar]
    """``(params, state, observation, t) -> log density``"""
