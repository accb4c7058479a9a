"""Whether the samples are a field in tesla or a potential in volts."""

import numpy as np

from megjax.feedback.problems import InputError, Remarks
from megjax.recordings.inputs.stretches import Trials

# The unit, a size that neither a head nor a room gives the typical channel, and what was probably meant.
LIMITS = {
    "mag": ("T", 1e-6, "fT, multiply them by 1e-15"),
    "grad": ("T/m", 1e-4, "fT/cm, multiply them by 1e-13"),
    "eeg": ("V", 5e-3, "µV, multiply them by 1e-6"),
}
MOST_SAMPLES = 1000
FEWEST = 16  # channels, which are never all positive by chance
LEVEL = 3.0  # times its range: an envelope's least value is lower
FAINTEST = 1e-13  # of that size: far below any sensor's noise, in any average


def check_units(trials: Trials, types: np.ndarray, label: str, remarks: Remarks) -> None:
    """Refuse or warn of samples that no sensor would give, by the fullest trial. One sample is enough."""
    samples = trials[np.isfinite(trials).sum(axis=(1, 2)).argmax()]
    for kind in np.unique(types):
        unit, largest, remedy = LIMITS[kind]
        values = samples[types == kind, :: samples.shape[1] // MOST_SAMPLES + 1]
        values = values[np.isfinite(values).any(axis=1)]
        if not values.size:
            continue
        low, high = np.nanmin(values, axis=1), np.nanmax(values, axis=1)
        # Offsets can be large, so changes are judged where there are any.
        size = np.median(np.nanstd(values, axis=1)) or np.median(np.abs(high))
        if size > largest:
            raise InputError(
                f"{label} has {kind} channels of about {size:.2g} {unit}, which is far too large: the "
                f"unit is wrong. If they are in {remedy}. Whitened or z-scored data cannot be localised."
            )
        if 0 < max(high.max(), -low.min()) < FAINTEST * largest:
            remarks.warn(
                f"The {kind} channels are at most {np.abs([low, high]).max():.2g} {unit}, which is far too "
                "small, so moments will be wrong. Check that their unit was not converted twice."
            )
        # An amplifier's offsets can make potentials all positive too, but those dwarf their changes. One
        # sample of potentials is all positive under a reference at its trough.
        is_level = kind == "eeg" and not np.median(low) < LEVEL * np.median(high - low)
        if len(values) > FEWEST and low.min() >= 0 and np.median(high) > 0 and not is_level:
            remarks.warn(
                f"The {kind} channels are never negative, as an envelope, a power or a standard error is. "
                "That is no field, and its sources mean nothing. Give the signed signal."
            )
