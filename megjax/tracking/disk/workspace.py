"""A folder of results, and the unfinished work inside it.

Finished chunks of a track and a checkpoint are kept in a hidden folder. The results are made there too, and
moved out only when all are whole. So after any interruption there is no broken result, and a run can go on.
"""

import json
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import jax
import numpy as np
from filelock import Timeout

from megjax.feedback.problems import InputError
from megjax.results import generators, places, text_files, waveforms
from megjax.results.track import DipoleTrack, read_track
from megjax.runtime.atomic import NO_ROOM, replacing, writing
from megjax.runtime.locks import locked
from megjax.tracking.disk import publishing
from megjax.tracking.engine.chunks import Checkpoint

TRACK, TABLE, REPORT = "track.h5", "track.csv", "report.html"
PEAKS, AT = "peaks.csv", "at.csv"
RESULTS = (
    TRACK,
    TABLE,
    REPORT,
    PEAKS,
    AT,
    text_files.SOURCES,
    places.VOLUME,
    "dipole-[0-9].dip",
    generators.TABLE,
    generators.EVENTS,
    generators.ANNOTATIONS,
    *waveforms.FILE_NAMES.values(),
    "waveforms_raw-[0-9]*.fif",
)
WORK, LOCK = ".unfinished", "lock"


@contextmanager
def claimed(out: Path) -> Iterator[None]:
    """Keep other runs out of this folder. The system frees the lock when the process ends, however it ends.

    Folders that were made for the lock go again if nothing was put in them.
    """
    work = out / WORK
    folders = out, *out.absolute().parents
    nearest = next(filter(os.path.lexists, folders))
    if not nearest.is_dir():
        raise FileExistsError(f"{nearest} exists and is not a folder. Give --out the name of a folder.")
    missing = [folder for folder in folders if not os.path.lexists(folder)]
    with ExitStack() as stack:
        for folder in reversed((work, *missing)):
            stack.callback(_remove, folder.rmdir)
        try:
            with writing(f"in {out}"):
                work.mkdir(parents=True, exist_ok=True)
                stack.enter_context(locked(work / LOCK))
        except Timeout:
            raise FileExistsError(
                f"{out} is in use by another run of megjax. Wait for it to end, or choose another --out."
            ) from None
        except OSError as error:
            if error.errno in NO_ROOM:
                raise
            raise PermissionError(
                f"Cannot write in {nearest} ({error.strerror}). Choose another --out."
            ) from error
        # Before the release, or the file might be another run's lock by then.
        stack.callback(_remove, (work / LOCK).unlink)
        publishing.recover(work, TRACK)
        yield


def _remove(removal: Callable[[], None]) -> None:
    with suppress(OSError):
        removal()


class Workspace:
    """Checks at once that `out` can take the results. Make it inside `claimed(out)`."""

    def __init__(self, out: Path, *, overwrite: bool, resume: bool, extras: tuple[str, ...] = ()) -> None:
        self.out, self._work, self._patterns = out, out / WORK, (*RESULTS, *extras)
        for old in self._old_results():
            if old.is_dir():
                raise FileExistsError(f"{old} is a folder. Move it, or choose another --out.")
        self._checkpoint = self._work / "checkpoint.npz"
        self.resuming = resume and self._checkpoint.exists()
        if not overwrite and not self.resuming:
            if self._checkpoint.exists():
                raise FileExistsError(
                    f"{out} holds an unfinished run. Add --resume to go on, or --overwrite."
                )
            if results := self._old_results():
                raise FileExistsError(f"{results[0]} exists. Choose another --out, or add --overwrite.")
        self._n_chunks = 0
        self._identity: dict[str, Any] = {}

    def _old_results(self) -> list[Path]:
        return [path for pattern in self._patterns for path in sorted(self.out.glob(pattern))]

    def _clear(self) -> None:
        for path in self._work.iterdir():
            if path.is_dir():
                shutil.rmtree(path)
            elif path.name != LOCK:
                path.unlink()

    def _saved(self) -> dict[str, Any]:
        try:
            with self._checkpoint.open("rb") as file:
                return dict(np.load(file))
        except (BadZipFile, EOFError, ValueError) as error:
            raise InputError(
                f"Cannot resume: {self._checkpoint} is damaged. Use --overwrite in place of --resume."
            ) from error

    def check(self, identity: dict[str, Any]) -> None:
        """Note what decides the result, and refuse to resume a run that differed in any of it."""
        self._identity = json.loads(json.dumps(identity))
        if self.resuming:
            before = json.loads(str(self._saved()["identity"]))
            if changed := [name for name, value in self._identity.items() if before.get(name) != value]:
                raise InputError(
                    f"Cannot resume: the unfinished run in {self.out} had other inputs or settings "
                    f"({', '.join(changed)}). Repeat its command, or use --overwrite in place of --resume."
                )

    def begin(self, fresh: Checkpoint) -> Checkpoint:
        """Where to start: the saved checkpoint, which has the structure of `fresh`, or else that."""
        if not self.resuming:
            self._work.mkdir(parents=True, exist_ok=True)
            self._clear()
            return fresh
        leaves, structure = jax.tree.flatten(fresh)
        saved = self._saved()
        self._n_chunks = int(saved["n_chunks"])
        return jax.tree.unflatten(structure, [saved[f"arr_{index}"][()] for index in range(len(leaves))])

    def keep(self, chunk: DipoleTrack, checkpoint: Checkpoint) -> None:
        """Store a finished chunk, and then the checkpoint that counts it."""
        chunk.save(self._work / f"chunk-{self._n_chunks}.h5", overwrite=True)
        self._n_chunks += 1
        with replacing(self._checkpoint, overwrite=True) as scratch:
            leaves = jax.tree.leaves(checkpoint)
            np.savez(scratch, *leaves, n_chunks=self._n_chunks, identity=json.dumps(self._identity))

    def chunks(self) -> Iterator[DipoleTrack]:
        return (read_track(self._work / f"chunk-{index}.h5") for index in range(self._n_chunks))

    def staging(self) -> Path:
        """An empty folder in which to make the results."""
        shutil.rmtree(folder := self._work / publishing.STAGED, ignore_errors=True)
        folder.mkdir()
        return folder

    def publish(self) -> None:
        """Put the results in the place of any earlier ones."""
        try:
            with writing(f"in {self.out}"):
                publishing.publish(self._work, self._old_results(), TRACK)
        except PermissionError as error:
            raise PermissionError(
                f"Cannot replace the results in {self.out} ({error}). Close any program that has one open, "
                "and repeat the command."
            ) from error
        with suppress(OSError):
            shutil.rmtree(self._work)
