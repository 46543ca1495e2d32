"""The kernels that a sweep would compile, caught where `launch` compiles them."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

import jax

from jaxschro.backend import cache, kernels, xla
from jaxschro.execution.batch import solve_batch
from jaxschro.solvers.choice import plan
from jaxschro.solvers.monitor import Cancelled, Monitor
from jaxschro.study.study import Study


class Launch(NamedTuple):
    function: Callable  # of flat arguments, with its `vmap` if it has one
    shapes: list[jax.ShapeDtypeStruct]

    @property
    def name(self):
        return inspect.getclosurevars(self.function).nonlocals["function"].__name__


def first_batch(problem, settings, over, backend):
    """With the problem as its study holds it."""
    study = Study(problem, settings, over)
    return study.problem, plan(study.problem, study.rows, backend, 1e12)[0]


def watch(problem, batch, seen):
    """Solves the batch with NumPy in place of its kernels, and calls `seen` with each launch."""

    def catch(function):
        def lower(*leaves):
            seen(Launch(function, [jax.ShapeDtypeStruct(own.shape, own.dtype) for own in leaves]))
            return SimpleNamespace(compile=lambda: function)

        return SimpleNamespace(lower=lower)

    with (
        patch.object(xla, "compile_kernel", catch),
        patch.object(kernels, "_slot", kernels._slot.__wrapped__),
        patch.object(cache, "_path", return_value=None),
        suppress(Cancelled),
    ):
        solve_batch(problem, batch, "cpu", 0, Monitor(), solved=[])


def first_launch(problem, batch):
    """The batch is cancelled as it asks for this kernel."""
    launches = []

    def stop(launch):
        launches.append(launch)
        raise Cancelled

    watch(problem, batch, stop)
    return launches[0]
