import collections
import gc
import os
import shutil
import subprocess
import sys
import tempfile

import jax
import pytest

# The problems are small, so compiling is nearly all of the time, and this makes it much quicker.
QUICK_COMPILER = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # workers inherit the environment
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        if xla_accepts(QUICK_COMPILER):
            os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {QUICK_COMPILER}".strip()
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            shared = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp()
            config.add_cleanup(lambda: shutil.rmtree(shared, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_include_full_tracebacks_in_locations", False)
    gc.set_threshold(100_000)  # tracing makes many objects, and collecting them often is slow
    # Users may run with strict promotion, so the library must work under it.
    jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_collection_modifyitems(config, items):
    """Of a test that is marked `sample(k)`, run k evenly spaced cases unless ALL_TESTS is set."""
    cases = collections.defaultdict(list)
    for item in items:
        if item.get_closest_marker("sample") and not os.environ.get("ALL_TESTS"):
            cases[item.function].append(item)
    for each in cases.values():
        count = each[0].get_closest_marker("sample").args[0]
        kept = {place * len(each) // count for place in range(count)}
        for item in (item for place, item in enumerate(each) if place not in kept):
            item.add_marker(pytest.mark.skip("ALL_TESTS=1 runs it"))


def xla_accepts(flag):
    """XLA aborts on a flag that it does not know, so another process tries it."""
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    trial = subprocess.run(command, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True)
    return trial.returncode == 0


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def calls(monkeypatch):
    """`calls(module, name)` is a list that gains an entry whenever that function is called."""

    def watch(module, name):
        seen, function = [], getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given: seen.append(name) or function(*given))
        return seen

    return watch


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
