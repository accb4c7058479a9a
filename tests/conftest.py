import gc
import os
from contextlib import contextmanager
from pathlib import Path

import jax
import pytest
from threadpoolctl import threadpool_limits

from megjax.cli.console import OBJECTS_BETWEEN_COLLECTIONS
from megjax.models.tracker import algebra

gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
# Most of the tests' time goes into compiling, and these save two fifths of that. XLA reads its options from
# the environment alone, and aborts on one that it does not know.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer"
    + " --xla_backend_optimization_level=1 --xla_disable_hlo_passes=cpu-parallel-task-assigner"
    + " --xla_cpu_experimental_ynn_fusion_type=individual_dot"
    + " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11)),
)
jax.config.update("jax_num_cpu_devices", 4)
SAMPLED_LONG = ("test_filter.py", "test_learning.py", "test_sampler.py", "test_tracker.py")
MAPPINGS, MOST_MAPPINGS = Path("/proc/self/maps"), 28_000
RUN_ONCE = ("forward", "inference", "experiments", "models")


def pytest_addoption(parser):
    parser.addoption("--shift-seeds", type=int, default=0, help="add this to the seed of every JAX key")


def pytest_configure(config):
    """Compiled programs are shared by all the tests' processes, through a folder that git ignores."""
    if shift := config.getoption("--shift-seeds"):
        key = jax.random.key
        jax.random.key = lambda seed, **options: key(seed + shift, **options)
    cache = Path(__file__).parents[1] / ".test_cache"
    os.environ["MEGJAX_CACHE_DIR"] = str(cache / "megjax")
    jax.config.update(
        "jax_compilation_cache_dir", os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache / "jax"))
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


def pytest_collection_modifyitems(items):
    """The long files go first, so that the processes end together."""
    items.sort(key=lambda item: item.path.parent.name not in ("tracking", "models"))


def pytest_runtest_setup(item):
    """The lower layers' tests run each small program once, so their time would go into optimising it."""
    brief = item.path.parent.name in RUN_ONCE and item.path.name not in SAMPLED_LONG
    jax.config.update("jax_disable_most_optimizations", brief)


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """A `jax.jit` of the pure tracker takes thousands of memory mappings, and Linux allows 65,530."""
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def unoptimised():
    """A context for a program that one test alone runs. It compiles in half the time."""

    @contextmanager
    def context():
        jax.config.update("jax_disable_most_optimizations", True)
        yield
        jax.config.update("jax_disable_most_optimizations", False)

    return context


@pytest.fixture(params=["cpu", "default"])
def on_each_platform(request, monkeypatch):
    """The CPU takes its own paths, and then an accelerator's."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arrays, **ways: ways[request.param](*arrays))
    algebra.traced_inverse.clear_cache()
    yield
    algebra.traced_inverse.clear_cache()


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    """The tests' processes already fill the cores, and more threads would only wait for each other."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with threadpool_limits(1, "blas"):
        yield


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real recordings, which are not part of the repository."""
    folder = Path(os.environ.get("MEGJAX_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        reason = f"No recordings at {folder}. Set MEGJAX_TEST_DATA to their folder."
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return folder
