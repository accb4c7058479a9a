"""The subspace that the data are whitened in: from the projectors, the header, the data and `rank`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Bool, Float

from megjax.forward.scanning import Fields
from megjax.problems import InputError, Remarks
from megjax.recordings.cleaning import subspaces
from megjax.recordings.cleaning.outside import Family
from megjax.recordings.cleaning.scan import Matrix
from megjax.recordings.cleaning.subspaces import Features, Scatter, Split

Rank = int | dict[str, int] | str | None

KINDS = {"mag": ("mag",), "grad": ("grad",), "meg": ("mag", "grad"), "eeg": ("eeg",)}
LEAST_RANK = 3
MOST_BY_ICA = 0.25  # share of MEG's directions: a larger loss is MaxFilter's
# Shares of each channel's variance that are added to the covariance. MaxFilter takes a few percent out of
# every source, where it leaves the noise quietest: on one side's sensors this cuts a bias of 5 mm to about 1.
MAXFILTER_RIDGE, FADING_RIDGE = 0.15, 0.05
NOT_EMPTY = 0.05  # the data's power in a direction, over their median, that shows it was not emptied in them


@dataclass
class Subspace:
    """What is left of the channels after cleaning."""

    features: Features
    rank: int = 0
    """Of the noise. There are fewer features where more was set aside."""
    ridge: float = 0.0
    interpolated: Bool[np.ndarray, " channels"] = field(default_factory=lambda: np.zeros(0, bool))
    """These channels are to be dropped, and the search made again."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def report(self, remarks: Remarks) -> None:
        for text in self.notes:
            remarks.note(text)
        for text in self.warnings:
            remarks.warn(text)


def check_rank(rank: Rank, types: Sequence[str]) -> None:
    """Refuse a `rank` that MNE would not take for channels of these types."""
    if rank is None or (isinstance(rank, str) and rank in ("info", "full")):
        return
    for kind, value in rank.items() if isinstance(rank, dict) else [(None, rank)]:
        most = len(types) if kind is None else int(np.isin(types, KINDS.get(kind, ())).sum())
        if kind is not None and kind not in KINDS and kind not in mne.io.get_channel_type_constants():
            raise InputError(f"rank has the key {kind!r}. Its keys are sensor types: {', '.join(KINDS)}.")
        if most and not (isinstance(value, int | np.integer) and LEAST_RANK <= value <= most):
            what = (
                "rank must be None, 'info', 'full', a dict or" if kind is None else f"rank[{kind!r}] must be"
            )
            raise InputError(f"{what} a number from {LEAST_RANK} to {most}, got {value!r}.")


class Expansion(NamedTuple):
    """MaxFilter's components inside the head, as the header counts them."""

    kept: int
    """At the first head position. With movement compensation, each later one keeps others."""
    whole: int


def _expansion(info: mne.Info) -> Expansion | None:
    for record in info["proc_history"]:
        sss = record.get("max_info", {}).get("sss_info", {})
        if "in_order" in sss:
            whole = int(sss["in_order"] + 1) ** 2 - 1
            return Expansion(int(np.sum(sss["components"][:whole])), whole)
    return None


def _independent(rows: Features, sizes: Float[np.ndarray, " channels"]) -> Features:
    """The combinations of the rows that the projectors have not made zero."""
    values, vectors = np.linalg.eigh((rows * sizes) @ (rows * sizes).T)
    return rows if values[0] > 1e-9 * values[-1] else vectors[:, values > 1e-9 * values[-1]].T @ rows


def _noise_floors(rows: Features, types: np.ndarray, cov: Scatter) -> Float[np.ndarray, " channels"]:
    """Each sensor type's typical direction, as a size. Magnetometers can be mostly the room's noise."""
    floors = np.ones(len(types))
    for kind in np.unique(types):
        own = rows[types == kind]
        floors[types == kind] = np.median(np.linalg.eigvalsh(own @ cov.matrix @ own.T))
    return np.sqrt(floors) if floors.min() > subspaces.ROUNDING else np.ones(len(types))


@dataclass(frozen=True, kw_only=True)
class Search:
    """All that says which directions are left."""

    info: mne.Info
    projector: Matrix
    sizes: Float[np.ndarray, " channels"]
    """Of each channel's noise."""
    cov: Scatter
    """The noise's, given or estimated."""
    data: Scatter
    fields: Fields
    families: Sequence[Family]
    """What ICA may have been aimed at. With none, no guess is made at the patterns that it removed."""
    rank: Rank

    @property
    def _is_full(self) -> bool:
        return bool(np.triu(self.cov.matrix, 1).any())

    def subspace(self) -> Subspace:
        types = np.array(self.info.get_channel_types())
        found = Subspace(self.projector[:0], interpolated=np.zeros(len(types), bool))
        parts = [
            self._of_kind(kind, types, found) for kind in ("meg", "eeg") if np.isin(types, KINDS[kind]).any()
        ]
        features = np.vstack(parts)
        n_set_aside = found.rank - len(features)
        if len(parts) > 1:  # ICA may have been fitted to both kinds at once
            features = _independent(features, self.sizes)
            features, rank = self._undone("MEG and EEG", features, None, found)
            found.rank = rank + n_set_aside
            n_set_aside = found.rank - len(features)
        if isinstance(self.rank, int | np.integer):
            features = self._cut(features, int(self.rank), found.rank, "rank", found)
            found.rank = min(found.rank, int(self.rank))
        n_projected = len(types) - round(np.trace(self.projector))
        found.features = features
        found.notes.append(
            f"Whitened {len(types)} channels at rank {found.rank}, with {n_projected} projected out."
        )
        return found

    def _of_kind(self, kind: str, types: np.ndarray, found: Subspace) -> Features:
        own = np.isin(types, KINDS[kind])
        rows, expansion = self.projector[own] / self.sizes[own, None], _expansion(self.info)
        header = expansion.kept if expansion and kind == "meg" else None
        if header is None and self._is_full and len(set(types[own])) > 1:
            rows = rows / _noise_floors(rows, types[own], self.cov)[:, None]
        asked = self.rank if isinstance(self.rank, dict) else {}
        if kind not in asked and asked.keys() & set(types[own]):
            parts = {
                name: _independent(rows[types[own] == name], self.sizes) for name in np.unique(types[own])
            }
            rows = np.vstack(
                [
                    self._cut(part, asked.get(name), len(part), f"rank[{name!r}]", found)
                    for name, part in parts.items()
                ]
            )
        features = _independent(rows, self.sizes)
        limit = asked.get(kind)
        if header is not None:
            found.ridge = MAXFILTER_RIDGE
            limit = header - int(own.sum() - len(features)) if self.rank == "info" else limit
        features, rank = self._undone(kind.upper(), features, header, found)
        limit = min(limit, rank) if limit and self.rank == "info" else limit
        features = self._cut(features, limit, rank, f"rank[{kind!r}]", found)
        found.rank += min(rank, limit or rank)
        return features

    def _cut(self, features: Features, asked: int | None, rank: int, name: str, found: Subspace) -> Features:
        """The loudest so many directions."""
        if asked is None or asked >= len(features):
            if asked is not None and asked > rank:
                found.notes.append(f"{name} is {asked}, but only {rank} directions are left. Used those.")
            return features
        return subspaces.split(features, self.cov).vectors[:, :asked].T @ features

    def _undone(
        self, label: str, features: Features, header: int | None, found: Subspace
    ) -> tuple[Features, int]:
        """The features that cleaning left, less what is set aside with it, and their rank before that."""
        most, suspects, fades = len(features), [], False
        if header is not None and header >= most:
            return features, most
        for scatter in (self.cov, self.data) if self._is_full else (self.data,):
            if scatter is self.cov:
                parted = self._split_by_cov(label, features, header, found)
                fades = parted.fades
            else:
                parted = subspaces.split(features, scatter, exact=True)
            if parted.rank == len(features):
                continue
            if label == "EEG" or (header is None and parted.rank >= (1 - MOST_BY_ICA) * len(features)):
                suspects += self._name_causes(label, features, parted, found)
                is_untouched = self._is_full and scatter is self.data and not fades
                before = self.cov.matrix if is_untouched else None
                if self.families:
                    features = subspaces.undo_ica(features, parted, self.fields, before)
                else:
                    features = parted.vectors[:, : parted.rank].T @ features
            elif header is not None or scatter is self.cov or scatter.n_samples > 2 * most:
                found.ridge = MAXFILTER_RIDGE
                features = parted.vectors[:, : parted.rank].T @ features
                if header is None and not isinstance(self.rank, int | np.integer | dict):
                    found.warnings.append(self._disagreement(label, most, parted.rank))
        rank, n_projected = len(features), len(self.projector) - round(np.trace(self.projector))
        if header is not None and rank < header - n_projected and not fades:
            found.notes.append(f"Cleaning such as ICA lowered the rank from MaxFilter's {header} to {rank}.")
            suspects = list(self.families)
            if rank < (1 - MOST_BY_ICA) * header:
                found.warnings.append(self._disagreement(label, header, rank))
        if named := {family.name: family for family in suspects}:
            features = subspaces.without(subspaces.family_patterns(features, list(named.values())), features)
            found.notes.append(
                f"What it removed may have been {' and '.join(named)}, so {rank - len(features)} such "
                f"patterns are set aside from the {label} and its lead field."
            )
        return features, rank

    def _split_by_cov(self, label: str, features: Features, header: int | None, found: Subspace) -> Split:
        parted = subspaces.split(features, self.cov, exact=header is not None)
        if header is not None and parted.rank > header and (expansion := _expansion(self.info)):
            # Part of a helmet has no cliff, but next to nothing beyond MaxFilter's rank.
            floor = subspaces.FAINT**2 * np.median(parted.values[:header])
            ends = [n for n in expansion if n >= parted.rank or parted.values[n] <= floor]
            if not ends:
                found.warnings.append(self._disagreement(label, header, parted.rank))
            elif self.cov.n_samples > 2 * header:
                parted = parted._replace(rank=min(ends[0], parted.rank))
        if self._not_empty_in_data(features, parted):
            if label == "EEG" and not self.cov.is_given:
                # A short baseline after a low-pass has fewer independent samples than there are electrodes.
                parted = parted._replace(rank=len(features), fades=True)
            else:
                found.warnings.append(self._disagreement(label, header or len(features), parted.rank))
        found.ridge = max(found.ridge, FADING_RIDGE * parted.fades)
        return parted

    def _name_causes(self, label: str, features: Features, parted: Split, found: Subspace) -> list[Family]:
        """Mark the interpolated channels. Returns the families that ICA seems to have been aimed at."""
        filters = parted.empty.T @ features
        found.interpolated |= subspaces.interpolated(filters, self.sizes, self.fields, self.projector)
        found.notes.append(
            f"Cleaning such as ICA emptied {len(filters)} of the {label}'s directions. The lead field loses "
            "them too."
        )
        return [
            family for family in self.families if subspaces.aimed_at(features, parted, self.fields, family)
        ]

    def _not_empty_in_data(self, features: Features, parted: Split) -> bool:
        turned = parted.vectors.T @ features
        power = np.sum(turned @ self.data.matrix * turned, axis=1)
        return bool(
            parted.rank < len(power)
            and power[parted.rank :].mean() > NOT_EMPTY * np.median(power[: parted.rank])
        )

    @staticmethod
    def _disagreement(label: str, header: int, rank: int) -> str:
        return (
            f"The {label} header implies rank {header}, but the noise has rank {rank}. Check that the "
            "recording and its covariance were cleaned alike, or give the rank."
        )
