"""Each kind of charge has a case here that the bound fails without it."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from helpers import SHAPE, true_error

from jaxschro import Problem, solve
from jaxschro.accounting.ledger import Charge, Ledger
from jaxschro.problem.settings import configure
from jaxschro.results.solution import solution_of
from jaxschro.results.status import FINISHED
from jaxschro.scheme.advance import NO_LIMITS
from jaxschro.solvers.adaptive.loop import first_state
from jaxschro.solvers.adaptive.state import Filter
from jaxschro.solvers.adaptive.steps import accept, attempt
from jaxschro.solvers.paper.controller import PaperState, begin, change_mesh, remove_noise
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.solvers.stepping.summary import summarise


def modes(end, *pairs, **more):
    """Standing waves `(number, size)` in a box."""
    initial = " + ".join(f"{size} * sin({n} * pi * x)" for n, size in pairs)

    def exact(x, t):
        return sum(
            size * np.sin(n * np.pi * x) * np.exp(-1j * (n * np.pi) ** 2 * t) for n, size in pairs
        )

    return Problem((0, 1), end, alpha=1, initial=initial, **more), exact


def initial_value():
    problem, exact = modes(1e-9, (1, 1), (150, 0.1))
    run = solve(problem, **SHAPE, steps=2)
    return run.bound, true_error(run, exact)


def step():
    problem, exact = modes(1, (1, 1))
    run = solve(problem, **SHAPE, steps=200)
    return run.bound, true_error(run, exact)


def time_breakpoint():
    """The reconstruction of a standing wave is the wave, so its gap is the projection's error."""
    problem, exact = modes(1e-9, (20, 1))
    plain, cut = (
        solve(case, **SHAPE, steps=4)
        for case in (problem, modes(1e-9, (20, 1), time_breakpoints=[5e-10])[0])
    )
    return cut.bound - plain.bound, 1.9 * true_error(plain, exact)


def disturbed(disturb):
    problem, exact = modes(1e-9, (1, 1), (20, 0.1))
    setup = Setup(problem, configure(problem, SHAPE | {"steps": 3, "tol_time": 1e9}))
    state = begin(first_state(PaperState, setup, "host"))
    state = accept(*attempt(state, NO_LIMITS, most=1))
    state = accept(*attempt(disturb(state), NO_LIMITS))
    run = solution_of(summarise(state.run, [""], FINISHED, "host")[0])
    return run.bound, true_error(run, exact)


def mesh_change():
    return disturbed(
        lambda state: change_mesh(state, state.mesh.with_levels(0 * state.mesh.levels))
    )


def low_pass():
    def remove_the_fast_wave(state):
        return remove_noise(replace(state, jump=state.jump._replace(eta=2), filter=Filter(100)))

    return disturbed(remove_the_fast_wave)


def misfit():
    """A kick between the Gauss times turns the phase by 0.1."""
    problem, exact = modes(1e-3, (1, 1), potential="where(abs(t - 3.1e-4) < 1e-9, 5e7, 0)")
    run = solve(problem, **SHAPE, steps=4)
    return run.bound, true_error(run, lambda x, t: exact(x, t) * np.exp(-0.1j * (t > 0)))


def rounding():
    """Doubles near 1e10 lie 2e-6 apart."""
    problem, exact = modes(1.1, (1, 1), potential="1e10")
    run = solve(problem, degree=5, cells=64, steps=8, order=4, energy_shift="auto")

    def phase(t):
        return float(10**10 * Fraction(t) % (2 * Fraction("3.14159265358979323846264338328")))

    return run.bound, true_error(run, lambda x, t: exact(x, t) * np.exp(-1j * phase(t)))


CASES = {
    Charge.ROUNDING: rounding,
    Charge.MISFIT: misfit,
    Charge.INITIAL_VALUE: initial_value,
    Charge.STEP: step,
    Charge.TIME_BREAKPOINT: time_breakpoint,
    Charge.MESH_CHANGE: mesh_change,
    Charge.FILTER: low_pass,
}


# The other charges have such tests in test_frames.py and test_modal_bound.py.
@pytest.mark.parametrize(
    "charge", sorted(set(Charge) - {Charge.WINDOW, Charge.TRUNCATION, Charge.MODES})
)
def test_the_bound_holds_with_each_charge_and_fails_without_it(charge, monkeypatch):
    bound, needed = CASES[charge]()
    assert bound >= needed
    enter = Ledger.enter
    monkeypatch.setattr(
        Ledger, "enter", lambda ledger, kind, amount: enter(ledger, kind, amount * (kind != charge))
    )
    bound, needed = CASES[charge]()
    assert bound < needed
