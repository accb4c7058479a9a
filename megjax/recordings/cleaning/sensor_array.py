"""The channels in use, with their projector and the fields that the brain and artefacts make at them."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Self

import mne
import numpy as np
from jaxtyping import Bool, Float, Int

from megjax.arrays import on_host
from megjax.files.channel_names import projector
from megjax.forward.scanning import Fields
from megjax.forward.table import stencil
from megjax.recordings.cleaning.outside import Family, outside_families
from megjax.recordings.cleaning.scan import Matrix
from megjax.recordings.head.lead_field import LeadField
from megjax.recordings.head.sensing import Sensing
from megjax.recordings.inputs import channels

NANO = 1e-9  # moments are in nA·m inside


@dataclass(frozen=True)
class SensorArray:
    """The channels in use, and the lead field at them."""

    sensing: Sensing
    lead_field: LeadField
    names: list[str]

    def of(self, kept: Bool[np.ndarray, " channels"], label: str) -> Self:
        """With these channels only, if they suffice. `label` names the recording."""
        if kept.all():
            return self
        return replace(self, names=channels.enough([*compress(self.names, kept)], label))

    @cached_property
    def info(self) -> mne.Info:
        info = self.sensing.info
        picks = [info.ch_names.index(name) for name in self.names]
        info = info.copy() if self.names == info.ch_names else mne.pick_info(info, picks, verbose="error")
        info["subject_info"] = None  # a result is passed around more freely than a recording
        return info

    @cached_property
    def types(self) -> np.ndarray:
        return np.array(self.info.get_channel_types())

    @cached_property
    def columns(self) -> Int[np.ndarray, " channels"]:
        return np.array([self.lead_field.names.index(name) for name in self.names])

    @cached_property
    def projector(self) -> Matrix:
        """Every input's projectors, and the electrodes' mean, which makes all references alike."""
        cov, noise = self.sensing.cov, self.sensing.noise
        projs = [*self.info["projs"], *(cov["projs"] if cov else ())]
        projs += [proj for proj in (noise.info["projs"] if noise else ()) if proj["active"]]
        projs += [{"data": {"col_names": self.names, "data": (self.types == "eeg")[None]}}]
        return projector(projs, self.names)

    @cached_property
    def node_fields(self) -> Fields:
        """At points all over the head, for 1 nA·m."""
        table = self.lead_field.table
        rows = np.asarray(table.rows)[self.lead_field.coarse()]
        return NANO * np.take(np.asarray(table.values)[rows], self.columns, axis=-1)

    @property
    def node_places(self) -> Float[np.ndarray, "nodes 3"]:
        """m."""
        return 1e-3 * self.lead_field.grid[self.lead_field.coarse()]

    def lead_at(self, places: Float[np.ndarray, "n 3"]) -> Float[np.ndarray, "n 4 3 channels"]:
        """The lead field at places in mm, and its slopes per mm along x, y and z."""
        with on_host():
            rows, weights = stencil(self.lead_field.table, np.asarray(places, float))  # type: ignore[arg-type]
        return np.einsum("pan,pnic->paic", weights, self.lead_field.table.values[rows][..., self.columns])

    @cached_property
    def families(self) -> list[Family]:
        found = outside_families(self.sensing.info, self.sensing.head.origin)
        picked = [family._replace(patterns=family.patterns[:, self.columns]) for family in found]
        return [family for family in picked if family.patterns.any()]
