"""Sphinx's settings for the manual. `make docs` builds it, with no network."""

import inspect
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.util.inspect import stringify_signature

import megjax

sys.path.insert(0, str(Path(__file__).parent))
from public import public_names

project, author, release = "megjax", "The megjax developers", megjax.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
myst_heading_anchors = 4  # GitHub's anchors, so that a link works in both places
default_role = "py:obj"
highlight_language = "none"
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
templates_path = ["templates"]
html_sidebars = {"**": ["contents"]}
html_theme_options = {"navbar_center": [], "secondary_sidebar_items": {"**": [], "reference": ["page-toc"]}}
html_static_path, html_css_files = ["static"], ["wide.css"]
html_title = f"megjax {release}"
html_show_copyright = html_copy_source = False

# Users are given these, and never make one.
NO_CONSTRUCTOR = ("DipoleTrack", "Head")


def _entry(module: str, name: str) -> str:
    value = getattr(import_module(module), name)
    if not callable(value):
        return f".. autodata:: {name}\n   :no-value:\n"
    if not inspect.isclass(value):
        return f".. autofunction:: {name}\n"
    if issubclass(value, Exception):
        return f".. autoexception:: {name}\n"
    if name == "Head":
        return f".. autoclass:: {name}\n   :members: directions\n"
    options = "   :members:\n   :undoc-members:\n   :inherited-members: tuple, Mapping\n"
    return f".. autoclass:: {name}\n{options}"


def _fill_reference(_: Sphinx, page: str, source: list[str]) -> None:
    if page == "reference":
        for module, names in public_names().items():
            entries = "\n".join(_entry(module, name) for name in names)
            source[0] += f"\n## `{module}`\n\n```{{eval-rst}}\n.. automodule:: {module}\n\n{entries}```\n"


def _plain_signature(_: Sphinx, what: str, name: str, value: Any, *__: Any) -> tuple[str, None] | None:
    """Annotations would fill the page once their aliases are expanded. The docstrings give the shapes."""
    if what not in ("function", "method", "class"):
        return None
    if name.rpartition(".")[2] in NO_CONSTRUCTOR:
        return "", None
    signature = inspect.signature(value)
    kept = [each for each in signature.parameters.values() if each.name not in ("self", "cls")]
    return stringify_signature(signature.replace(parameters=kept), show_annotation=False), None


def _drop_field_numbers(*arguments: Any) -> None:
    lines = arguments[-1]
    lines[:] = [line for line in lines if not line.startswith("Alias for field number")]


def setup(app: Sphinx) -> None:
    app.connect("source-read", _fill_reference)
    app.connect("autodoc-process-signature", _plain_signature, priority=100)
    app.connect("autodoc-process-docstring", _drop_field_numbers)
