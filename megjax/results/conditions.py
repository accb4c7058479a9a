"""The result of tracking several conditions in one fit."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import megjax
from megjax.feedback.checks import checked
from megjax.feedback.problems import InputError
from megjax.feedback.verbosity import log_level
from megjax.models.contrast import SHIFT_COLUMNS
from megjax.results.fields import PER_SAMPLE_AND_DIPOLE
from megjax.results.hdf5_writing import created
from megjax.results.joining import only_columns
from megjax.results.refitting import Call, refit
from megjax.results.sources import find_sources, lead_fields
from megjax.results.storage import opened
from megjax.results.summary import counted
from megjax.results.track import DipoleTrack, read_track
from megjax.runtime.atomic import replacing, temporary_folder

if TYPE_CHECKING:
    import pandas as pd

FORMAT, FORMAT_VERSION = "megjax conditions", 1
COLUMNS = (
    *("name", "firm", *SHIFT_COLUMNS),
    *("size_ratio", "size_ratio_low", "size_ratio_high", "latency_ms", "latency_low_ms", "latency_high_ms"),
    "polarity",
)


@dataclass(frozen=True, repr=False, eq=False)
class Conditions(Mapping[str, DipoleTrack]):
    """A `DipoleTrack` for each condition, by its name. A source has one number and one place in all."""

    tracks: dict[str, DipoleTrack]
    contrasts: list[dict[str, Any]]
    """A row of `compare` for each source and each ordered pair, with ``first``, ``second`` and ``source``."""
    call: Call | None = None

    def __getitem__(self, name: str) -> DipoleTrack:
        if name not in self.tracks:
            raise KeyError(self._unknown(name))
        return self.tracks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.tracks)

    def __len__(self) -> int:
        return len(self.tracks)

    def __repr__(self) -> str:
        n = len(find_sources(next(iter(self.values()))))
        return f"<Conditions | {', '.join(map(repr, self))}, {counted(n, 'source')}>"

    def _repr_html_(self) -> str:
        return megjax._notebook_html(self)

    def refit(self, **changes: Any) -> Conditions:
        """Fit the same conditions again, with some arguments changed.

        Parameters
        ----------
        **changes
            Arguments of `track_conditions`, or fields of `Priors`.

        Returns
        -------
        Conditions
            A new result.
        """
        return refit(self.call, changes)

    def _unknown(self, name: object) -> str:
        return f"There is no condition {name!r}. Choose among {', '.join(map(repr, self))}."

    def compare(self, first: str, second: str) -> pd.DataFrame:
        """Whether each source moved, grew or came later, from the first condition to the second.

        Parameters
        ----------
        first, second
            The conditions' names.

        Returns
        -------
        pandas.DataFrame
            Indexed as ``sources()`` is. It has ``p_moved``, ``shift_mm``, ``size_ratio`` and ``latency_ms``,
            with 95% intervals. docs/conditions.md lists the columns.
        """
        import pandas as pd

        for name in (first, second):
            if not isinstance(name, str) or name not in self.tracks:
                raise InputError(self._unknown(name))
        if first == second:
            raise InputError(f"Both conditions are {first!r}. Give two different ones.")
        rows = [row for row in self.contrasts if (row["first"], row["second"]) == (first, second)]
        kinds = dict.fromkeys(COLUMNS[2:], float) | {"firm": bool, "source": int}
        return pd.DataFrame(rows, columns=["source", *COLUMNS]).astype(kinds).set_index("source")

    @checked
    @log_level()
    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write an HDF5 file that `read_conditions` opens. It appears whole or not at all.

        Parameters
        ----------
        path
            The file.
        overwrite
            Whether to replace one that exists.
        """
        with replacing(Path(path), overwrite=overwrite) as scratch, created(scratch) as (file, check):
            file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
            file["names"], file["contrasts"] = json.dumps(list(self)), json.dumps(self.contrasts)
            for index, track in enumerate(self.values()):
                with temporary_folder() as folder:
                    track.save(folder / "track.h5")
                    file[f"tracks/{index}"] = np.fromfile(folder / "track.h5", np.uint8)
                check()


@checked
@log_level()
def read_conditions(path: str | Path) -> Conditions:
    """Open what `Conditions.save` wrote.

    Parameters
    ----------
    path
        A conditions.h5.

    Returns
    -------
    Conditions
        With each condition's track.
    """
    with opened(Path(path), "conditions", FORMAT_VERSION) as file, temporary_folder() as folder:
        tracks = {}
        for index, name in enumerate(json.loads(file["names"][()])):
            (folder / "track.h5").write_bytes(file[f"tracks/{index}"][()].tobytes())
            tracks[name] = read_track(folder / "track.h5")
        return Conditions(tracks, json.loads(file["contrasts"][()]))


def with_same_sources(tracks: list[DipoleTrack]) -> list[DipoleTrack]:
    """Tracks of one fit on the same times, in which source k has column k - 1 and is the k-th row of each.

    A source's samples are those at which it is on in any track. Where it is not on, its moment is zero.
    """
    identities = np.stack([track.source for track in tracks])
    lives = {name: (identities == name).any(axis=(0, 2)) for name in np.unique(identities[identities > 0])}
    order = sorted(lives, key=lambda name: lives[name].argmax())
    if not order:
        return [only_columns(track, [False] * track.source.shape[1]) for track in tracks]
    powers = np.stack([track.power for track in tracks])
    peaks = [
        np.unravel_index(np.where(identities == name, powers, -1).argmax(), powers.shape) for name in order
    ]
    typical = {
        field: np.stack([getattr(tracks[k], field)[sample, column] for k, sample, column in peaks])
        for field in PER_SAMPLE_AND_DIPOLE
    }
    alive, numbers = np.stack([lives[name] for name in order], axis=1), np.arange(1, len(order) + 1)
    leads = {name: field for track in tracks for name, field in lead_fields(track).items()}
    has_lead, kept = np.isin(order, list(leads)), [leads[name] for name in order if name in leads]

    def renumbered(track: DipoleTrack) -> DipoleTrack:
        serves = track.source[:, None] == np.array(order)[:, None]
        is_on, columns = serves.any(axis=2), serves.argmax(axis=2)
        off: dict[str, Any] = {
            "pos": track.head_origin,
            "pos_cov": 0.6 * np.cov(track.head_surface.T),  # of a ball, from its surface's
            "moment_cov": typical["moment_cov"],
            "p_main_mode": 1,
        }
        fields: dict[str, Any] = {}
        for name, usual in typical.items():
            values = getattr(track, name)[np.arange(len(columns))[:, None], columns]
            beside = 0 * usual if name in ("moment", "p_active", "power") else usual
            values[~is_on] = np.broadcast_to(beside, values.shape)[~is_on]
            values[~alive] = np.broadcast_to(off.get(name, 0), values.shape)[~alive]
            fields[name] = values
        fields["source"] = (alive * numbers).astype(track.source.dtype)
        # In a condition where a source is never on, it is neither probable nor firm.
        is_there = is_on.any(axis=0)
        for name in ("firm", "p_source", "log_odds"):
            fields[name] = fields[name] * is_there
        drawn = np.searchsorted(track.times, track.draw_times).clip(max=len(columns) - 1)
        draws = np.take_along_axis(track.draws, columns[drawn][:, None, :, None], axis=2)
        odds = typical["log_odds_moving"]
        return replace(
            track,
            **fields,
            draws=np.where(is_on[drawn][:, None, :, None], draws, np.nan),
            log_evidence_still=-np.maximum(odds, 0),
            log_evidence_moving=np.minimum(odds, 0),
            field_sources=numbers[has_lead].astype(track.field_sources.dtype),
            fields=np.reshape(kept, (-1, *track.fields.shape[1:])),
        )

    return [renumbered(track) for track in tracks]
