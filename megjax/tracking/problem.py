"""From MNE's objects to the arrays of the pure layer."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mne
import numpy as np
from jaxtyping import Array, Float

from megjax.feedback.checks import checked
from megjax.feedback.problems import InputError
from megjax.feedback.verbosity import Verbose, log_level
from megjax.files import Conductor, Instance, PathLike, Trans
from megjax.models.tracker.model.configurations import make_configuration
from megjax.models.tracker.model.density import log_prior
from megjax.models.tracker.model.parameters import Configuration, Model
from megjax.models.tracker.model.scene import model_of
from megjax.models.tracker.window import reduce_window
from megjax.results.sources import at_peaks, find_sources, is_likely
from megjax.results.track import DipoleTrack
from megjax.runtime.threads import one_blas_thread
from megjax.tracking.engine.plan import in_window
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

    def configuration(self, sources: "DipoleTrack | Float[np.ndarray, 'dipoles 3']") -> Configuration:
        """Dipoles at a track's likely sources, or at places in mm, for `log_density`.

        Parameters
        ----------
        sources : DipoleTrack or array of shape (dipoles, 3)
            In the head frame.

        Returns
        -------
        Configuration
            As from `megjax.models.tracker.make_configuration`.
        """
        if isinstance(sources, DipoleTrack):
            likely = [source for source in find_sources(sources) if is_likely(sources, source)]
            sources = 1e3 * sources.pos[at_peaks(likely)]
        found = make_configuration(self.model, jnp.asarray(sources), self.fields)
        if not np.isfinite(log_prior(self.model, found)):
            raise InputError(
                "The model rules these dipoles out. Give places in mm that lie in the head and any region, "
                "as many as n_dipoles allows, and make the problem without named sources."
            )
        return found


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
        if n_blocks > layout.window:
            raise InputError(
                f"The window is longer than {plan.description['window_s']:g} s. Narrow tmin and tmax."
            )
        lead_in, basis = window.start - origin, plan.timing.basis
        samples = plan.setup.directions @ plan.prepared.read(window)[0]
        blocks = in_window(plan, np.pad(samples, ((0, 0), (lead_in, 0)), constant_values=np.nan))
        fields, found = in_numpy(reduce_window, plan.tracker, blocks, n_basis=layout.n_basis)
        model = in_numpy(model_of, plan.setup.scene, fields)
    first = (layout.window - n_blocks) * size + lead_in
    own = slice(first, first + len(window))
    courses = (np.asarray(found.synthesis) @ np.linalg.pinv(np.asarray(basis)[:, :size]).T).reshape(
        layout.n_basis, -1
    )[:, own]
    unit = (plan.setup.moment_unit * model.head.unit).astype(model.head.unit.dtype)
    model, courses = model._replace(head=model.head._replace(unit=unit)), unit * courses
    return Problem(jax.device_put(model), jax.device_put(fields.values), courses, times_of(np.array(window)))
