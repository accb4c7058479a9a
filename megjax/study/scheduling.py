"""Where the people are fitted: in this process, which compiles once for all, or on a Dask cluster."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from mne.utils import logger

from megjax.feedback.problems import InputError
from megjax.study.fitting import Outcome, Task, fit_person

PATIENCE = 30  # s to wait for a scheduler's answer
LOOK = 5  # s between two looks at whether there are workers


def outcomes(tasks: Sequence[Task], scheduler: str | None) -> Iterator[Outcome]:
    """Each person's, as it is ready."""
    return map(fit_person, tasks) if scheduler is None else _on_cluster(tasks, scheduler)


def _on_cluster(tasks: Sequence[Task], address: str) -> Iterator[Outcome]:
    """Dask gives a lost worker's people to another, which keeps what the first had finished."""
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            "Running on a cluster needs the package distributed. Install megjax with its extra: "
            "pip install '.[dask]'."
        ) from error
    try:
        client = distributed.Client(address, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one with 'dask scheduler', and give "
            "the address that it prints."
        ) from error

    def attempt(some: Sequence[Task]) -> Iterator[tuple[Task, Outcome | None]]:
        """None for one whose workers all died."""
        waiting, is_idle = {client.submit(fit_person, task, pure=False): task for task in some}, False
        while waiting:
            was_idle, is_idle = is_idle, not client.nthreads()
            if is_idle and not was_idle:
                logger.warning(f"Waiting for a worker. Start one with 'dask worker {address}'.")
            with suppress(TimeoutError), client.as_current():
                distributed.wait([*waiting], timeout=LOOK, return_when="FIRST_COMPLETED")
            for future in [future for future in waiting if future.done()]:
                is_killed = isinstance(future.exception(), distributed.KilledWorker)
                yield waiting.pop(future), None if is_killed else future.result()

    with client:
        suspects = []
        for task, outcome in attempt(tasks):
            if outcome is None:
                suspects.append(task)
            else:
                yield outcome
        # Dask blames all who were queued on a worker that died, so each is tried again alone.
        for task in suspects:
            ((_, outcome),) = attempt([task])
            reason = "every worker that took it died. Give the workers more memory."
            yield outcome or Outcome(task.person, errors={"": f"{task.person.files[0].name}: {reason}"})
