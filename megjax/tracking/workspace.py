"""A folder of results, and the unfinished work inside it.

Finished chunks of a track and a checkpoint are kept in a hidden folder. The results are made there too, and
moved out only when all are whole. So after any interruption there is no broken result, and a run can go on.
"""

import json
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import jax
import numpy as np
from filelock import FileLock, Timeout

from megjax.atomic import replacing
from megjax.problems import InputError
from megjax.results import generators
from megjax.results.fields import PER_DRAW_TIME, PER_SAMPLE, WHOLE
from megjax.results.track import DipoleTrack, read_track
from megjax.tracking.engine import Checkpoint

TRACK, TABLE, REPORT = "track.h5", "track.csv", "report.html"
RESULTS = (
    TRACK,
    TABLE,
    REPORT,
    "dipole-[0-9].dip",
    generators.TABLE,
    generators.ANNOTATIONS,
    "waveforms-ave.fif",
    "waveforms_raw.fif",
    "waveforms_raw-[0-9]*.fif",
)
WORK, LOCK = ".unfinished", "lock"
MEGABYTE = 2**20
SPARE_MEGABYTES = 4  # for the text, the sensors and HDF5's own records


def _nearest_folder(out: Path) -> Path:
    nearest = next(folder for folder in (out, *out.absolute().parents) if os.path.lexists(folder))
    if not nearest.is_dir():
        raise FileExistsError(f"{nearest} exists and is not a folder. Give --out the name of a folder.")
    return nearest


@contextmanager
def claimed(out: Path) -> Iterator[None]:
    """Keep other runs out of this folder. The system frees the lock when the process ends, however it ends.

    Folders that were made for the lock go again if nothing was put in them.
    """
    work = out / WORK
    nearest = _nearest_folder(out)
    missing = [folder for folder in (out, *out.absolute().parents) if not os.path.lexists(folder)]
    lock = FileLock(work / LOCK, timeout=0)
    try:
        work.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise FileExistsError(
            f"{out} is in use by another run of megjax. Wait for it to end, or choose another --out."
        ) from None
    except OSError as error:
        raise PermissionError(
            f"Cannot write in {nearest} ({error.strerror}). Choose another --out."
        ) from error
    try:
        yield
    finally:
        with suppress(OSError):  # before the release, or the file might be another run's lock by then
            (work / LOCK).unlink()
        lock.release()
        for folder in (work, *missing):
            with suppress(OSError):
                folder.rmdir()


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

    def require_room(self, parts: Iterable[DipoleTrack]) -> None:
        """Fail cleanly if a file of these parts would not fit. HDF5 crashes the process on a full disk."""
        rows = rest = 0
        for part in parts:
            rows += sum(getattr(part, name).nbytes for name in (*PER_SAMPLE, *PER_DRAW_TIME))
            rest = sum(np.asarray(getattr(part, name)).nbytes for name in WHOLE) + len(
                json.dumps(part.anatomy)
            )
        # Only writing shows a quota, or a limit on a file's size.
        filler = os.urandom(MEGABYTE)
        with tempfile.TemporaryFile(dir=self._work) as probe:
            for _ in range(round(1.1 * (rows + rest) / MEGABYTE) + SPARE_MEGABYTES):
                probe.write(filler)

    def keep(self, chunk: DipoleTrack, checkpoint: Checkpoint) -> None:
        """Store a finished chunk, and then the checkpoint that counts it."""
        self.require_room([chunk])
        chunk.save(self._work / f"chunk-{self._n_chunks}.h5", overwrite=True)
        self._n_chunks += 1
        with replacing(self._checkpoint, overwrite=True) as scratch:
            leaves = jax.tree.leaves(checkpoint)
            np.savez(scratch, *leaves, n_chunks=self._n_chunks, identity=json.dumps(self._identity))

    def chunks(self) -> Iterator[DipoleTrack]:
        return (read_track(self._work / f"chunk-{index}.h5") for index in range(self._n_chunks))

    def staging(self) -> Path:
        """An empty folder in which to make the results."""
        shutil.rmtree(self._work / "results", ignore_errors=True)
        (self._work / "results").mkdir()
        return self._work / "results"

    def publish(self) -> None:
        """Move the results out. The track goes last, so that its presence means that all is there."""
        made = sorted((self._work / "results").iterdir(), key=lambda path: path.name == TRACK)
        for old in self._old_results():
            old.unlink()
        for path in made:
            path.replace(self.out / path.name)
        with suppress(OSError):
            shutil.rmtree(self._work)
