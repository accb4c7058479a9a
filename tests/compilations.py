"""Seeing every compilation, on whichever thread it is made."""

from contextlib import contextmanager

import jax

# The second is recorded even where the result comes from a cache on disk.
EVENTS = ("/jax/core/compile/backend_compile_duration", "/jax/core/compile/jaxpr_to_mlir_module_duration")


@contextmanager
def compilations():
    """A list that collects the names of the functions that are compiled meanwhile."""
    names = []

    def listen(event, _, **details):
        if event in EVENTS:
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
