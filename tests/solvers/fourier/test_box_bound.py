"""The bound with two and three axes, against references that share no code with jaxschro."""

import numpy as np
import pytest
from boxes import cases, checks

from jaxschro import Problem, Tabulated, solve

KNOTS = np.linspace(0, 6, 1201)
HIDDEN = {
    "bump": "300 * exp(-((x - 0.37)**2 + (y - 0.21)**2) / 0.01**2)",
    "slanted ridge": "30 * exp(-((x - y - 0.1) / 0.01)**2)",
    "ring": "30 * exp(-((sqrt(x**2 + y**2) - 1) / 0.01)**2)",
    "cusp": "300 * exp(-(x**2 + y**2)**0.5 / 0.005)",
    "disc": "300 * ((x - 0.37)**2 + y**2 < 0.01**2)",
    "cap": "300 * maximum(0, 1 - (x**2 + y**2) / 0.01**2)",
    "thin wall": "30 * (abs(x - y - 0.1) < 0.005)",
    "two close edges": "30 * (hypot(x, y) > 1) - 30 * (hypot(x, y) > 1.01)",
    "spoke": "30 * exp(-((arctan2(y, x) - 1) / 0.005)**2)",
    "spike in a table": "spiked(hypot(x, y))",
    "bump along y alone": "30 * exp(-((y - 0.21) / 0.01)**2)",
    "moving bump": "300 * exp(-((x - t)**2 + y**2) / 0.02**2)",
    "short table along x": "peak(x)",
    "short table of a radius": "peak(hypot(x, y))",
    "smoothed kinks that cancel": "100 * (hypot(x - 0.52, 1e-5) + hypot(x - 0.56, 1e-5) - 2 * hypot(x - 0.54, 1e-5))",
    "dip under a root": "hypot(500 * (x**2 + y**2) - 1, 1e-4) - 500 * (x**2 + y**2)",
    "flat cone": "1e3 * (hypot(x, 1e-3 * y) - abs(x))",
    "wedge near the centre": "50 * (abs(arctan2(y, x) - 1) < 0.05) * (hypot(x, y) < 0.4)",
    "spoke from a cosine": "exp(1e4 * (cos(arctan2(y, x) - 1) - 1))",
    "island beside an edge": "x + 3 * exp(-((x - 0.4)**2 + y**2) / 0.005**2) > 0.5",
    "pole": "1 / sqrt(x**2 + y**2)",
}
SEEN = {
    "radius": "sqrt(x**2 + y**2)",
    "power of a radius": "(x**2 + y**2)**0.75",
    "two centres": "hypot(x - 1, y) + sqrt((x + 1)**2 + 2 * y**2)",
    "turning angle": "(x**2 + y**2) * cos(3 * arctan2(y, x) - t)",
    "large disc": "0.1 * (x**2 + y**2 < 2)",
    "the same edge twice": "0.1 * heaviside(x - y, 0.5) + abs(x - y)",
    "edges that cross": "abs(x - y) + abs(x + y)",
    "fine table": "smooth(hypot(x, y))",
}


def on_a_coarse_grid(potential):
    smooth = np.exp(-(KNOTS**2))
    spiked = smooth + 30 * (np.arange(KNOTS.size) == 211)
    tables = {"smooth": Tabulated(KNOTS, smooth, "cubic"), "spiked": (KNOTS, spiked)}
    tables["peak"] = [-8, 1, 1.02, 1.04, 8], [0, 0, 200, 0, 0]
    start = {"initial": "exp(-2 * (x**2 + y**2))", "tables": tables}
    return solve(
        Problem([(-3, 3)] * 2, 0.1, eps=1, potential=potential, **start), cells=64, steps=4
    )


@pytest.mark.parametrize("name", HIDDEN)
def test_a_feature_between_the_points_withdraws_the_assurance(name):
    solution = on_a_coarse_grid(HIDDEN[name])
    assert solution.status == "ok" and not solution.assured


@pytest.mark.parametrize("name", SEEN)
def test_a_wide_feature_does_not(name):
    assert on_a_coarse_grid(SEEN[name]).assured


def checked(seeds, axes):
    rows = [
        row
        for seed in seeds
        for row in checks.check(cases.draw(seed, axes), checks.methods_for(seed, axes))
    ]
    assert [fault for row in rows for fault in row.faults] == []
    return rows


@pytest.mark.parametrize("seed", [3, 4, 14])
def test_a_few_random_problems(seed):
    assert any(row.ratio > 1 for row in checked([seed], 2))


@pytest.mark.slow
@pytest.mark.longest
@pytest.mark.parametrize(("axes", "count"), [(2, 300), (3, 20)])
def test_many_random_problems(axes, count):
    rows = checked(range(count), axes)
    ratios = [row.ratio for row in rows if np.isfinite(row.ratio)]
    print(
        f"{sum(row.assured for row in rows)} of {len(rows)} rows are assured. In {len(ratios)} of "
        f"them the bound is at least {min(ratios):.2f} times the error, and in the median "
        f"{np.median(ratios):.0f} times."
    )
    assert len(ratios) > count
