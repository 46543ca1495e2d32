"""What 7848b82 added to the library."""

import functools
import inspect

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.interpolate import CubicSpline
from scipy.special import erfc

import jaxschro
from jaxschro import InputError, Problem, Tabulated, solve, solve_many

WELL = {"eps": 1, "potential": "x**2 / 2", "initial": "pi**-0.25 * exp(-(x - 1)**2 / 2)"}
METHOD = {"degree": 5, "cells": 96, "steps": 40, "order": 4}
X = np.linspace(-8, 8, 4001)
NEEDED = inspect.Parameter.empty
OUTPUTS = dict.fromkeys(["times", "points", "regions", "observables", "overlaps", "momentum_regions", "spectra"])  # fmt: skip
SETTINGS = dict.fromkeys(["tolerance", "degree", "cells", "mesh_size", "steps", "time_step", "order", "frame", "basis", "estimate", "energy_shift", "reference", "max_time_step", "max_unknowns", "max_steps", "compare_uniform"]) | OUTPUTS | {"title": ""}  # fmt: skip
RESOURCES = {"out": None, "device": "auto", "solver": "auto", "memory": None, "client": None, "checkpoint_seconds": 60, "progress": True, "workers": None}  # fmt: skip
DRAWN = {"solution": NEEDED, "ax": None}
# name: (the first positional arguments in order, keywords), each with its default
SIGNATURES = {
    "solve": ({"problem": NEEDED}, SETTINGS | RESOURCES),
    "solve_many": ({"problem": NEEDED, "over": NEEDED}, SETTINGS | RESOURCES | {"together": ()}),
    "solve_adaptive": ({"problem": NEEDED}, SETTINGS | RESOURCES),
    "sweep": ({"problem": NEEDED, "over": NEEDED}, SETTINGS | RESOURCES),
    "run": ({"study": NEEDED}, RESOURCES),
    "Problem.surface": ({"self": NEEDED, "number": NEEDED}, {}),
    "Tabulated": ({"x": NEEDED, "values": NEEDED, "interpolation": "linear", "outside": None}, {}),
    "Tabulated.read": ({"file": NEEDED, "interpolation": "linear", "decimal": None, "columns": None, "outside": None}, {}),
    "Solution.momentum": ({"self": NEEDED, "p": NEEDED, "t": None}, {}),
    "Solution.spectrum": ({"self": NEEDED, "name": NEEDED}, {}),
    "plot.density_map": (DRAWN, {"surface": None}),
    "plot.heat_map": ({"results": NEEDED, "ax": None}, dict.fromkeys(["quantity", "x", "y", "at"])),
    "plot.momentum": (DRAWN, {"t": None, "regions": None}),
    "plot.populations": (DRAWN, {"adiabatic": False}),
    "plot.spectrum": (DRAWN, {"name": NEEDED}),
    "plot.surfaces": (DRAWN, {"problem": NEEDED, "t": None}),
}  # fmt: skip


def well(final_time=1, **changes):
    return Problem((-8, 8), final_time, **WELL | changes)


def wells(coupling=0.5, **changes):
    matrix = [["x**2 / 2", coupling], [coupling, "x**2 / 2"]]
    return well(**{"potential": matrix, "initial": [WELL["initial"], 0]} | changes)


def coherent(t):
    q, p = np.cos(t), -np.sin(t)
    return np.pi**-0.25 * np.exp(-((X - q) ** 2) / 2 + 1j * (p * (X - q / 2) - t / 2))


def norm(values):
    return np.sqrt(np.trapezoid(abs(values) ** 2, X).sum())


def assert_is(run, wave, tolerance=1e-4):
    assert run.assured and norm(run.u(X) - wave) <= run.bound <= tolerance


def assert_answers(row, **truths):
    for column, truth in truths.items():
        assert abs(row[column] - truth) <= row[f"{column}_bound"] < 1e-2, column


def codes(run):
    return {warning.partition(":")[0] for warning in run.warnings}


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_and_defaults(name):
    positional, keywords = SIGNATURES[name]
    parameters = inspect.signature(functools.reduce(getattr, name.split("."), jaxschro)).parameters
    assert list(parameters)[: len(positional)] == list(positional)
    for argument, default in (positional | keywords).items():
        assert parameters[argument].default == default
    assert name.partition(".")[0] in jaxschro.__all__


def test_solve_many_has_the_defaults_of_solve():
    problem = well(potential="x**2 / 2 + a + b", parameters={"a": 0, "b": 0})
    over = {"a": [0, 1], "b": [0, 2]}
    results = solve_many(problem, over, tolerance=1e-4, together=[["a", "b"]], workers=1)
    assert results["assured"].all() and np.isnan(results["total"]).all()
    for run, shift in zip(results, [0, 3], strict=True):
        assert_is(run, coherent(1) * np.exp(-1j * shift))
        assert run.meshes[0][0] == 0 and run.nodes()[[0, -1]] == pytest.approx([-8, 8])
        assert run.history.keys() >= {"t", "time_step", "unknowns", "bound"}
        assert run.history["bound"][-1] == pytest.approx(run.bound)
        assert run["steps"] >= 1 and run["order"] >= 0 and run["time_reached"] == pytest.approx(1)
    with pytest.raises(InputError):
        solve_many(problem, over, tol_space=1, tol_time=1)


def test_each_basis_and_its_columns():
    results = solve_many(well(), {"basis": ["splines", "modes", "auto"]}, tolerance=1e-4)
    assert list(results["basis"][:2]) == ["splines", "modes"]
    for run in results:
        assert_is(run, coherent(1))
    static = results[1]
    assert results[0]["modes"] is None and static["modes"] > 5
    assert (static["steps"], static["order"], static["frame"]) == (1, 0, "fixed")
    driven = solve(well(potential="x**2 / 2 + x * t"), tolerance=1e-4, basis="modes")
    assert driven.assured and driven["order"] >= 16 and driven["steps"] > 1
    for setting in ({"order": 4}, {"cells": 40}, {"max_steps": 9000}, {"max_time_step": 0.1}):
        assert solve(well(), tolerance=1e-3, **setting)["basis"] == "splines"
    with pytest.raises(InputError):
        solve(well(source="exp(-x**2)"), tolerance=1e-3, basis="modes")


def test_coupled_surfaces():
    outputs = {
        "times": {"count": 3}, "points": 5, "regions": {"right": [0, "inf"]},
        "momentum_regions": {"forward": [0, np.inf]},
        "observables": {"position": "x", "upper": [0, "x"]},
        "overlaps": {"lifted": "eigenstate(0, surface=1)", "both": ["eigenstate(0)"] * 2},
    }  # fmt: skip
    results = solve_many(wells(), {"final_time": [1]}, tolerance=1e-5, **outputs)
    (run,), parts = results, np.array([np.cos(0.5), -1j * np.sin(0.5)])
    assert_is(run, np.outer(parts, coherent(1)), 1e-5)
    lifted, q, p = np.sin(0.5) ** 2, np.cos(1), -np.sin(1)
    assert_answers(
        results.rows[0], surface_0=1 - lifted, surface_1=lifted, adiabatic_0=0.5, adiabatic_1=0.5,
        mass_right=erfc(-q) / 2, mass_right_1=lifted * erfc(-q) / 2, position=q, position_1=lifted * q,
        upper=lifted * q, momentum_forward_1=lifted * erfc(-p) / 2,
        population_lifted=lifted / np.e**0.5, population_both=np.e**-0.5,
    )  # fmt: skip
    series = run.observables
    assert (abs(series["surface_1"] - np.sin(series["t"] / 2) ** 2) <= series["surface_1_bound"]).all()  # fmt: skip
    assert run.density(X).shape == run.current(X).shape == run.momentum(X).shape == (2, X.size)
    assert run.mass() == pytest.approx(1, abs=1e-4) and results.fields()["u"].shape == (1, 3, 2, 5)
    assert "surface" in results.to_xarray()["density"].dims
    assert jaxschro.eigenstates(wells().surface(1), 2).energies == pytest.approx([0.5, 1.5])
    later = solve(wells(initial=run), tolerance=1e-4)
    assert_is(later, np.outer([np.cos(1), -1j * np.sin(1)], coherent(2)))
    for draw, keywords in (
        (jaxschro.plot.populations, {"adiabatic": True}),
        (jaxschro.plot.surfaces, {"problem": wells(), "t": 0.5}),
        (jaxschro.plot.density_map, {"surface": 1}),
    ):
        axes = Figure().subplots()
        assert draw(run, axes, **keywords) is axes and axes.has_data()


def test_a_state_may_be_lifted_and_a_gain_is_refused():
    lifted = solve(wells(0, initial=[0, "eigenstate(0, surface=0)"]), tolerance=1e-4)
    assert_is(lifted, np.outer([0, np.exp(-0.5j)], np.pi**-0.25 * np.exp(-(X**2) / 2)))
    with pytest.raises(InputError):
        wells(potential=[[0, 1], [2, 0]])


def test_absorbed_masses_have_bars_and_what_is_left_warns():
    free = {"eps": 1, "normalize": True, "absorber": 8}
    start = "exp(-x**2 / 8 + 4j * x)"
    over = {"final_time": [1, 12]}
    early, late = solve_many(Problem((-20, 20), 1, **free, initial=start), over, tolerance=1e-3)
    assert_answers(early, unabsorbed=1, absorbed_left=0, absorbed_right=0)
    assert "unabsorbed" in codes(early) - codes(late) and late["unabsorbed"] < 1e-2
    coupled = Problem((-20, 20), 12, **free, potential=[[0, 0], [0, 1]], initial=[0, start])
    run = solve(coupled, tolerance=1e-3)
    assert run["absorbed_right_1"] == pytest.approx(1, abs=1e-2)
    assert_answers(run, absorbed_right_0=0, absorbed_left_0=0)


def test_momenta_and_spectra():
    run = solve(
        well(8 * np.pi), tolerance=1e-5, times={"count": 129}, regions={"left": [-np.inf, 0]},
        momentum_regions={"slow": [-1, 1]}, observables={"dipole": "x"},
        overlaps={"auto": "initial"}, spectra=["dipole", "auto"],
    )  # fmt: skip
    assert_answers(run, momentum_slow=1 - erfc(1), mass_left=erfc(1) / 2, population_auto=1)
    assert norm(run.momentum(X, 0) - np.pi**-0.25 * np.exp(-(X**2) / 2 - 1j * X)) <= run.bound
    emission, absorption = run.spectrum("dipole"), run.spectrum("auto")
    peak = emission.intensity.argmax()
    assert emission.frequency[peak] == emission.energy[peak] == pytest.approx(1)
    assert abs(emission.intensity[peak] - 0.25) <= emission.intensity_bound[peak] < 1e-3
    assert abs(abs(emission.amplitude[peak]) - 0.5) <= emission.amplitude_bound[peak] < 1e-3
    assert absorption.energy[absorption.intensity.argmax()] == pytest.approx(0.5, abs=0.04)
    for draw, keywords in (
        (jaxschro.plot.spectrum, {"name": "auto"}),
        (jaxschro.plot.momentum, {"t": 0, "regions": {"slow": [-1, 1]}}),
    ):
        axes = Figure().subplots()
        assert draw(run, axes, **keywords) is axes and axes.lines


def test_a_heat_map():
    problem = well(potential="a * x**2 + b * x + c", parameters={"a": 1, "b": 0, "c": 0})
    over = {"a": [0.5, 1], "b": [0, 0.1, 0.2], "c": [0, 1]}
    results = solve_many(problem, over, tolerance=1e-3, observables={"position": "x"})
    axes = jaxschro.plot.heat_map(results, quantity="position", x="b", y="a", at={"c": 0})
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("b", "a")
    assert axes.collections[0].get_array().ravel().tolist() == pytest.approx(results["position"][::2])  # fmt: skip


def test_named_tables(tmp_path):
    x = np.linspace(-8, 8, 9)
    np.savetxt(tmp_path / "pulse.csv", [[0, 1], [0.5, 1]], delimiter=",")
    for outside, phase in (("zero", 0.5), ("hold", 1)):
        pulse = Tabulated.read(tmp_path / "pulse.csv", outside=outside)
        tables = {"curve": Tabulated(x, x**2 / 2, "cubic"), "pulse": pulse}
        for potential in ("curve(x) + pulse(t)", lambda x, t, curve, pulse: curve(x) + pulse(t)):
            run = solve(well(potential=potential, tables=tables), tolerance=1e-4)
            assert_is(run, coherent(1) * np.exp(-1j * phase))
    for table in (tmp_path / "pulse.csv", ([0, 0.5], [1, 1])):
        run = solve(well(potential="x**2 / 2 + pulse(t)", tables={"pulse": table}), tolerance=1e-3)
        assert not run.assured and "unseen" in codes(run)


def test_arrays():
    c, drawn = [0.3, -0.2, 0.5, 1.0], np.random.RandomState(7).standard_normal(4)
    phases = {
        "pieces(c, t)": np.mean(c),
        "spline(c, t)": CubicSpline(np.linspace(0, 1, 4), c).integrate(0, 1),
        "c[2]": 0.5,
        "pieces(random(4, 7), t)": drawn.mean(),
    }
    for text, phase in phases.items():
        run = solve(well(potential=f"x**2 / 2 + {text}", parameters={"c": c}), tolerance=1e-4)
        assert_is(run, coherent(1) * np.exp(-1j * phase))
    indexed = well(potential=lambda x, c: c[2] * x**2 + c[-1], parameters={"c": c})
    assert_is(solve(indexed, tolerance=1e-4), coherent(1) * np.exp(-1j))


def test_evolve_differentiates_an_array(x64):
    problem = well(potential="x**2 / 2 + pieces(c, t)", parameters={"c": [0.0, 0.0]})

    def phase(c):
        end = jaxschro.evolve(problem, {"c": c}, degree=2, cells=32, steps=32)
        return jax.numpy.angle(end.u(0.5))

    assert np.asarray(jax.grad(phase)(np.zeros(2))) == pytest.approx([-0.5, -0.5], abs=1e-2)


def test_states_by_reference():
    quench = well(potential="where(t < 0, (x - 1)**2, x**2) / 2", initial="eigenstate(0, -1)")
    overlaps = {"now": "eigenstate(0, t)", "last": "eigenstate(0, final_time)"}
    run = solve(quench, tolerance=1e-4, overlaps=overlaps)
    assert_is(run, coherent(1))
    assert_answers(run, population_now=np.e**-0.5, population_last=np.e**-0.5)
    state = jaxschro.eigenstates(well(potential="(x - 1)**2 / 2"), 1).state(0)
    assert_is(solve(well(initial=state), tolerance=1e-4), coherent(1))


def test_final_time_is_a_name():
    problem = well(potential="x**2 / 2 + 1 / final_time")
    for run in solve_many(problem, {"final_time": [1, 2]}, tolerance=1e-4, times=["final_time"]):
        assert_is(run, coherent(run["final_time"]) * np.exp(-1j))


# (the swept parameter, an observable): where the parameter stands, and one of jaxschro's columns
CLASHES = [
    ("D", "a", "parameter_D", "D"),
    ("mass_right", "a", "parameter_mass_right", "mass_right"),
    ("a_bound", "a", "parameter_a_bound", "a_bound"),
    ("basis", "a", "basis", "method_basis"),
    ("modes", "a", "modes", "method_modes"),
    ("momentum_forward", "a", "momentum_forward", "method_momentum_forward"),
    ("mass_right_bound", "a", "mass_right_bound", "mass_right"),
    ("b", "modes", "b", "method_modes"),
    ("b", "momentum_forward", "b", "method_momentum_forward_bound"),
]


@pytest.mark.parametrize(("swept", "observable", "column", "ours"), CLASHES)
def test_names_that_are_also_columns(swept, observable, column, ours):
    results = solve_many(
        well(potential=f"x**2 / 2 + {swept}", parameters={swept: 0}), {swept: [7]}, tolerance=1e-4,
        observables={observable: "x"}, regions={"right": [0, 8]}, momentum_regions={"forward": [0, 9]},
        basis="modes",
    )  # fmt: skip
    assert results[column][0] == 7 and ours in results.columns and results.rows[0][ours] != 7
    assert_answers(results.rows[0], **{observable: np.cos(1)})


def test_names_that_are_also_columns_of_surfaces():
    problem = wells("surface_1", parameters={"surface_1": 0.5})
    (run,) = solve_many(problem, {"surface_1": [0.5]}, tolerance=1e-4)
    assert run["surface_1"] == 0.5
    assert_answers(run, method_surface_1=np.sin(0.5) ** 2)


# code: (a function that makes the problem, the settings)
WARNINGS = {
    "bar": (well, {"observables": {"pole": "1 / (x - 0.1)"}}),
    "default": (lambda: well(potential=lambda x, eps=0.1: eps * x**2 / 2), {}),
    "sparse": (lambda: well(45), {"times": {"count": 16}, "observables": {"dipole": "x"}, "spectra": "dipole"}),
}  # fmt: skip


@pytest.mark.parametrize("code", WARNINGS)
def test_warning_codes(code):
    problem, settings = WARNINGS[code]
    run = solve(problem(), tolerance=1e-3, **settings)
    assert run.assured and code in codes(run)
