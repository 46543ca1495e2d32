"""On coupled surfaces, no assured number lies outside its bar against independent splitting."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from coupled import splitting
from coupled.cases import draw, draw_moving
from helpers import rows_of

from jaxschro.problem.settings import configure
from jaxschro.solvers.modes.attempt import attempt
from jaxschro.solvers.modes.basis import first_modes
from jaxschro.solvers.modes.families.grouping import families
from jaxschro.solvers.modes.guess import first_guess
from jaxschro.space.meshes.mesh import uniform_mesh
from jaxschro.waves.interface import RowWaves
from jaxschro.waves.modal import ModalWaves

SHARP = 0.1  # of a bar: the reference is refined until its own error is below this
FINEST_LEVEL = 3


class Comparison(NamedTuple):
    name: str
    error: float
    bar: float
    uncertainty: float  # of the reference


def families_of(case):
    problem, settings = case.problem, case.settings | {"estimate": "bound"}
    rows = rows_of([configure(problem, settings, row) for row in case.rows])
    return list(families(problem, rows))


def strengths_of(case):
    """The layers' strengths are part of the problem, and the solver chooses them."""
    if not case.absorber:
        return [()] * len(case.rows)
    found = {}
    for family in families_of(case):
        found |= dict(zip(family.rows.keys, map(tuple, family.strengths.T), strict=True))
    return [found[key] for key in sorted(found)]


def compared(solution, rough, fine):
    x, weights = splitting.quadrature(4)
    for t, other, wave in zip(solution.times, rough.waves, fine.waves, strict=True):
        gaps = np.array([solution.u(x, t), other(x)]) - wave(x)
        error, uncertainty = np.sqrt((abs(gaps) ** 2 @ weights).sum(axis=1))
        yield Comparison("wave", error, solution.bound, uncertainty)
    series, answers = solution.observables, {answer.name: answer for answer in solution.answers}
    assert answers.keys() <= fine.numbers.keys()
    for name, truth in fine.numbers.items():
        uncertainties = abs(truth - rough.numbers[name])
        if name in series:
            for numbers in zip(
                abs(series[name] - truth), series[f"{name}_bound"], uncertainties, strict=True
            ):
                yield Comparison(name, *numbers)
        if name in answers:
            _, value, bar = answers[name]
            yield Comparison(name, abs(value - truth[-1]), bar, uncertainties[-1])


def checked(seed, draw=draw):
    """The comparisons of each row."""
    case, rows = draw(seed), []
    for solution, *row in zip(case.solve(), case.rows, strengths_of(case), strict=True):
        assert solution.assured and solution.bound <= case.tolerance, (seed, solution.status)
        row = splitting.Row(case, *row)
        fine = splitting.solve(row, 0)
        for level in range(1, FINEST_LEVEL + 1):
            rough, fine = fine, splitting.solve(row, level)
            found = list(compared(solution, rough, fine))
            if all(number.uncertainty <= SHARP * number.bar for number in found):
                break
        assert not [
            number for number in found if not number.error <= number.bar + number.uncertainty
        ], seed
        rows.append(found)
    return rows


@pytest.mark.parametrize("seed", range(8))
def test_a_few_random_problems_keep_to_their_bars(seed):
    for found in checked(seed):
        assert {"wave", "adiabatic_1", "mass_middle_1", "step_1", "all"} <= {c.name for c in found}
        assert all(number.uncertainty < number.bar for number in found if number.name == "wave")


@pytest.mark.parametrize(
    "seeds", [range(8), pytest.param(range(8, 100), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_the_bound_holds_in_a_basis_that_is_far_too_small(seeds):
    """The couplings then push much out of the basis, and the mesh has its own errors."""
    (x, weights), ratios = splitting.quadrature(4), []
    for seed in seeds:
        case = replace(draw(seed), tolerance=0.3)
        family = families_of(case)[0]
        nodes = uniform_mesh(family.cuts, 30 + seed % 31)
        basis = first_modes(family, first_guess(family).centres, nodes, 19 + seed % 7)
        found = attempt(basis, np.arange(1), "host", lambda *_: None)
        if not np.isfinite(amplitudes := found.evolved.amplitudes).all():
            continue  # A driven row ends once it has overspent.
        waves = RowWaves(ModalWaves(np.array([case.times]), basis.shapes, amplitudes, basis.owners))
        truth = splitting.solve(splitting.Row(case, case.rows[0], strengths_of(case)[0]), 1).waves
        gaps = np.array([waves[t](x).T - wave(x) for t, wave in zip(waves, truth, strict=True)])
        ratios.append(np.sqrt((abs(gaps) ** 2 @ weights).sum(axis=1).max()) / found.ledger.bound[0])
    print(len(ratios), "rows; error / bound:", np.quantile(ratios, [0, 0.5, 1]))
    assert len(ratios) > len(seeds) / 2 and max(ratios) <= 1


@pytest.mark.slow
def test_200_random_problems_keep_to_their_bars():
    rows = [found for seed in range(200) for found in checked(seed)]
    every, ratios = [number for found in rows for number in found], defaultdict(list)
    for number in every:
        if number.uncertainty <= SHARP * number.bar:
            ratios[number.name.rstrip("_012")].append(number.error / number.bar)
    sharp = sum(map(len, ratios.values()))
    print(f"{len(rows)} rows, {len(every)} numbers, {sharp} with a sharp reference; error / bar:")
    print({name: round(float(max(values)), 3) for name, values in ratios.items()})
    assert sharp > 0.95 * len(every)


@pytest.mark.parametrize(
    "seeds", [range(3), pytest.param(range(3, 40), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_entries_that_move_keep_to_their_bars(seeds):
    for found in (row for seed in seeds for row in checked(seed, draw_moving)):
        assert all(number.uncertainty < number.bar for number in found if number.name == "wave")


def test_what_the_terms_miss_of_a_moving_shape_is_charged(monkeypatch):
    """Each sum is cut so short that its misfit is nearly all of the error."""
    monkeypatch.setattr("jaxschro.solvers.modes.families.family._FOR_MOVING", 3e4)
    bump = "exp(-(x - 3 * t + 1)**2)"
    matrix = [["x**2 / 2", bump], [bump, "x**2 / 2"]]
    case = replace(draw(0), potential=matrix, initial=["exp(-x**2)", "0"], tolerance=1e-5)
    case = replace(case, is_ring=False, eps=1.0, rows=case.rows[:1])
    (family,) = families_of(case)
    basis = first_modes(family, first_guess(family).centres, uniform_mesh(family.cuts, 200), 50)
    found = attempt(basis, np.arange(1), "host", lambda *_: None)
    x, weights = splitting.quadrature(4)
    times, amplitudes = np.array([case.times]), found.evolved.amplitudes
    wave = RowWaves(ModalWaves(times, basis.shapes, amplitudes, basis.owners))
    truth = splitting.solve(splitting.Row(case, case.rows[0], ()), 2).waves[-1]
    error = np.sqrt((abs(wave[case.times[-1]](x).T - truth(x)) ** 2 @ weights).sum())
    assert found.ledger.bound[0] - found.of_moving[0] < error <= found.ledger.bound[0]
