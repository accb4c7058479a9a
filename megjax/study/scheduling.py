"""Where the people are fitted: in this process, which compiles once for all, or on a Dask cluster."""

from collections.abc import Iterator, Sequence

from megjax.feedback.problems import InputError
from megjax.study.extras import require
from megjax.study.fitting import Outcome, Task, fit_person

PATIENCE = 30  # s to wait for a scheduler's answer


def outcomes(tasks: Sequence[Task], scheduler: str | None) -> Iterator[Outcome]:
    """Each person's, as it is ready."""
    return map(fit_person, tasks) if scheduler is None else _on_cluster(tasks, scheduler)


def _on_cluster(tasks: Sequence[Task], address: str) -> Iterator[Outcome]:
    """Dask gives a lost worker's people to another, which keeps what the first had finished."""
    distributed = require("distributed")
    try:
        client = distributed.Client(address, timeout=PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one with 'dask scheduler', and give "
            "the address that it prints."
        ) from error
    with client:
        people = {client.submit(fit_person, task, pure=False): task.person for task in tasks}
        for future in distributed.as_completed(people, loop=client.loop):
            try:
                yield future.result()
            except distributed.KilledWorker:
                reason = "every worker that took it died. Give the workers more memory."
                yield Outcome(people[future], errors={"": f"{people[future].files[0].name}: {reason}"})
