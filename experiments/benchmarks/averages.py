"""People's real averages, whose truth is unknown, and whether two tracks of one tell the same story."""

from typing import Any, NamedTuple

import mne
import numpy as np
from mne.bem import ConductorModel

import megjax
from experiments.benchmarks import scenarios
from experiments.benchmarks.lifelike_scoring import fit_columns, side_channels

COLUMNS = ["peak_ms", "x_mm", "y_mm", "z_mm", "radius_mm", "amplitude_nAm", "amplitude_sd_nAm", "motion"]
COLUMNS += ["probability"]
Rows = list[dict[str, Any]]


class Average(NamedTuple):
    evoked: mne.Evoked
    cov: mne.Covariance | None
    bem: ConductorModel | None = None
    trans: mne.Transform | None = None
    noise: mne.Evoked | None = None

    def _rows(self, query: str, options: dict[str, Any]) -> Rows:
        table = megjax.track_dipoles(
            self.evoked, self.cov, self.bem, self.trans, noise=self.noise, verbose="error", **options
        ).sources()
        return table.query(query)[COLUMNS].to_dict("records")

    def firm(self, **options: Any) -> Rows:
        """The firm sources, with default settings but for `options`."""
        return self._rows("firm", options)

    def likely(self, **options: Any) -> Rows:
        return self._rows("probability >= 0.5", options)

    def half(self, odd: bool) -> "Average":
        """With every second sensor marked bad. Channels at one place go together."""
        evoked, places = self.evoked.copy(), {}  # type: ignore[var-annotated]
        for pick in mne.pick_types(evoked.info, meg=True, eeg=True, ref_meg=False):
            place = tuple(evoked.info["chs"][pick]["loc"][:3].round(4))
            if places.setdefault(place, len(places)) % 2 == odd:
                evoked.info["bads"].append(evoked.ch_names[pick])
        return self._replace(evoked=evoked)

    def expert(self, tmin: float, tmax: float, side: int = 0) -> np.ndarray:
        """mm: `mne.fit_dipole` on the baseline-corrected mean of a window, and on one side's sensors."""
        info, bem, cov = self.evoked.info, self.bem, self.cov
        if bem is None:
            bem = mne.make_sphere_model("auto", "auto", info, verbose="error")
        evoked = self.evoked.copy().apply_baseline(verbose="error").crop(tmin, tmax)
        picks = side_channels(info, side) if side else None
        cov = mne.make_ad_hoc_cov(info, verbose="error") if cov is None else cov
        return (
            1e3 * fit_columns(evoked.data.mean(axis=1, keepdims=True), info, cov, bem, self.trans, picks)[0]
        )


def place(row: dict[str, Any]) -> np.ndarray:
    return np.array([row[f"{axis}_mm"] for axis in "xyz"])


def found_again(one: Rows, other: Rows) -> list[bool]:
    """For each source of either list, whether its region meets that of a source in the other."""
    return [
        any(
            np.linalg.norm(place(row) - place(match)) <= row["radius_mm"] + match["radius_mm"]
            for match in matches
        )
        for rows, matches in ((one, other), (other, one))
        for row in rows
    ]


def textbook(ch_type: str = "meg") -> Average:
    """The 55 trials of a tone in the left ear."""
    folder = scenarios.data_folder() / "neuromag"
    evoked = mne.read_evokeds(folder / "left_auditory-ave.fif", verbose="error")[0]
    return Average(evoked.pick(ch_type), mne.read_cov(folder / "audvis_40hz-cov.fif", verbose="error"))


def audvis(ch_type: str = "meg") -> dict[str, Average]:
    folder = scenarios.data_folder() / "neuromag"
    cov = mne.read_cov(folder / "audvis-cov.fif.gz", verbose="error")
    evokeds = mne.read_evokeds(folder / "audvis-ave.fif.gz", verbose="error")
    bem = scenarios.sphere() if ch_type == "meg" else None
    return {evoked.comment: Average(evoked.pick(ch_type), cov, bem) for evoked in evokeds}


def somatosensory() -> Average:
    with mne.use_log_level("error"):
        raw = mne.io.read_raw_ctf(scenarios.data_folder() / "ctf" / "somMDYO-18av.ds", preload=True)
        average, plus_minus = (
            mne.EvokedArray(half, raw.info, -0.0496) for half in np.split(raw.get_data(), 2, axis=1)
        )
        return Average(average.apply_baseline(), None, scenarios.sphere(), noise=plus_minus)


def p3() -> dict[str, Average]:
    evokeds = mne.read_evokeds(scenarios.data_folder() / "eeg" / "p3-ave.fif", verbose="error")
    return {f"P3 {number}": Average(evoked.pick("eeg"), None) for number, evoked in enumerate(evokeds, 1)}


def agreement(averages: dict[str, Average], *, halves: bool) -> dict[str, Any]:
    """How many firm sources another seed finds again, and the odd and the even sensors agree on."""
    flags: dict[str, list[bool]] = {"another_seed": []} | ({"odd_and_even": []} if halves else {})
    each = {}
    for name, average in averages.items():
        firm = average.firm()
        own = {"another_seed": found_again(firm, average.firm(seed=1))}
        if halves:
            own["odd_and_even"] = found_again(average.half(True).firm(), average.half(False).firm())
        flags = {key: flags[key] + own[key] for key in flags}
        each[name] = {"firm": firm} | {key: f"{sum(values)} of {len(values)}" for key, values in own.items()}
    return {key: float(np.mean(values)) if values else None for key, values in flags.items()} | {"each": each}
