"""The accelerator's program, traced and lowered on the CPU."""

import jax
import numpy as np
import pytest
from helpers import SHAPE, well
from jax.extend import core

from jaxschro import InputError, solve
from jaxschro.backend import xla  # noqa: F401  (it makes the structs pytrees)
from jaxschro.problem.settings import configure
from jaxschro.scheme.advance import NO_LIMITS, advance
from jaxschro.scheme.block import prepare
from jaxschro.scheme.options import Options, options_for
from jaxschro.solvers.choice import plan
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.solvers.stepping.run import start_run
from jaxschro.solvers.stepping.setup import Setup

pytestmark = pytest.mark.usefixtures("x64")
DRIVEN = well(potential="(1 + t) * x**2", source="exp(-x**2 + 1j * t)", exact="0 * x")


def kernel_of(problem, cells, options):
    """Factoring and stepping together, and arguments for a batch of two."""
    configuration = configure(problem, {"degree": 3, "cells": cells, "steps": 100})
    run = start_run(
        Discretisation(Setup(problem, configuration), np.linspace(-3, 3, cells + 1), cells)
    )

    def kernel(space, equation, state, clock, limits):
        return advance(
            options,
            space,
            equation,
            prepare(options, space, equation, clock.k),
            state,
            clock,
            limits,
        )

    arguments = (
        run.discretisation.space,
        run.discretisation.equation,
        run.state(),
        run.clock(),
        NO_LIMITS,
    )
    return kernel, arguments


def batched(arguments):
    return jax.tree.map(lambda it: jax.ShapeDtypeStruct((2, *np.shape(it)), it.dtype), arguments)


def depth(jaxpr, loops):
    """The longest chain of dependent operations; a loop counts its body once for each turn."""
    reached = {}
    for equation in jaxpr.eqns:
        name, parameters = equation.primitive.name, equation.params
        inner = list(core.jaxprs_in_params(parameters))
        if name == "custom_linear_solve":
            inner = [parameters["jaxprs"].solve.jaxpr]
        if name == "while":
            loops.append(equation)
        assert "callback" not in name
        cost = max((depth(it, loops) for it in inner), default=1) * (
            parameters["length"] if name == "scan" else 1
        )
        start = max(
            (reached.get(it, 0) for it in equation.invars if isinstance(it, core.Var)), default=0
        )
        reached |= dict.fromkeys(equation.outvars, start + cost)
    return max(reached.values(), default=0)


def depth_of(problem, cells, solver, estimate="all"):
    kernel, arguments = kernel_of(problem, cells, Options(estimate, solver, 32))
    loops = []
    longest = depth(jax.make_jaxpr(jax.vmap(kernel))(*batched(arguments)).jaxpr, loops)
    assert len(loops) == 1, "only the loop over blocks of steps has no fixed length"
    return longest


@pytest.mark.parametrize(
    ("problem", "estimate"),
    [
        (well(), "none"),
        *(pytest.param(it, "all", marks=pytest.mark.slow) for it in (well(), DRIVEN)),
    ],
)
def test_depth_grows_like_the_logarithm(problem, estimate):
    small, large = (depth_of(problem, cells, "parallel", estimate) for cells in (1024, 65_536))
    print(f"depth {small} and {large}")
    assert small < large <= 2 * small


def test_the_measure_of_depth_sees_row_loops():
    assert depth_of(well(), 4096, "sequential", "none") > 3 * depth_of(
        well(), 1024, "sequential", "none"
    )


@pytest.mark.parametrize("problem", [well(), DRIVEN])
def test_the_kernel_lowers_for_cuda(problem):
    kernel, arguments = kernel_of(problem, 64, options_for("all", "parallel", 64))
    leaves, structure = jax.tree.flatten(batched(arguments))
    flat = jax.jit(
        lambda *it: jax.tree.leaves(jax.vmap(kernel)(*jax.tree.unflatten(structure, it)))
    )
    exported = jax.export.export(flat, platforms=["cuda"])(*leaves)
    assert exported.platforms == ("cuda",)
    text = exported.mlir_module()
    assert (
        "stablehlo.while" in text and "custom_call" not in text and "xla_cpu_small_call" not in text
    )


@pytest.mark.parametrize("estimate", ["all", pytest.param("paper", marks=pytest.mark.slow), "none"])
def test_the_planners_memory_is_an_upper_estimate(estimate):
    kernel, arguments = kernel_of(well(), 128, options_for(estimate, "sequential", 128))
    analysis = jax.jit(kernel).lower(*arguments).compile().memory_analysis()
    configuration = configure(well(), SHAPE | {"steps": 100, "estimate": estimate})
    (batch,) = plan(well(), {"row": configuration}, "sequential", 10**9)
    used = (
        analysis.temp_size_in_bytes
        + analysis.argument_size_in_bytes
        + analysis.output_size_in_bytes
    )
    assert used <= batch.memory <= 4 * used


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_asking_for_an_absent_gpu():
    with pytest.raises(InputError, match="no GPU"):
        solve(well(), **SHAPE, steps=10, device="gpu")
