"""The little of one fit that a study needs: its sources in MNI space, with their waveforms."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Shaped

from megjax.anatomy.areas import Anatomy
from megjax.anatomy.registration import error_of, in_mni
from megjax.feedback.problems import InputError
from megjax.results.anatomy import anatomy_text, has_mni, is_approximate
from megjax.results.conversion import source_columns
from megjax.results.fields import Fields
from megjax.results.sources import Source, at_peaks, find_sources
from megjax.results.unmixing import main_directions, unmix_each
from megjax.runtime.atomic import replacing

COLUMNS = ("probability", "radius_mm", "amplitude_nAm", "peak_ms", "name")


def rotation_of(anatomy: Anatomy) -> Float[np.ndarray, "3 3"]:
    """Takes a current from the head frame to MNI space. It turns with the head, and keeps its size."""
    left, _, right = np.linalg.svd(np.array(anatomy["head_to_mni"])[:3, :3])
    return left @ right


def _moments(track: Fields, sources: list[Source]) -> Float[np.ndarray, "sources T 3"]:
    """In A·m over the whole window, each given that it is there.

    A track holds a moment only while the source is on, and such pieces would average to steps. So it is
    read from the data. Where the track lacks the fields or the data, its own moment stands.
    """
    moments = np.zeros((len(sources), len(track.times), 3))
    for moment, source in zip(moments, sources, strict=True):
        samples, columns = np.nonzero(track.source == source.identity)
        moment[samples] = track.moment[samples, columns]
    has_fields = all(source.identity in track.field_sources for source in sources)
    if not (sources and has_fields and len(track.signal_times) == len(track.times)):
        return moments
    directions = main_directions(track, sources)
    waveforms = unmix_each(track, sources, directions)[0] @ track.measured
    return np.where(np.isfinite(waveforms)[..., None], waveforms[..., None] * directions[:, None], moments)


@dataclass(frozen=True)
class Findings:
    """Of one person in one condition. The rows are those of `DipoleTrack.sources` that have a place."""

    times: Float[np.ndarray, " T"]
    """s."""
    place: Float[np.ndarray, "rows 3"]
    """mm in MNI space."""
    cov: Float[np.ndarray, "rows 3 3"]
    """mm². Where a template stands in for the MRI, its error is included."""
    moment: Float[np.ndarray, "rows T 3"]
    """nAm along MNI's axes, given that the source is there."""
    columns: dict[str, Shaped[np.ndarray, " rows"]]
    """`COLUMNS`, and ``row``, which is the source's number in the person's own report."""
    approximate: bool
    warnings: list[str]

    @classmethod
    def of(cls, track: Fields) -> Self:
        if not has_mni(track):
            raise InputError(f"{anatomy_text(track)} Give the head's digitisation, or trans and subject.")
        sources = find_sources(track)
        table = source_columns(track, sources)
        rows = np.flatnonzero(np.isfinite(table["x_mm"]) & np.isfinite(table["probability"]))
        stretch = np.array(track.anatomy["head_to_mni"])[:3, :3]
        placed = [sources[row] for row in rows]
        peaks = at_peaks(placed)
        template_error = is_approximate(track) * 1e6 * error_of(track.anatomy) ** 2 * np.eye(3)
        return cls(
            times=track.times,
            place=1e3 * in_mni(track.anatomy, track.pos[peaks]),
            cov=1e6 * stretch @ track.pos_cov[peaks] @ stretch.T + template_error,
            moment=1e9 * _moments(track, placed) @ rotation_of(track.anatomy).T,
            columns={name: np.asarray(table[name])[rows] for name in COLUMNS} | {"row": rows + 1},
            approximate=is_approximate(track),
            warnings=list(track.warnings),
        )

    def save(self, path: Path, fingerprint: str) -> None:
        arrays: dict[str, Any] = vars(self) | self.columns | {"fingerprint": fingerprint}
        del arrays["columns"]
        with replacing(path, overwrite=True) as scratch:
            np.savez(scratch, **arrays)

    @classmethod
    def read(cls, path: Path, fingerprint: str) -> Self | None:
        """None unless the file is whole, and was made from the same inputs."""
        try:
            with path.open("rb") as file:
                saved = dict(np.load(file))
            if saved.pop("fingerprint") != fingerprint:
                return None
            columns = {name: saved.pop(name) for name in (*COLUMNS, "row")}
            plain = {name: saved.pop(name).tolist() for name in ("approximate", "warnings")}
            return cls(**saved, **plain, columns=columns)
        except Exception:  # A damaged archive fails with nearly every kind.
            return None
