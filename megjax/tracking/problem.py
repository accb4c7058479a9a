"""From MNE's objects to the arrays of the pure layer."""

from typing import Any, NamedTuple

import jax
import mne
import numpy as np
from jaxtyping import Array, Float

from megjax.feedback.checks import checked
from megjax.feedback.problems import InputError
from megjax.feedback.verbosity import Verbose, log_level
from megjax.files import Conductor, Instance, PathLike, Trans
from megjax.models.tracker.model.density import Model
from megjax.models.tracker.model.scene import model_of
from megjax.models.tracker.window import reduce_window
from megjax.runtime.threads import one_blas_thread
from megjax.tracking.engine.runner import in_numpy
from megjax.tracking.options.arguments import Options
from megjax.tracking.request import open_request


class Problem(NamedTuple):
    """One window of a recording, for `megjax.models.tracker`."""

    model: Model
    fields: Float[Array, "basis directions"]
    """Whitened: the data of `log_density` and `sample`."""
    time_courses: Float[np.ndarray, "basis samples"]
    """A·m. Amplitudes times these are a source's waveform, for a moment of length 1."""
    times: Float[np.ndarray, " samples"]
    """s."""


@checked
def make_problem(
    inst: Instance | PathLike,
    cov: mne.Covariance | PathLike | None = None,
    bem: Conductor | None = None,
    trans: Trans | None = None,
    *,
    verbose: Verbose = None,
    **options: Any,
) -> Problem:
    """The model and the whitened fields that `track_dipoles` would sample, as JAX arrays.

    Parameters
    ----------
    inst, cov, bem, trans, verbose
        As in `track_dipoles`. The window may be up to 4 s long.
    **options
        Those of `track_dipoles`.

    Returns
    -------
    Problem
        A named tuple of ``model``, ``fields``, ``time_courses`` and ``times``. Positions in the model are in
        mm and the head frame.

    Examples
    --------
    >>> from megjax.models import tracker
    >>> problem = megjax.make_problem(evoked, cov)
    >>> draws = jax.jit(tracker.sample)(jax.random.key(0), problem.model, problem.fields)
    """
    with log_level(verbose), one_blas_thread():
        options.setdefault("method", "smc")
        plan = open_request(inst, Options(cov=cov, bem=bem, trans=trans, **options)).plan(will_sample=False)
        (size, origin, window, times_of, n_blocks), layout = plan.blocks, plan.layout
        basis = plan.timing.basis
        if n_blocks > layout.window:
            raise InputError(
                f"The window is longer than {plan.description['window_s']:g} s. Narrow tmin and tmax."
            )
        first = (layout.window - n_blocks) * size + window.start - origin
        samples, own = (
            np.full((layout.window * size, len(plan.setup.directions)), np.nan),
            slice(first, first + len(window)),
        )
        samples[own] = (plan.setup.directions @ plan.prepared.read(window)[0]).T
        blocks = np.pad(
            samples.reshape(layout.window, size, -1), ((0, 0), (0, basis.shape[1] - size), (0, 0))
        )
        scene = plan.setup.scene
        fields, found = in_numpy(reduce_window, plan.tracker, blocks, n_basis=layout.n_basis)
        model = in_numpy(model_of, scene, fields)
    courses = (np.asarray(found.synthesis) @ np.linalg.pinv(np.asarray(basis)[:, :size]).T).reshape(
        layout.n_basis, -1
    )[:, own]
    courses *= plan.setup.moment_unit * model.head.unit
    return Problem(jax.device_put(model), jax.device_put(fields.values), courses, times_of(np.array(window)))
