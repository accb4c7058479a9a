"""A ``jit`` for tests whose time goes into compiling, not running."""

from functools import partial

import jax

quick_jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
