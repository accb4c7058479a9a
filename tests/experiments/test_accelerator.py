"""The benchmark of an accelerator, on two of the CPU's devices."""

import subprocess
import sys

import jax

from experiments import accelerator


def test_devices_agree_unless_one_is_wrong_and_a_long_run_of_the_cpu_is_scaled(monkeypatch):
    monkeypatch.setattr(accelerator, "LONGEST", 1e-9)
    sis, gibbs = accelerator.paper_cases(500, 8)
    first, second = jax.devices()[:2]

    def off_on_one(*arguments, size, device):
        return sis.run(*arguments, size=size, device=device) * (1 + 0.02 * (device == second))

    cases = [sis, sis._replace(size=1000), gibbs, sis._replace(name="wrong", run=off_on_one)]
    rows = list(accelerator.compare(cases, second, first))
    assert [row["agree"] for row in rows] == [True, True, True, False]
    assert [row["cpu_is_scaled"] for row in rows] == [False, True, False, False]


def test_it_needs_only_the_pure_layers_packages():
    script = "import sys, experiments.accelerator; print({'mne', 'pydantic', 'blackjax'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
