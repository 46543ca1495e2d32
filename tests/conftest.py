import functools
import os
import shutil
import tempfile

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Workers and subprocesses share compiled code."""
    os.environ["MPLBACKEND"] = "Agg"
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each worker has one core
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # and they share any card
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxschro-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.get_closest_marker("longest") is None)


@pytest.fixture(scope="session")
def quick_slots():
    from jaxschro.backend import kernels

    return functools.cache(kernels._slot.__wrapped__)


@pytest.fixture(autouse=True)
def quick_compiling(request, monkeypatch, quick_slots):
    """Optimising machine code would take half of the suite's time.

    Subprocesses, and tests marked `optimised` or `slow`, compile as users do.
    """
    if any(map(request.node.get_closest_marker, ("optimised", "slow"))):
        yield
        return
    import jax

    from jaxschro.backend import cache, kernels

    path = cache._path
    monkeypatch.setattr(cache, "_path", lambda description: path(f"quick {description}"))
    monkeypatch.setattr(kernels, "_slot", quick_slots)
    if jax.__version_info__ < (0, 11):
        from jax._src import compiler

        def with_older_emitters(real=compiler.get_compile_options, **given):
            overrides = given.pop("env_options_overrides", None) or {}
            overrides |= {"xla_cpu_use_fusion_emitters": False}
            return real(**given, env_options_overrides=overrides)

        monkeypatch.setattr(compiler, "get_compile_options", with_older_emitters)
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True)
def no_unasked_processes(monkeypatch):
    """Other processes would not see what a test patches. Subprocesses start them as users' do."""
    monkeypatch.setattr("jaxschro.execution.backlog._WORTH_A_PROCESS", float("inf"))


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield
