"""The shipped study `pulse-map`, against splitting from Morse's exact levels."""

import numpy as np
from scipy import special

import jaxschro
from jaxschro.bench.sweeps.cases import PULSE_MAP_ON_GRID
from jaxschro.bench.sweeps.peers import split


def test_the_shipped_pulse_map_shares_modes_and_meets_splitting():
    results = jaxschro.run("pulse-map", "field=[0.1, 0.2, 0.3]", "omega=[1.8, 2.2, 2.4]")
    assert results["assured"].all() and results["bound"].max() <= 1e-5
    assert set(results["basis"]) == {"modes"}

    x = np.linspace(-3.5, 14, 513)
    rows = np.column_stack([results["field"], results["omega"]])
    truth = split(PULSE_MAP_ON_GRID, rows, 96, 2048)(x)
    errors = np.sqrt(np.trapezoid(abs(truth - [row.u(x) for row in results]) ** 2, x))
    assert (errors <= results["bound"]).all()

    depth = 2 * np.sqrt(24)
    z = 2 * depth * np.exp(-x / 2)
    first = z ** (depth - 1.5) * np.exp(-z / 2) * special.eval_genlaguerre(1, 2 * depth - 3, z)
    populations = abs(np.trapezoid(first * truth, x)) ** 2 / np.trapezoid(first**2, x)
    assert populations.max() > 0.5
    assert (
        abs(results["population_first"] - populations) <= results["population_first_bound"]
    ).all()
