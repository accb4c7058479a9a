"""The optional packages that some studies need."""

from importlib import import_module
from types import ModuleType

from megjax.feedback.problems import InputError

EXTRAS = {"mne_bids": ("bids", "Reading a BIDS data set"), "distributed": ("dask", "Running on a cluster")}


def require(package: str) -> ModuleType:
    """Import it, or say how to install it."""
    try:
        return import_module(package)
    except ImportError as error:
        extra, purpose = EXTRAS[package]
        raise InputError(
            f"{purpose} needs the package {package}. Install megjax with its extra: pip install '.[{extra}]'."
        ) from error
