"""No assured number lies outside its bar, in cases that combine features at random."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from combined import checks, reference
from combined.cases import OWN_DATA_FROM, draw, to_tolerance
from combined.model import Case, Term, Units
from combined.report import faults_of, summary

from jaxschro import sweep

PLAIN = Case(
    seed=0,
    units=Units("hbar", 0.5, length=1e-9, time=1e-14, origin=5e-9, hbar=1e-34),
    duration=0.7,
    potential=(Term("(2 + sin(3 * s)) * y**2 / 2"),),
    initial=Term("exp(-2 * (y - 0.3)**2 + 1j * y)"),
    method={"tolerance": 1e-4},
    absorber=(3.5, 3.5),
    regions={"right": (0.0, 5.0)},
    observables={"position": Term("y")},
    overlaps={"ground": Term("eigenstate(0)")},
    momentum_regions={"forward": (0.0, np.inf)},
    times=tuple(np.linspace(0, 0.7, 16)[1:-1].tolist()),
    spectra=("position", "ground"),
    levels=2,
)


def assert_no_faults(seeds):
    verdicts = [verdict for seed in seeds for verdict in checks.check_every_way(draw(seed))]
    print(summary(verdicts))
    assert not (faults := [faults_of(v) for v in verdicts if v.faults]), "\n".join(faults)
    # A solver that assured nothing, or a reference that checked nothing, must not pass.
    by_default = [v for v in verdicts if v.route == "auto" and v.assured and v.is_checked]
    assert len(by_default) >= len(seeds) / 2
    assert {"splines", "modes", "fourier"} <= {
        v.basis for v in verdicts if v.assured and v.is_checked
    }


def test_a_few_combined_cases():
    assert_no_faults(range(8))


def test_a_row_in_a_sweep_has_the_absorber_that_it_has_alone():
    case = to_tolerance(draw(474))  # Two strengths suit its last row almost equally.
    over = checks.sweep_of(case)
    problem, settings = checks.stated(case, over)
    for row in sweep(problem, over, **settings):
        alone = {name: [row[name]] for name in ("tolerance", "swell")}
        (single,) = sweep(problem, alone, **settings)
        bars = row["absorbed_right_bound"] + single["absorbed_right_bound"]
        assert abs(row["absorbed_right"] - single["absorbed_right"]) <= bars


def test_a_few_cases_with_named_tables_and_arrays():
    assert_no_faults(range(OWN_DATA_FROM, OWN_DATA_FROM + 4))


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 500, 100))
def test_many_combined_cases(first):
    assert_no_faults(range(first, first + 100))


@pytest.mark.slow
def test_many_cases_with_named_tables_and_arrays():
    assert_no_faults(range(OWN_DATA_FROM, OWN_DATA_FROM + 60))


def test_the_reference_meets_an_exact_solution():
    case, y = replace(PLAIN, absorber=None), np.linspace(-5, 5, 101)
    exact = oracles.gaussian(0.5, lambda s: 2 + np.sin(3 * s), 2, 0.3, 0.5, case.duration)
    wave = reference.solve(case, (), reference.FINE).waves[-1]
    assert abs(wave.at(y) - exact(y, case.duration)).max() < 1e-8


def test_every_kind_of_number_is_convicted_if_another_problem_is_solved(monkeypatch):
    assert not checks.check(PLAIN).faults
    other, stated = replace(PLAIN, potential=(Term("2 * (y - 0.5)**2"),)), checks.problem_of
    monkeypatch.setattr(checks, "problem_of", lambda case, earlier, **_: stated(other, earlier))
    convicted = {c.kind for c in checks.check(PLAIN).comparisons if c.is_outside}
    assert convicted >= {
        *("wave", "mass", "absorbed", "observable", "overlap", "population"),
        *("energy", "eigenstate", "momentum", "spectrum"),
    }
