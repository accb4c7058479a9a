"""A paragraph for a paper, with what COBIDAS-MEEG (Pernet et al. 2020) asks of a source analysis.

Everything is read from the result's records, so what an older result did not record is left out.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from megjax.anatomy.areas import areas_of
from megjax.models.verdict import FIRM_PROBABILITY, FIRM_RADIUS
from megjax.results.anatomy import anatomy_text, has_mni
from megjax.results.fields import Fields
from megjax.results.summary import counted, series

SENSORS = {
    "mag": "magnetometers or axial gradiometers",
    "grad": "planar gradiometers",
    "eeg": "EEG electrodes",
}
LIBRARIES = {"mne": "MNE-Python", "jax": "JAX", "python": "Python"}
MOTION = {
    "auto": "Whether each source was still or moved was inferred.",
    "still": "Sources were held still.",
    "moving": "Sources were taken to move.",
}


def methods_text(track: Fields) -> str:
    """`DipoleTrack.methods`."""
    parts = _software, _data, _head, _noise, _prior, _inference, _anatomy
    return " ".join(sentence for part in parts for sentence in part(track))


def model_text(track: Fields) -> tuple[str, str]:
    """What holds for all of a study's fits: the software, and the prior with the sampler."""
    return " ".join(_software(track)), " ".join([*_prior(track), *_inference(track)])


def _mm(place: Iterable[float]) -> str:
    return f"({', '.join(f'{1e3 * value:z.1f}' for value in place)}) mm"


def _software(track: Fields) -> Iterator[str]:
    versions = track.versions
    others = ", ".join(f"{title} {versions[name]}" for name, title in LIBRARIES.items() if name in versions)
    yield (
        f"Sources were modelled as equivalent current dipoles with megjax {versions.get('megjax', '')}"
        f"{f' ({others})' if others else ''}."
    )


def _data(track: Fields) -> Iterator[str]:
    info, nave = track.info, track.settings.get("nave") or 1
    counts = Counter(info.get_channel_types())
    sensors = series(f"{count} {SENSORS.get(kind, kind)}" for kind, count in counts.items())
    data = f"An average of {nave:g} trials" if nave > 1 else "The recording"
    span = f" from {track.times[0]:z.3f} to {track.times[-1]:z.3f} s" if len(track.times) else ""
    yield (
        f"{data} was analysed{span} on {sensors}, sampled at {info['sfreq']:.5g} Hz, with a recorded "
        f"passband of {info['highpass']:.3g} to {info['lowpass']:.4g} Hz."
    )
    if "eeg" in counts:
        yield "Potentials and their lead fields were taken against the average of the electrodes."
    if info["projs"]:
        yield f"The data's projectors ({len(info['projs'])}) were applied to the lead fields too."
    # The covariance has a sentence of its own.
    if notes := [note for note in track.notes if not note.startswith("Noise covariance")]:
        yield f"The input was prepared as follows. {' '.join(notes)}"


def _head(track: Fields) -> Iterator[str]:
    head: dict[str, Any] = track.settings.get("head") or {"kind": track.settings.get("head_model")}
    kind, conductivities = head["kind"], [f"{value:.3g}" for value in head.get("conductivities", [])]
    centre = f"centred at {_mm(track.head_origin)}"
    layers = counted(len(conductivities), "layer")
    if "radii" not in head:
        yield f"The head model ({kind or 'kind unknown'}) was {centre} [state its layers]."
    elif kind == "forward solution":
        yield (
            f"The lead fields were those of a given forward solution, with {head['n_points']:,} points "
            f"{1e3 * head['spacing']:.1f} mm apart and {head['orientations']} orientations [state its head "
            "model and conductivities]."
        )
    elif kind == "template":
        yield (
            f"The head was a boundary element model of {layers} ({series(conductivities)} S/m"
            f"{', from the inside out' * (len(conductivities) > 1)}), made from the template fsaverage, "
            f"which was fitted to {head['fitted_to']}."
        )
        if len(conductivities) > 1 and set(track.info.get_channel_types()) != {"eeg"}:
            yield f"Magnetic fields were those of a single sphere {centre}."
    elif kind == "BEM":
        yield (
            f"The head was a boundary element model of {layers} ({series(conductivities)} S/m"
            f"{', from the inside out' * (len(conductivities) > 1)}) [state the MRI and its surfaces]."
        )
    elif conductivities:
        yield (
            f"The head was a sphere of {layers}, {centre}, with radii of "
            f"{series(f'{1e3 * radius:.1f}' for radius in head['radii'])} mm and conductivities of "
            f"{series(conductivities)} S/m."
        )
    else:
        yield f"The head was a single sphere {centre}, whose magnetic field does not depend on conductivity."
    if "radii" in head and "eeg" in track.info.get_channel_types():
        yield "The skull's conductivity was inferred with the sources, under a prior around the model's."
    if shifts := track.settings.get("shift_mm"):
        low, high = (f"{shift:.1f} mm" for shift in shifts)
        sizes = low if low == high else f"{low} low in the head and {high} high in it"
        yield (
            f"The credible regions include the head model's error, with a standard deviation along each "
            f"axis of {sizes}."
        )
    if "head_to_mri" in track.anatomy:
        yield "A given transform aligned the head with the MRI [state how it was made, and its error]."


def _noise(track: Fields) -> Iterator[str]:
    noise = track.noise
    if "covariance_from" not in noise:
        return
    yield (
        f"The data were whitened with a noise covariance ({noise['covariance_from']}) of rank "
        f"{noise['rank']}, with a shrinkage of {noise.get('shrinkage', 0):.2g}."
    )
    if source := noise.get("level_and_memory_from"):
        yield f"The noise's level and spectrum were estimated from the {source}."


def _named(source: dict[str, Any]) -> str:
    place = "anywhere"
    if source["label"] is not None:
        place = f"in the label {source['label']}"
    elif source["center"] is not None:
        place = f"within {1e3 * source['radius']:g} mm of {_mm(source['center'])}"
    facts = [place, *["with a mirrored twin"] * source["mirrored"]]
    if source["orientation"] is not None:
        facts.append(f"along ({', '.join(f'{value:.2g}' for value in source['orientation'])})")
    return f"{source['name']} ({', '.join(facts)})"


def _prior(track: Fields) -> Iterator[str]:
    settings, priors = track.settings, track.settings.get("priors", {})
    if named := settings.get("sources"):
        others = "Others could be found beside them" if settings["others"] else "No others were allowed"
        yield f"These sources were specified beforehand: {series(map(_named, named))}. {others}."
    if settings.get("n_dipoles", "auto") != "auto":
        yield f"The number of dipoles was fixed at {settings['n_dipoles']}."
    elif settings.get("others", True):
        most = f", with up to {priors['max_dipoles']} at a time" if "max_dipoles" in priors else ""
        yield f"The number of sources was inferred{most}."
    place = "anywhere inside the head model's source space"
    if priors.get("center") is not None:
        place = f"within {1e3 * priors['radius']:g} mm of {_mm(priors['center'])}"
    orientation = "free orientation"
    if priors.get("orientation") is not None:
        orientation = f"their moments along ({', '.join(f'{value:.2g}' for value in priors['orientation'])})"
    if settings.get("others", True):
        yield f"{'Other dipoles' if named else 'Dipoles'} could lie {place}, with {orientation}."
    if anatomy := settings.get("anatomical_prior"):
        yield (
            f"The anatomical prior of a source's place followed {anatomy['from']}, blurred by a standard "
            f"deviation of {anatomy['blur_mm']:.1f} mm for the errors of its placement and of the head model."
        )
    elif "shift_mm" in settings:
        yield "There was no anatomical prior."
    if priors.get("moment") is not None:
        yield f"Each component of a moment had a prior standard deviation of {1e9 * priors['moment']:g} nAm."
    if priors.get("motion") in MOTION:
        yield MOTION[priors["motion"]]
    if "misfit" in priors:
        yield f"The model allowed for its own error, with a misfit of {priors['misfit']:g} of the field."
    if error := settings.get("head_error_mm"):
        yield f"Of the regions' error, {error:g} mm was given for the head's position."


def _inference(track: Fields) -> Iterator[str]:
    settings = track.settings
    if np.isnan(track.p_source).any():
        yield "The result is from an earlier version of the tracker, whose sources have no probability."
        return
    details = [f"{settings['n_particles']} particles"] if "n_particles" in settings else []
    details += [f"seed {settings['seed']}"] if "seed" in settings else []
    how = "sampled by tempered sequential Monte Carlo"
    if settings.get("method", "smc") != "smc":
        how = "approximated around its mode"
    yield f"The posterior was {how}{f' ({series(details)})' if details else ''}."
    if "chance" in settings:
        yield (
            "Responses were told from ongoing activity by their power, against that of null data made from "
            "the same recording's noise. Sources were read from the draws by relabelling (Stephens 2000)."
        )
    if "block_s" in settings:
        yield f"Places were estimated every {1e3 * settings['block_s']:.3g} ms, and moments at each sample."
    yield (
        f"A source was called firm if its posterior probability was at least {FIRM_PROBABILITY} and its 95% "
        f"credible region had a radius of at most {FIRM_RADIUS:g} mm."
    )


def _anatomy(track: Fields) -> Iterator[str]:
    if not has_mni(track):
        yield anatomy_text(track)
        return
    anatomy, areas = track.anatomy, areas_of(track.anatomy)
    yield (
        "Positions are in the head frame, and were brought to MNI space (MNI305, as in FreeSurfer) by an "
        f"affine transform from {anatomy['from']}."
    )
    if anatomy["approximate"] and "error" in anatomy:
        yield "MNI coordinates that fell just outside the standard brain were taken to its edge."
    yield (
        f"Each source was named by its posterior over the areas of {areas.title}, with an error of "
        f"registration of {1e3 * areas.error:.1f} mm along each axis."
    )
