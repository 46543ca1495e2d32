"""Figures of sweeps, on rows whose values and doubts are made up."""

import doctest
import io
from dataclasses import replace

import numpy as np
import pytest
from helpers import well
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import jaxschro
from jaxschro import InputError, plot
from jaxschro.notices import Code, Notice
from jaxschro.plot.gallery import write_figures
from jaxschro.problem.axes import swept_columns
from jaxschro.problem.rows import Rows
from jaxschro.problem.settings import configure
from jaxschro.results.block import block_of
from jaxschro.results.description import Description
from jaxschro.results.observed import Observed
from jaxschro.results.results import Results
from jaxschro.results.status import FINISHED, failure, stop
from jaxschro.results.table import Table
from jaxschro.storage.store import FIGURES

VACUOUS, OFF_SCALE = "error bar spans all values", " (off the scale, on the frame)"
GRID = [{"a": [1, 2, 3]}, {"b": [10, 20, 30, 40]}]
# Each has the value, the bar and the fate of the row at (a, b).
DOUBTFUL = {
    (1, 10): (-900, 1e-3, "unseen"),
    (1, 30): (120, 170, "ok"),
    (2, 20): (5000, 1e-3, "stopped"),
    (2, 40): (0, 0, "failed"),
    (3, 10): (22, 30, "ok"),
    (3, 40): (0, 0, "not run"),
}


def made_up(axes, row=lambda a, b, c=0, **_: (a + b + c, 1e-3, "ok"), name="q"):
    """`row` gives the value and the bar of an observable, and the fate, from the swept values."""
    configuration, blocks = configure(well(), {"cells": 8, "steps": 8}), []
    columns = swept_columns(axes)
    points = [dict(zip(columns, line, strict=True)) for line in zip(*columns.values(), strict=True)]
    for key, swept in enumerate(points):
        value, bar, fate = row(**swept)
        ending = {"failed": failure("made up"), "stopped": stop(0.1, "made up")}.get(fate, FINISHED)
        numbers = {"bound": bar, "dominant": "time", "mean_unknowns": value, "steps": 2} | swept
        warnings = (Notice(Code.UNSEEN, "made up"),) if fate == "unseen" else ()
        block = block_of(Rows.of(configuration, key), ending, numbers, warnings=[warnings])
        series = {"t": 0.5, name: value, f"{name}_bound": np.nan if warnings else bar}
        observed = Observed({}, {label: np.array([[at]]) for label, at in series.items()}, [()])
        if fate != "not run":
            blocks.append(replace(block, observed=observed))
    problem = {"parameters": dict.fromkeys("abc", 1), "eps": 1, "domain": [0, 1]}
    return Results(
        Table(Description("", axes, None, {}, problem, {}, [name]), blocks, range(len(points)))
    )


def doubtful():
    return made_up(GRID, lambda a, b: DOUBTFUL.get((a, b), (a + b, 1e-3, "ok")))


def drawn(results, draw=plot.heat_map, **keywords):
    return draw(results, Figure().subplots(), **keywords)


def legend_of(ax):
    return [text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts()]


def value_at(ax, x, y):
    corners = ax.collections[0].get_coordinates()
    i, j = np.searchsorted(corners[:, 0, 1], y), np.searchsorted(corners[0, :, 0], x)
    assert min(i, j) > 0
    return ax.collections[0].get_array()[i - 1, j - 1]


def covered(ax, label):
    """The centres of the cells under a cover."""
    (cover,) = (layer for layer in ax.collections if layer.get_label() == label)
    return [path.vertices[:4].mean(axis=0).tolist() for path in cover.get_paths()]


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ([1, 2], "linear"),
        ([5, -1, 0, 0.5, 9], "linear"),
        ([1, 2, 5, 10], "log"),
        ([100, 1e-3, 1, 0.1], "log"),
    ],
)
def test_every_value_lies_at_its_swept_values(values, scale):
    results = made_up([{"a": values}, {"b": [3000, 1000, 2000]}])
    ax, turned = drawn(results), drawn(results, x="a")
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("b", "a", scale)
    assert (turned.get_xlabel(), turned.get_xscale(), turned.get_yscale()) == ("a", scale, "linear")
    for a, b in zip(results["a"], results["b"], strict=True):
        assert value_at(ax, b, a) == value_at(turned, a, b) == a + b
    assert ax.figure.axes[1].get_ylabel() == "q" and not ax.get_legend() and not ax.get_title()


def test_names_that_move_together_share_a_side():
    results = made_up([{"c": [0, 0, 100], "a": [3, 1, 2]}, {"b": [10, 20]}])
    ax = drawn(results)
    assert ax.get_ylabel() == "a (together with c)" and value_at(ax, 20, 2) == 122
    ax = drawn(results, y="c")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0\n3", "0\n1", "100\n2"]
    assert ax.get_ylabel() == "c, a" and value_at(ax, 10, 1) == 11
    ax = drawn(results, plot.curves, y="q")
    assert ax.get_xlabel() == "a (together with c)"
    assert ax.lines[0].get_xydata().tolist() == [[1, 11], [2, 112], [3, 13]]


def test_a_third_axis_is_named_and_can_be_chosen():
    results = made_up([GRID[0], {"c": [0.3, 100]}, GRID[1]])
    last, first = drawn(results), drawn(results, at={"c": 0.1 + 0.2})
    assert last.get_title() == "only for c = 100: one of 2 slices" and value_at(last, 20, 3) == 123
    assert "c = 0.3" in first.get_title() and value_at(first, 20, 3) == 23.3
    assert first.collections[0].get_clim() == last.collections[0].get_clim() == (11.3, 143)
    assert value_at(drawn(results, at={"b": 30}), 100, 1) == 131


def test_doubtful_cells_are_covered_and_do_not_set_the_scale():
    ax = drawn(doubtful())
    assert ax.collections[0].get_clim() == (12, 41)
    assert ax.collections[0].colorbar.extend == "both"
    assert legend_of(ax) == [VACUOUS, "not assured", "failed or stopped", "not run"]
    assert [covered(ax, label) for label in legend_of(ax)] == [
        [[30, 1], [10, 3]],
        [[10, 1]],
        [[20, 2], [40, 2]],
        [[40, 3]],
    ]
    assert value_at(ax, 20, 2) is np.ma.masked
    looks = {(cover.get_hatch(), *cover.get_facecolor()[0]) for cover in ax.collections[1:]}
    assert len(looks) == 4


def test_doubtful_points_are_marked_and_do_not_set_the_scale():
    ax = drawn(doubtful(), plot.curves, y="q")
    assert ax.get_ylim() == pytest.approx((11, 42.4), abs=1.5) and ax.get_xlim()[0] < 10
    marks = {
        layer.get_label().replace("\n", " "): layer.get_offsets().tolist()
        for layer in ax.collections
    }
    marks = {label: places for label, places in marks.items() if not label.startswith("_")}
    assert marks == {
        VACUOUS: [[10, 22]],
        VACUOUS + OFF_SCALE: [[30, 1]],
        "not assured" + OFF_SCALE: [[10, 0]],
        "failed or stopped": [[20, 0], [40, 0]],
        "not run": [[40, 0]],
        "not drawn: 3 of 12 points (no value)": [],
    }
    assert legend_of(ax) == ["a = 1", "a = 2", "a = 3", *marks]


def test_a_long_bar_does_not_push_a_mark_out_of_sight():
    odd = {(1, 10): (1e-9, 5e-5, "ok"), (2, 20): (2e-5, 1e-6, "unseen")}
    results = made_up(GRID, lambda a, b: odd.get((a, b), (1e-9 * 1e-3**a, 1e-6, "ok")))
    ax = drawn(results, plot.curves, y="q")
    assert ax.get_yscale() == "linear" and ax.get_ylim()[1] < 2e-6
    assert "not assured" + OFF_SCALE in legend_of(ax)


def test_noise_within_the_bars_is_no_pattern():
    results = made_up(GRID, lambda a, b: (1 + 1e-9 * a, 1 if (a, b) == (2, 20) else 1e-6, "ok"))
    ax = drawn(results)
    assert np.ptp(ax.collections[0].get_clim()) > 2e-6 and covered(ax, VACUOUS) == [[20, 2]]
    for figure in (ax, drawn(results, plot.curves, y="q")):
        assert "the values agree within their error bars" in legend_of(figure)


@pytest.mark.parametrize(
    ("fate", "label"), [("unseen", "not assured"), ("failed", "failed or stopped")]
)
def test_a_sweep_may_have_no_sound_row(fate, label):
    results = made_up(GRID, lambda a, b: (a, 1e-3, fate))
    assert len(covered(drawn(results), label)) == 12
    ax = drawn(results, plot.curves, y="q")
    assert label in legend_of(ax)
    ax.figure.savefig(io.BytesIO())


def test_small_answers_get_a_logarithm_only_above_their_bars():
    for bar, is_logarithmic in ((1e-12, True), (1e-8, False)):
        results = made_up(GRID, lambda a, b, bar=bar: (1e-3**a, bar, "ok"))
        assert isinstance(drawn(results).collections[0].norm, LogNorm) == is_logarithmic


def test_noise_below_its_bar_adds_no_decades_to_a_curve():
    def axes_of(*values):
        results = made_up([{"a": [0, 1, 2]}], lambda a: (values[a], 1e-7, "ok"))
        return drawn(results, plot.curves, y="q")

    assert axes_of(1e-13, 0.01, 0.02).get_yscale() == "linear"
    ax = axes_of(1e-13, 1e-5, 0.02)
    assert ax.get_yscale() == "log" and 1e-9 < ax.get_ylim()[0] < 1e-7


def test_the_print_is_brief_and_counts_the_assured_rows():
    lines = repr(doubtful()).splitlines()
    assert lines[-1] == "Assured: 8 of 12 rows (not row 1, 6, 8, 12)."
    assert "bound = 0 to 170" in repr(doubtful())
    assert sum(line.split()[:2] == ["3", "20"] for line in lines) == 1
    assert repr(made_up(GRID)).endswith("Assured: 12 of 12 rows.")


def test_the_bound_map_and_the_cost_mark_their_doubts():
    def row(cells, steps=1, eps=1):
        is_odd = (cells, steps, eps) in ((8, 4, 1), (8, 1, 0.1))
        return (1e9, 1e9, "unseen") if is_odd else (cells / eps, 1 / (cells * steps) ** 2, "ok")

    ax = drawn(made_up([{"cells": [8, 16]}, {"steps": [4, 32]}], row), plot.bound_map)
    assert covered(ax, "not assured") == [[0.5, 0.5]]
    assert ax.collections[0].get_clim() == (512**-2, 64**-2)
    ax = drawn(made_up([{"cells": [8, 16]}, {"eps": [1, 0.1]}], row), plot.cost)
    assert [line.get_ydata().tolist() for line in ax.lines] == [[2e9, 16], [320, 32]]
    assert ax.get_ylim()[1] < 500 and "not assured" + OFF_SCALE in legend_of(ax)


def test_users_text_stays_text():
    text = r"$\frac{$"
    results = made_up([{"frame": [text, "b", "c"]}, {"_u": [1, 2]}], lambda **_: (1, 1, "ok"), text)
    ax = drawn(results)
    ax.figure.savefig(io.BytesIO())
    assert ax.figure.axes[1].get_ylabel() == ax.get_yticklabels()[0].get_text() == text
    assert " _u = 2" in legend_of(drawn(results, plot.curves, y=text))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"quantity": "status"}, "no column of numbers"),
        ({"x": "z"}, "'z' is not swept"),
        ({"x": "a", "y": "a"}, "different axes"),
        ({"x": "c", "at": {"c": 1}}, "different axes"),
        ({"at": {"c": 7}}, "c = 7 is not among the swept values 1, 2"),
        ({"at": {"c": 1, "a": 1}}, "two names that are swept independently"),
        ({"at": 3}, "expected a table"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(InputError, match=message):
        drawn(made_up([*GRID, {"c": [1, 2]}]), **keywords)


def test_the_gallery_maps_every_answer_and_names_its_slices(tmp_path, monkeypatch):
    problem = well(potential="a * x**2 + b * x + c", parameters=dict.fromkeys("abc", 1))
    over = {"c": [0, 1], "a": [1, 2, 3], "b": [0, 1, 2]}
    asked = {"regions": {"right": [0, 3]}, "overlaps": {"start": "exp(-6 * x**2)"}}
    results, figures = jaxschro.sweep(problem, over, cells=128, steps=32, **asked), []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    assert next(write_figures(results, tmp_path, pytest.fail)).name == "maps.png"
    assert "maps.png" in FIGURES  # or a changed study would keep the stale one
    panels = [ax for ax in figures[0].axes if ax.get_title()]
    assert [ax.get_title()[:14] for ax in panels] == 2 * ["only for c = 0", "only for c = 1"]
    np.testing.assert_array_equal(
        np.ravel([ax.collections[0].get_array() for ax in panels]),
        [*results["mass_right"], *results["population_start"]],
    )


def test_the_example_in_the_help_runs():
    example = doctest.DocTestParser().get_doctest(plot.heat_map.__doc__, {}, "heat_map", None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def test_a_scan_marks_what_is_not_final_and_shows_its_layers():
    problem = jaxschro.Problem(
        (-25, 25), 14, eps=1, initial="exp(-x**2 / 8 + 1j * k * x)", absorber=10,
        normalize=True, parameters={"k": 1},
    )  # fmt: skip
    results = jaxschro.solve_many(problem, {"k": [1.5, 4, 5]}, tolerance=1e-3)
    ax = drawn(results, plot.curves, y="absorbed_right")
    (marks,) = (
        layer for layer in ax.collections if layer.get_label() == "mass still on its way out"
    )
    assert marks.get_offsets().tolist() == [[1.5, results["absorbed_right"][0]]]
    assert "absorber" in legend_of(drawn(results[0], plot.snapshot))
    assert "may be noise" in " ".join(legend_of(drawn(results[2], plot.density)))
    assert drawn(results[0], plot.density).get_legend() is None


def test_the_heading_of_an_order_leads_to_its_column():
    results = jaxschro.sweep(well(), {"cells": [32, 64]}, steps=8)
    with pytest.raises(InputError, match="order_S0"):
        results.table(columns=["cells", "order(h)"])
