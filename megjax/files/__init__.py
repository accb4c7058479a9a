"""Reading users' files by what they hold, whatever they are called."""

from megjax.files.models import (
    Conductor,
    Trans,
    as_conductor,
    as_covariance,
    as_forward,
    as_mri_to_head,
    as_source_space,
)
from megjax.files.reading import PathLike
from megjax.files.recordings import Instance, as_instance

__all__ = [
    "Conductor",
    "Instance",
    "PathLike",
    "Trans",
    "as_conductor",
    "as_covariance",
    "as_forward",
    "as_instance",
    "as_mri_to_head",
    "as_source_space",
]
