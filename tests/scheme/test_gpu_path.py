"""The accelerator's program, traced and lowered on the CPU."""

import jax
import numpy as np
import pytest
from helpers import SHAPE, solve_padded, well
from jax.extend import core
from launches import first_batch, first_launch
from traffic import bytes_in_a_turn

from jaxschro import InputError, solve
from jaxschro.backend import xla
from jaxschro.backend.kernels import bytes_held
from jaxschro.execution.devices import Hardware
from jaxschro.scheme.advance import Stepped
from jaxschro.study import planning
from jaxschro.study.study import Study

pytestmark = pytest.mark.usefixtures("x64")
DRIVEN = well(potential="(1 + t) * x**2", source="exp(-x**2 + 1j * t)", exact="0 * x")
SAVES = {"times": [0, 0.1, 0.2, 0.5]}


def launch_of(problem, solver, **settings):
    """The kernel of a sweep of two rows, and its batch."""
    settings = SHAPE | {"steps": 100} | settings
    problem, batch = first_batch(problem, settings, {"eps": [0.25, 0.3]}, solver)
    return first_launch(problem, batch), batch


def lowered_for(platform, launch):
    return jax.export.export(jax.jit(launch.function), platforms=[platform])(*launch.shapes)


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
        turns = parameters["length"] if name == "scan" else 1
        cost = turns * max((depth(body, loops) for body in inner), default=1)
        start = max(
            (reached.get(var, 0) for var in equation.invars if isinstance(var, core.Var)), default=0
        )
        reached |= dict.fromkeys(equation.outvars, start + cost)
    return max(reached.values(), default=0)


def depth_of(problem, cells, solver, estimate="all"):
    launch, loops = launch_of(problem, solver, cells=cells, estimate=estimate)[0], []
    longest = depth(jax.make_jaxpr(launch.function)(*launch.shapes).jaxpr, loops)
    assert len(loops) == 1, "only the loop over blocks of steps has no fixed length"
    return longest


@pytest.mark.parametrize(
    ("problem", "estimate"),
    [
        (well(), "none"),
        *(pytest.param(problem, "all", marks=pytest.mark.slow) for problem in (well(), DRIVEN)),
    ],
)
def test_depth_grows_like_the_logarithm(problem, estimate):
    """Longer meshes take shorter blocks of steps, so their depths would not compare."""
    small, large = (depth_of(problem, cells, "parallel", estimate) for cells in (256, 16_384))
    print(f"depth {small} and {large}")
    assert small < large <= 2 * small


def test_the_measure_of_depth_sees_row_loops():
    small, large = (depth_of(well(), cells, "sequential", "none") for cells in (1024, 4096))
    assert large > 3 * small


@pytest.mark.parametrize(("problem", "settings"), [(well(absorber=0.5), SAVES), (DRIVEN, {})])
def test_the_kernel_lowers_for_cuda_without_the_cpus_hints(problem, settings):
    launch, batch = launch_of(problem, "parallel", cells=64, estimate="all", **settings)
    text = lowered_for("cuda", launch).mlir_module()
    assert batch.width == 2 and "stablehlo.while" in text
    assert not any(word in text for word in ("custom_call", "xla_cpu_small_call", "inlineable"))


def test_the_cpu_keeps_its_hints():
    launch, _ = launch_of(well(), "parallel", cells=16, estimate="none")
    assert ("inlineable" in lowered_for("cpu", launch).mlir_module()) == xla.IS_TRIED


def test_no_turn_of_a_loop_copies_the_records_or_the_saved_waves():
    launch, _ = launch_of(well(), "parallel", cells=16, estimate="none", **SAVES)
    stepped = Stepped(*jax.eval_shape(launch.function, *launch.shapes))
    lines = lowered_for("cuda", launch).mlir_module().splitlines()
    selects = "\n".join(line for line in lines if "stablehlo.select" in line)

    def is_selected(array):
        return f"<{'x'.join(map(str, array.shape))}x" in selects

    assert is_selected(stepped.levels)
    assert not is_selected(stepped.records) and not is_selected(stepped.saved)


def test_rows_that_end_early_keep_their_records_and_saved_waves():
    """The second row saves more waves than there are slots, and the last fills none."""
    rows = [
        {"degree": 2, "cells": 16, "steps": steps, "estimate": "paper", "times": times}
        for steps, times in [
            (150, [0, 0.01, 0.02, 0.4, 0.5]),
            (40, np.linspace(0, 0.5, 71).tolist()),
            (5, [0, 0.5]),
        ]
    ]
    together, x = solve_padded(well(), 16, *rows, width=4, solver="parallel"), np.linspace(-3, 3, 9)
    for ours, alone in zip(together, solve_padded(well(), 16, *rows), strict=True):
        assert ours["T1"] == pytest.approx(alone["T1"], rel=1e-10)
        for t in alone.times:
            assert ours.u(x, t) == pytest.approx(alone.u(x, t), abs=1e-12)


@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        (well(), {"estimate": "all"}),
        (well(), {"estimate": "none"}),
        (well(absorber=0.5), {"estimate": "none", **SAVES}),
        pytest.param(well(), {"estimate": "paper"}, marks=pytest.mark.slow),
        pytest.param(well(absorber=0.5), {"estimate": "all", **SAVES}, marks=pytest.mark.slow),
    ],
)
def test_the_planners_memory_is_an_upper_estimate(problem, settings):
    launch, batch = launch_of(problem, "sequential", **settings)
    used = bytes_held(xla.compile_kernel(launch.function).lower(*launch.shapes).compile())
    assert used <= batch.memory <= 4 * used


def test_bytes_are_counted_for_each_turn_and_only_where_they_are_needed():
    text = """
%add_a_row (p: f64[10,100], q: f64[100], i: s64[]) -> f64[10,100] {
  %p = f64[10,100]{1,0} parameter(0)
  %q = f64[2,100]{1,0} parameter(1)
  %i = s64[] parameter(2)
  %half = f64[1,100]{1,0} slice(%q), slice={[0:1], [0:100]}
  ROOT %new = f64[10,100]{1,0} dynamic-update-slice(%p, %half, %i, %i)
}
%step (s: f64[10,100]) -> f64[10,100] {
  %s = f64[10,100]{1,0} parameter(0)
  ROOT %f = f64[10,100]{1,0} fusion(%s, %q, %i), kind=kLoop, calls=%add_a_row
}
%block (b: f64[10,100]) -> f64[10,100] {
  %b = f64[10,100]{1,0} parameter(0)
  %c = f64[10,100]{1,0} copy(%b)
  ROOT %w = f64[10,100]{1,0} while(%c), body=%step, backend_config={"known_trip_count":{"n":"5"}}
}
ENTRY %main (a: f64[10,100]) -> f64[10,100] {
  %a = f64[10,100]{1,0} parameter(0)
  ROOT %outer = f64[10,100]{1,0} while(%a), condition=%goes_on, body=%block
}
"""
    copy, step = 2 * 8000, 800 + 8 + 800
    assert bytes_in_a_turn(text) == copy + 5 * step


@pytest.mark.parametrize(
    ("rows", "without_a_card", "with_a_card"),
    [(2, "host", "host"), (20, "sequential", "host"), (200, "sequential", "parallel")],
)
def test_a_card_is_taken_only_if_that_repays_its_compiling(
    rows, without_a_card, with_a_card, monkeypatch
):
    settings = {"degree": 3, "cells": 1024, "steps": 1024, "estimate": "all"}
    study = Study(well(), settings, {"eps": np.linspace(0.2, 0.3, rows)})
    for platform, backend in ("cpu", without_a_card), ("gpu", with_a_card):
        hardware = Hardware(platform, "a device", 1, 10**10)
        monkeypatch.setattr(planning, "local_hardware", lambda _, hardware=hardware: hardware)
        batches = planning.make_plan(study, planning.Resources()).batches
        assert {batch.backend for batch in batches} == {backend}


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is a GPU")
def test_asking_for_an_absent_gpu():
    with pytest.raises(InputError, match="no GPU"):
        solve(well(), **SHAPE, steps=10, device="gpu")
