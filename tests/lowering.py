"""The check that a function is ready for a GPU. It proves lowering, not results or speed."""

import re

import jax

CALLBACK = re.compile(r"\b(\w+_callback|debug_print)\[")
PRODUCT = re.compile(r"stablehlo\.(?:dot_general|dot|convolution)\b")
FULL_PRECISION = re.compile(r"HIGHEST.*HIGHEST")


def assert_ready_for_cuda(function, *args, **kwargs):
    """Lower ``function(*args, **kwargs)`` for cuda, and return the export. Arguments may be shapes only.

    Fails if the program calls the host, or has a matrix product that a card may round to TF32.
    """
    jitted = jax.jit(function)
    callbacks = CALLBACK.findall(str(jitted.trace(*args, **kwargs).jaxpr))
    assert not callbacks, f"The program has a host callback: {sorted(set(callbacks))}"
    exported = jax.export.export(jitted, platforms=["cuda"])(*args, **kwargs)
    text = exported.mlir_module()
    lines = [line.strip() for line in text.splitlines() if not line.startswith("#loc")]
    coarse = [
        _describe(line, text) for line in lines if PRODUCT.search(line) and not FULL_PRECISION.search(line)
    ]
    assert not coarse, 'These matrix products need precision="highest":\n' + "\n".join(coarse)
    return exported


def _describe(line, text):
    """An operation, with the innermost source line that made it."""
    locations = dict(re.findall(r"^(#loc\d*) = (.*)$", text, re.MULTILINE))
    source = line
    while (reference := re.search(r"#loc\d*", source)) and reference[0] in locations:
        source = locations[reference[0]]
    return f"{source}: {line[:200]}"
