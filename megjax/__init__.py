"""Track the brain's current dipoles through an MEG or EEG recording. docs/api.md lists what is public.

Names load on first use, so that importing the pure JAX layers brings in neither MNE nor matplotlib.
"""

from importlib import import_module
from typing import Any

from megjax.runtime import code_version  # noqa: F401 (it notes the code before any other module loads)

__version__ = "0.1.0"

_HOMES = {
    "track_dipoles": "tracking.offline",
    "track_epochs": "tracking.offline",
    "compare_counts": "tracking.counts",
    "make_problem": "tracking.problem",
    "track_conditions": "tracking.conditions",
    "Conditions": "results.conditions",
    "read_conditions": "results.conditions",
    "fit_maps": "tracking.maps",
    "fit_rhythm": "tracking.rhythms",
    "track_study": "study.call",
    "read_study": "study.folder",
    "Source": "tracking.options.named",
    "OnlineTracker": "tracking.online",
    "Priors": "tracking.options.settings",
    "DipoleTrack": "results.track",
    "read_track": "results.track",
    "InputError": "feedback.problems",
    "plot_tracks": "report.tracks",
    "plot_tracks_on_mri": "report.mri",
    "plot_cortex": "report.brain",
    "view_slices": "report.brain",
    "plot_peaks": "report.peaks",
    "plot_time_courses": "report.time_courses",
    "plot_activity": "report.time_courses",
    "plot_signals": "report.signals",
    "plot_field_maps": "report.signals",
    "plot_health": "report.health",
    "plot_cloud": "report.cloud",
    "save_animation": "report.cloud",
    "save_report": "report.page",
}
__all__ = sorted(_HOMES)


def _notebook_html(result: Any) -> str:
    """Figures lie a layer above results, which reach them through here."""
    return import_module("megjax.report.notebook").as_html(result)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'megjax' has no attribute {name!r}")
    return getattr(import_module(f"megjax.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
