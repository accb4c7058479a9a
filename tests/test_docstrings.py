"""Every public function and method says what it takes and what it returns."""

import inspect
from importlib import import_module

import pytest
from numpydoc.docscrape import NumpyDocString

from docs.public import public_names


def public_callables():
    for module, names in public_names().items():
        for name in names:
            value = getattr(import_module(module), name)
            if inspect.isclass(value):
                # A named tuple or a data class describes each field where that is declared.
                if "__init__" in vars(value) and not hasattr(value, "__dataclass_fields__"):
                    yield pytest.param(value, id=name)
                for method, function in inspect.getmembers(value, inspect.isfunction):
                    if not method.startswith("_") and function.__module__.startswith("megjax"):
                        yield pytest.param(function, id=f"{name}.{method}")
            elif callable(value):
                yield pytest.param(value, id=f"{module}.{name}")


@pytest.mark.parametrize("function", list(public_callables()))
def test_the_docstring_describes_each_parameter_and_the_result(function):
    parsed, signature = NumpyDocString(inspect.getdoc(function) or ""), inspect.signature(function)
    entries = [entry for entry in parsed["Parameters"] + parsed["Other Parameters"] if entry.desc]
    described = {name.strip(" *") for entry in entries for name in entry.name.split(",")}
    assert described == signature.parameters.keys() - {"self"}
    assert parsed["Returns"] or signature.return_annotation in (None, "None")
