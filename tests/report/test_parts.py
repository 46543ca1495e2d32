"""Parts of a sweep, and tables for a paper."""

import numpy as np
import pytest
from helpers import well
from matplotlib.figure import Figure

import jaxschro
from jaxschro import InputError, plot


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    over = {"eps": [0.5, 0.25, 0.125], "cells": [32, 64, 128], "steps": [16, 32]}
    folder = tmp_path_factory.mktemp("sweep")
    jaxschro.sweep(well(), over, observables={"position": "x"}, points=5, out=folder)
    return jaxschro.load(folder)


@pytest.mark.parametrize(
    "key",
    [slice(2, 8), slice(None, None, -3), [7, 0, -1], np.arange(18) % 5 > 0, slice(0)],
    ids=str,
)
def test_a_part_has_the_entries_of_its_rows(results, key):
    part, chosen = results[key], np.arange(18)[key].tolist()
    assert part.rows == [results.rows[index] for index in chosen]
    assert list(part) == [results[index] for index in chosen]
    assert all(part.table(kind) for kind in ("text", "csv", "markdown", "latex")) and repr(part)
    if chosen:
        assert np.array_equal(part.fields()["u"], results.fields()["u"][key])
        assert np.array_equal(part.observables["position"], results.observables["position"][key])
        data, last = part.to_xarray(), part.rows[-1]
        assert data["bound"].sel({name: last[name] for name in part.swept}) == last["bound"]
        assert data["bound"].count() == len(part)


def test_rows_by_their_values(results):
    part = results.sel(eps=0.1 + 0.15, cells=[32, 128])
    assert part["cells"].tolist() == [32, 32, 128, 128] and set(part["eps"]) == {0.25}
    assert part.sel(steps=32)[1] is results[11]
    assert {power["cells"] for power in results.sel(cells=64).eps_powers} == {64}


def test_slices_still_join_like_lists(results):
    assert results[:1] + results[-1:] == [results[0], results[17]] == [results[0]] + results[17:]
    assert results[:2] == [results[0], results[1]] and results[20:] == []
    assert results[3:].index(results[5]) == 2


def test_what_was_not_swept_is_refused(results):
    with pytest.raises(InputError, match="eps = 0.3 is not among the swept values 0.5, 0.25"):
        results.sel(eps=0.3)
    with pytest.raises(InputError, match="at: 'esp' is not swept"):
        plot.curves(results, at={"esp": 0.5})
    with pytest.raises(InputError, match="3 entries, but there are 18 rows"):
        results[[True, False, True]]
    with pytest.raises(TypeError, match="call sel"):
        results[["eps", "bound"]]


def test_a_long_label_in_a_legend_is_wrapped_and_whole(results):
    ax = plot.curves(results.sel(eps=0.5), Figure().subplots(), y=["bound_space", "bound_time"])
    texts = [text.get_text() for text in ax.get_legend().get_texts()]
    assert max(len(line) for text in texts for line in text.split("\n")) <= 32
    assert "bound_space, ε = 0.5, steps = 16" in [text.replace("\n", " ") for text in texts]


def test_every_figure_takes_at(results):
    def drawn(figure, **at):
        return figure(results, Figure().subplots(), at=at)

    part = results.sel(eps=0.25, steps=32)
    for figure in (plot.convergence, plot.curves):
        lines = drawn(figure, eps=0.25, steps=32).lines
        assert any(np.array_equal(line.get_ydata(), part["bound"]) for line in lines)
    ax = drawn(plot.sensitivity, cells=128, steps=32)
    assert "cells = 128, steps = 32" in ax.get_title()
    ax = drawn(plot.bound_map, eps=0.5)
    assert "ε = 0.5" in ax.get_title()
    assert set(ax.collections[0].get_array().ravel()) == set(results.sel(eps=0.5)["bound"])
    adaptive = jaxschro.solve_many(
        well(), {"eps": [0.5, 0.25, 0.2]}, tolerance=1e-2, basis="splines"
    )
    (line,) = plot.cost(adaptive, Figure().subplots(), at={"eps": [0.5, 0.2]}).lines
    assert list(line.get_xdata()) == [0.2, 0.5]


def test_a_mask_leaves_holes_in_the_figures(results):
    part = results.sel(steps=32)
    part = part[part["bound"] < part["bound"].max()]
    cells = plot.heat_map(part, Figure().subplots()).collections[0].get_array()
    assert cells.shape == (3, 3) and cells.count() == 8
    lines = plot.curves(part, Figure().subplots()).lines
    assert sorted(len(line.get_xdata()) for line in lines) == [2, 3, 3]


def test_a_table_for_a_paper(results):
    part, columns = results.sel(steps=32), ["eps", "cells", "S0", "position", "order_S0"]
    head, _, *rows = (
        line.split("|")[1:-1] for line in part.table("markdown", columns).splitlines()
    )
    assert [cell.strip() for cell in head] == ["eps", "cells", "S0", "order(h)", "position"]
    assert [row[0].strip() for row in rows] == ["0.500", "", "", "0.250", "", "", "0.125", "", ""]
    assert len({len(row[4]) for row in rows}) == 1
    assert [float(row[4]) for row in rows] == pytest.approx(part["position"], rel=1e-4)
    groups = part.table("latex", columns).split("\\hline\n")[2:-1]
    assert [group.partition(" & ")[0] for group in groups] == ["$0.500$", "$0.250$", "$0.125$"]
    assert r"order\_S0" in part.table("latex", ["cells", "order_S0"])


def test_a_column_over_many_decades_keeps_its_digits():
    problem = well(potential="a * x", parameters={"a": 1})
    results = jaxschro.sweep(problem, {"a": [1e-7, 0, 0.25, 3]}, cells=16, steps=2)
    cells = [line.strip("| ") for line in results.table("markdown", ["a"]).splitlines()[2:]]
    assert cells == ["1.0e-07", "0", "2.5e-01", "3.0e+00"]
