"""The subspace that the data are whitened in: from the projectors, the header, the data and `rank`."""

from collections.abc import Sequence
from typing import NamedTuple

import mne
import numpy as np
from jaxtyping import Bool, Float

from megjax.feedback.problems import InputError, Remarks
from megjax.recordings.cleaning import subspaces
from megjax.recordings.cleaning.outside import Family
from megjax.recordings.cleaning.scan import thinned
from megjax.recordings.cleaning.sensor_array import SensorArray
from megjax.recordings.cleaning.subspaces import Features, Scatter, Split

Rank = int | dict[str, int] | str | None

KINDS = {"mag": ("mag",), "grad": ("grad",), "meg": ("mag", "grad"), "eeg": ("eeg",)}
LEAST_RANK = 3
MOST_BY_ICA = 0.25  # share of MEG's directions: a larger loss is MaxFilter's
# Shares of each channel's variance that are added to the covariance. MaxFilter takes a few percent out of
# every source, where it leaves the noise quietest: on one side's sensors this cuts a bias of 5 mm to about 1.
MAXFILTER_RIDGE, FADING_RIDGE = 0.15, 0.05
NOT_EMPTY = 0.05  # the data's power in a direction, over their median, that shows it was not emptied in them


class Subspace(NamedTuple):
    """What is left of the channels after cleaning."""

    features: Features
    rank: int
    """Of the noise. There are fewer features where more was set aside."""
    ridge: float
    interpolated: Bool[np.ndarray, " channels"]
    """These channels are to be dropped, and the search made again."""
    notes: list[str]
    warnings: list[str]

    def report(self, remarks: Remarks) -> None:
        for text in self.notes:
            remarks.note(text)
        remarks.warn(*self.warnings)


def check_rank(rank: Rank, types: Sequence[str]) -> None:
    """Refuse a `rank` that MNE would not take for channels of these types."""
    if rank is None or (isinstance(rank, str) and rank in ("info", "full")):
        return
    for kind, value in rank.items() if isinstance(rank, dict) else [(None, rank)]:
        most = len(types) if kind is None else int(np.isin(types, KINDS.get(kind, ())).sum())
        if kind is not None and kind not in KINDS and kind not in mne.io.get_channel_type_constants():
            raise InputError(f"rank has the key {kind!r}. Its keys are sensor types: {', '.join(KINDS)}.")
        if most and not (isinstance(value, int | np.integer) and LEAST_RANK <= value <= most):
            what = f"rank[{kind!r}] must be" if kind else "rank must be None, 'info', 'full', a dict or"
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


class Search:
    """Finds the directions that are left, from the `cov` of the noise, its `sizes` and the `data`.

    `families` are what ICA may have been aimed at. With none, no guess is made at what it removed.
    """

    def __init__(
        self,
        sensors: SensorArray,
        sizes: Float[np.ndarray, " channels"],
        cov: Scatter,
        data: Scatter,
        families: Sequence[Family],
        rank: Rank,
    ) -> None:
        self.projector, self.types = sensors.projector, sensors.types
        self.fields, self.expansion = thinned(sensors.node_fields), _expansion(sensors.info)
        self.sizes, self.cov, self.data, self.families, self.asked = sizes, cov, data, families, rank
        self.n_projected = len(sizes) - round(np.trace(self.projector))
        self.ridge, self.interpolated = 0.0, np.zeros(len(sizes), bool)
        self.notes, self.warnings = list[str](), list[str]()

    def subspace(self) -> Subspace:
        parts = [self._of_kind(kind) for kind in ("meg", "eeg") if np.isin(self.types, KINDS[kind]).any()]
        features, rank = np.vstack([part for part, _ in parts]), sum(rank for _, rank in parts)
        if len(parts) > 1:  # ICA may have been fitted to both kinds at once
            n_set_aside = rank - len(features)
            features, rank = self._undone("MEG and EEG", _independent(features, self.sizes), None)
            rank += n_set_aside
        if isinstance(self.asked, int | np.integer):
            features, rank = self._cut(features, int(self.asked), rank, "rank"), min(rank, int(self.asked))
        self.notes.append(
            f"Whitened {len(self.sizes)} channels at rank {rank}, with {self.n_projected} projected out."
        )
        return Subspace(features, rank, self.ridge, self.interpolated, self.notes, self.warnings)

    def _of_kind(self, kind: str) -> tuple[Features, int]:
        own = np.isin(self.types, KINDS[kind])
        rows, types = self.projector[own] / self.sizes[own, None], self.types[own]
        header = self.expansion.kept if self.expansion and kind == "meg" else None
        if header is None and not self.cov.is_diagonal and len(set(types)) > 1:
            rows = rows / _noise_floors(rows, types, self.cov)[:, None]
        asked = self.asked if isinstance(self.asked, dict) else {}
        if kind not in asked and asked.keys() & set(types):
            parts = []
            for name in np.unique(types).tolist():
                part = _independent(rows[types == name], self.sizes)
                parts.append(self._cut(part, asked.get(name), len(part), f"rank[{name!r}]"))
            rows = np.vstack(parts)
        features = _independent(rows, self.sizes)
        limit = asked.get(kind)
        if header is not None:
            self.ridge = MAXFILTER_RIDGE
            limit = header - int(own.sum() - len(features)) if self.asked == "info" else limit
        features, rank = self._undone(kind.upper(), features, header)
        limit = min(limit, rank) if limit and self.asked == "info" else limit
        return self._cut(features, limit, rank, f"rank[{kind!r}]"), min(rank, limit or rank)

    def _cut(self, features: Features, asked: int | None, rank: int, name: str) -> Features:
        """The loudest so many directions."""
        if asked is None or asked >= len(features):
            if asked is not None and asked > rank:
                self.notes.append(f"{name} is {asked}, but only {rank} directions are left. Used those.")
            return features
        return subspaces.split(features, self.cov).vectors[:, :asked].T @ features

    def _undone(self, label: str, features: Features, header: int | None) -> tuple[Features, int]:
        """The features that cleaning left, less what is set aside with it, and their rank before that."""
        most, targets, fades = len(features), [], False
        if header is not None and header >= most:
            return features, most
        for scatter in (self.data,) if self.cov.is_diagonal else (self.cov, self.data):
            if scatter is self.cov:
                parted = self._split_by_cov(label, features, header)
                fades = parted.fades
            else:
                parted = subspaces.split(features, scatter, exact=True)
            if parted.rank == len(features):
                continue
            if label == "EEG" or (header is None and parted.rank >= (1 - MOST_BY_ICA) * len(features)):
                targets += self._name_causes(label, features, parted)
                is_untouched = not self.cov.is_diagonal and scatter is self.data and not fades
                before = self.cov.matrix if is_untouched else None
                if self.families:
                    features = subspaces.undo_ica(features, parted, self.fields, before)
                else:
                    features = parted.vectors[:, : parted.rank].T @ features
            elif header is not None or scatter is self.cov or scatter.n_samples > 2 * most:
                self.ridge = MAXFILTER_RIDGE
                features = parted.vectors[:, : parted.rank].T @ features
                if header is None and not isinstance(self.asked, int | np.integer | dict):
                    self._warn_of_rank(label, most, parted.rank)
        rank = len(features)
        if header is not None and rank < header - self.n_projected and not fades:
            self.notes.append(f"Cleaning such as ICA lowered the rank from MaxFilter's {header} to {rank}.")
            targets = list(self.families)
            if rank < (1 - MOST_BY_ICA) * header:
                self._warn_of_rank(label, header, rank)
        if named := {family.name: family for family in targets}:
            features = subspaces.without(subspaces.family_patterns(features, list(named.values())), features)
            self.notes.append(
                f"What it removed may have been {' and '.join(named)}, so {rank - len(features)} such "
                f"patterns are set aside from the {label} and its lead field."
            )
        return features, rank

    def _split_by_cov(self, label: str, features: Features, header: int | None) -> Split:
        parted = subspaces.split(features, self.cov, exact=header is not None)
        if header is not None and parted.rank > header and self.expansion:
            # Part of a helmet has no cliff, but next to nothing beyond MaxFilter's rank.
            floor = subspaces.FAINT**2 * np.median(parted.values[:header])
            ends = [n for n in self.expansion if n >= parted.rank or parted.values[n] <= floor]
            if not ends:
                self._warn_of_rank(label, header, parted.rank)
            elif self.cov.n_samples > 2 * header:
                parted = parted._replace(rank=min(ends[0], parted.rank))
        if self._not_empty_in_data(features, parted):
            if label == "EEG" and not self.cov.is_given:
                # A short baseline after a low-pass has fewer independent samples than there are electrodes.
                parted = parted._replace(rank=len(features), fades=True)
            else:
                self._warn_of_rank(label, header or len(features), parted.rank)
        self.ridge = max(self.ridge, FADING_RIDGE * parted.fades)
        return parted

    def _name_causes(self, label: str, features: Features, parted: Split) -> list[Family]:
        """Mark the interpolated channels. Returns the families that ICA seems to have been aimed at."""
        filters = parted.empty.T @ features
        self.interpolated |= subspaces.interpolated(filters, self.sizes, self.fields, self.projector)
        self.notes.append(
            f"Cleaning such as ICA emptied {len(filters)} of the {label}'s directions. The lead field loses "
            "them too."
        )
        return [
            family for family in self.families if subspaces.aimed_at(features, parted, self.fields, family)
        ]

    def _not_empty_in_data(self, features: Features, parted: Split) -> bool:
        kept, empty = np.split(self.data.variances(parted.vectors.T @ features), [parted.rank])
        return bool(len(empty) and empty.mean() > NOT_EMPTY * np.median(kept))

    def _warn_of_rank(self, label: str, header: int, rank: int) -> None:
        self.warnings.append(
            f"The {label} header implies rank {header}, but the noise has rank {rank}. Check that the "
            "recording and its covariance were cleaned alike, or give the rank."
        )
