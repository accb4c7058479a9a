"""One person's fits. Each is kept on disk as soon as it is whole, and is not made twice."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from megjax.anatomy.landmarks import landmarks_file
from megjax.feedback.problems import InputError
from megjax.feedback.progress import staying_shown
from megjax.feedback.verbosity import log_level
from megjax.report.page import save_report
from megjax.runtime.atomic import NO_ROOM, replacing
from megjax.runtime.threads import one_blas_thread
from megjax.study.conditions import Recorded
from megjax.study.findings import Findings
from megjax.study.fingerprint import fingerprint, first_fingerprint
from megjax.study.people import Person, safe_name
from megjax.study.source_model import GroupSource, Modelled, fit_model
from megjax.tracking.offline import track_one
from megjax.tracking.options.arguments import Options

PLACEHOLDER = "{person}"
TRACK, REPORT, FINDINGS = "track.h5", "report.html", "findings.npz"


@dataclass(frozen=True)
class Task:
    """All that a worker needs for one person."""

    person: Person
    options: Mapping[str, Any]
    conditions: tuple[str, ...]
    """Empty for all that the recording holds."""
    epoch: tuple[float, float]
    out: Path
    overwrite: bool
    model: tuple[GroupSource, ...] = ()
    """The group's sources, once they are known."""


@dataclass(frozen=True)
class Outcome:
    """What became of one person."""

    person: Person
    findings: dict[str, Findings] = field(default_factory=dict)
    errors: dict[str, str] = field(default_factory=dict)
    """By condition, or under "" if the fault is the whole recording's."""
    n_fitted: int = 0
    """In this run."""
    is_earlier: bool = False
    """Some of the fits that were kept are from the first megjax with studies."""
    model: dict[str, Modelled] = field(default_factory=dict)
    model_error: str = ""


def result_path(person: Person, condition: str, kind: str) -> Path:
    """Inside the study's folder."""
    return person.stem.with_name(f"{person.stem.name}_desc-{safe_name(condition, '[^A-Za-z0-9]')}_{kind}")


def own_options(person: Person, given: Mapping[str, Any]) -> Options:
    """What the user gave, and for the rest what the layout holds."""
    own: dict[str, Any] = {
        name: type(value)(str(value).replace(PLACEHOLDER, person.name))
        if isinstance(value, str | Path)
        else value
        for name, value in given.items()
        if value is not None or name == "baseline"
    }
    found = dict(person.found)
    if "noise" in own:
        found.pop("cov", None)
    if "subject" in own and "subject" in found and own["subject"] != found["subject"]:
        found.pop("bem", None)  # It is the other subject's.
    is_marked = person.bids_root and landmarks_file(person.files[0])
    can_align = "trans" in own | found or ("subject" in found and is_marked)
    if not can_align or own.get("device_frame"):
        found = {name: found[name] for name in found.keys() - {"bem", "subject", "subjects_dir"}}
    if "bem" in own or "forward" in own:
        found.pop("bem", None)
    if "bem" in own | found:
        found.pop("forward", None)
    if "subject" not in own | found:
        own.pop("subjects_dir", None)
    return Options(**found | own)


class _Work:
    """The recording is read only if there is something to fit."""

    def __init__(self, task: Task) -> None:
        self.task, self.options, self.n_fitted = task, own_options(task.person, task.options), 0
        self.fingerprint = fingerprint(task.person, self.options, task.epoch)
        self.is_earlier, self.model_path = False, task.out / f"{task.person.stem}_model.npz"

    @cached_property
    def recorded(self) -> Recorded:
        return Recorded(self.task.person, self.task.conditions, self.task.epoch, self.options.band)

    @cached_property
    def fitting_options(self) -> Options:
        options = self.options.aligned(self.recorded.info, self.task.person.files[0])
        return replace(options, band=None) if self.recorded.was_continuous else options

    def conditions(self) -> list[str]:
        if self.task.conditions:
            return list(self.task.conditions)
        path = self.task.out / f"{self.task.person.stem}_conditions.json"
        with suppress(OSError, ValueError, KeyError, TypeError):
            return json.loads(path.read_bytes())[self.fingerprint]
        names = self.recorded.names()
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path, overwrite=True) as scratch:
            scratch.write_text(json.dumps({self.fingerprint: names}), encoding="ascii")
        return names

    def findings(self, condition: str) -> Findings:
        person, name = self.task.person, ascii((self.fingerprint, condition))
        out = self.task.out
        paths = {kind: out / result_path(person, condition, kind) for kind in (TRACK, REPORT, FINDINGS)}
        is_kept = not self.task.overwrite and all(path.is_file() for path in paths.values())
        if is_kept and (kept := Findings.read(paths[FINDINGS], name)):
            return kept
        first = is_kept and first_fingerprint(person, self.options, self.task.epoch)
        if first and (kept := Findings.read(paths[FINDINGS], ascii((first, condition)))):
            self.is_earlier = True
            return kept
        options = self.fitting_options
        track = track_one(self.recorded.runs(condition), options)
        track = replace(
            track,
            settings=track.settings | {"file": person.files[0].name, "condition": condition},
            warnings=[*self.recorded.remarks.warnings, *track.warnings],
        )
        paths[FINDINGS].parent.mkdir(parents=True, exist_ok=True)
        paths[FINDINGS].unlink(missing_ok=True)  # It is written last, and vouches for the others.
        self.model_path.unlink(missing_ok=True)
        track.save(paths[TRACK], overwrite=True)
        anatomy = {name: getattr(options, name) for name in ("trans", "subject", "subjects_dir")}
        save_report(track, paths[REPORT], overwrite=True, **anatomy)
        findings = Findings.of(track)
        findings.save(paths[FINDINGS], name)
        self.n_fitted += 1
        return findings

    def model(self, conditions: list[str]) -> dict[str, Modelled]:
        """It is fitted again whenever the group's sources change."""
        sources = [[np.round(each, 3).tolist() for each in source[1:]] for source in self.task.model]
        described = self.fingerprint, conditions, [source.name for source in self.task.model], sources
        name, shape = hashlib.sha256(ascii(described).encode()).hexdigest(), Modelled._fields
        # A damaged archive fails with nearly every kind of exception.
        with suppress(Exception), self.model_path.open("rb") as file:
            if (kept := np.load(file))["name"] == name:
                return {
                    one: Modelled._make(kept[f"{part}{k}"] for part in shape)
                    for k, one in enumerate(conditions)
                }
        found = fit_model(
            {one: self.recorded.runs(one) for one in conditions}, self.fitting_options, self.task.model
        )
        arrays: dict[str, Any] = {
            f"{part}{k}": getattr(found[one], part) for k, one in enumerate(conditions) for part in shape
        }
        with replacing(self.model_path, overwrite=True) as scratch:
            np.savez(scratch, name=name, **arrays)
        return found


def _reason(error: Exception, person: Person) -> str:
    """A full disk is nobody's own fault, and would stop the others too."""
    if isinstance(error, OSError) and error.errno in NO_ROOM:
        raise error
    text = str(error) if isinstance(error, InputError | OSError) else f"{type(error).__name__}: {error}"
    return text if person.files[0].name in text else f"{person.files[0].name}: {text}"


def fit_person(task: Task) -> Outcome:
    """Whatever goes wrong with this person's files is reported, not raised."""
    person, findings, errors = task.person, {}, {}
    with staying_shown(), log_level("error"), one_blas_thread():
        try:
            work = _Work(task)
            conditions = work.conditions()
        except Exception as error:
            return Outcome(person, errors={"": _reason(error, person)})
        for condition in conditions:
            try:
                findings[condition] = work.findings(condition)
            except Exception as error:
                errors[condition] = _reason(error, person)
        outcome = Outcome(person, findings, errors, work.n_fitted, work.is_earlier)
        try:
            return replace(outcome, model=work.model([*findings])) if task.model and findings else outcome
        except Exception as error:
            return replace(outcome, model_error=_reason(error, person))


def glimpse(task: Task) -> dict[str, Float[np.ndarray, " T"]]:
    """The times of each condition that would be fitted. Empty if the files cannot be used."""
    with log_level("error"), suppress(Exception):
        work = _Work(task)
        return {name: work.recorded.runs(name)[0].times for name in task.conditions or work.recorded.names()}
    return {}
