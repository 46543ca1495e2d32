"""What is printed and drawn when a weak pulse lifts a little mass, which then leaves."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxschro
from jaxschro import plot
from jaxschro.plot.gallery import write_figures

PULSE = "0.15 * (t < 2) * sin(pi * t / 2)**2 * cos(omega * t)"
PROBLEM = jaxschro.Problem(
    (-6, 16),
    8,
    eps=1,
    potential=[["3 - 3 * exp(-x**2 / 6)", PULSE], [PULSE, "3 + 7 * exp(-x / 4)"]],
    initial=["eigenstate(0)", 0],
    absorber=[0, 8],
    parameters={"omega": 10},
)


@pytest.fixture(scope="module")
def results():
    return jaxschro.solve_many(PROBLEM, {"omega": [9, 10]}, tolerance=1e-3, times={"count": 9})


@pytest.fixture(scope="module")
def unlifted():
    """It has two saved times, and nothing on the upper curve at either."""
    potential = [["x**2 / 2", 0], [0, "10 - x"]]
    problem = jaxschro.Problem((-6, 6), 1, eps=1, potential=potential, initial=["eigenstate(0)", 0])
    return problem, jaxschro.solve(problem, tolerance=1e-3, observables={"place": "x"})


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_yield_is_printed_first_and_a_side_without_a_layer_not_at_all(results):
    text = repr(results)
    assert text.split()[:3] == ["omega", "absorbed_right", "absorbed_right_1"]
    assert "absorbed_left" not in text + repr(results[0])
    assert results["absorbed_left_1"].tolist() == [0, 0] and "absorbed_left" in results.table("csv")
    (zero,) = (line for line in text.splitlines() if line.startswith("Zero within"))
    assert "absorbed_right_0" in zero and "absorbed_right_1" not in zero
    assert text.endswith("Assured: 2 of 2 rows.")


def test_the_sweep_leads_with_the_yield_and_repeats_no_populations(results, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    next(path for path in write_figures(results, tmp_path, pytest.fail) if path.name == "sweep.png")
    axes = figures[-1].axes
    assert axes[0].lines[0].get_ydata() == pytest.approx(results["absorbed_right_1"])
    assert axes[0].get_yscale() == "linear"
    assert not any("adiabatic" in ax.get_ylabel() for ax in axes)


def test_adiabatic_populations_that_differ_are_printed():
    potential = [["x**2 / 2", 0.5], [0.5, "x**2 / 2"]]
    wells = jaxschro.Problem((-6, 6), 1, eps=1, potential=potential, initial=["eigenstate(0)", 0])
    text = repr(jaxschro.solve_many(wells, {"final_time": [0.5]}, tolerance=1e-3))
    assert ["final_time", "adiabatic_1"] in map(str.split, text.splitlines())
    assert "Equal" not in text


def test_a_faint_surface_is_magnified_by_the_stated_factor(results):
    solution = results[1]
    ax = plot.populations(solution, Figure().subplots())
    factor, heights = float(legend_of(ax)[1].split("×")[1]), ax.lines[1].get_ydata()
    assert factor >= 10 and 0.4 < heights.max() <= 1
    assert heights == pytest.approx(factor * solution.observables["surface_1"])

    ax = plot.surfaces(solution, Figure().subplots(), problem=PROBLEM, t=2)
    factor = float(legend_of(ax)[1].split("×")[1])
    lower, upper = (np.ptp(area.get_paths()[0].vertices[:, 1]) for area in ax.collections)
    peaks = solution.density(np.linspace(-6, 16, 2001), 2).max(axis=1)
    assert 0.2 < upper / lower == pytest.approx(factor * peaks[1] / peaks[0], rel=1e-2)


def test_an_empty_curve_is_in_view_and_a_ground_state_keeps_its_shape(unlifted):
    problem, solution = unlifted
    ax = plot.surfaces(solution, Figure().subplots(), problem=problem)
    assert ax.get_ylim()[1] > 10 and "×" not in "".join(legend_of(ax))
    (filled,) = ax.collections
    x, y = filled.get_paths()[0].vertices.T
    assert y.min() == pytest.approx(0.25, abs=2e-3)  # half of the ground state's energy
    top = y > y.min()
    assert (y[top] - y.min()) / np.ptp(y) == pytest.approx(np.exp(-(x[top] ** 2)), abs=1e-2)


@pytest.mark.parametrize("draw", [plot.populations, plot.expectation])
def test_few_times_are_points_and_many_a_curve(draw, unlifted, results):
    few, many = (draw(run, Figure().subplots()) for run in (unlifted[1], results[0]))
    assert {line.get_linestyle() for line in few.lines} == {"None"} and "times" in few.get_title()
    assert many.lines[0].get_linestyle() == "-" and "times" not in many.get_title()
