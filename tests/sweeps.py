"""Seeded random sweeps, whose rows the reference of `combined` can solve one by one."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from random import Random

import numpy as np
from combined import reference
from combined.model import HALF_LENGTH, Case, Term, Units
from helpers import rows_of

from jaxschro import Problem
from jaxschro.problem.settings import configure
from jaxschro.solvers.modes.families.grouping import families

RING = f"{np.pi / HALF_LENGTH!r} * y"
PACKET = "exp(-2 * (y - 0.4)**2 + 1j * y)"
# Each is the potential and the initial value, in which the rows differ by `a` and `b` in (0, 1).
KINDS = {
    "static": Case(0, None, 0, (Term("(0.2 + a) * y**2 + b * sin(2 * y)"),), Term(PACKET), {}),
    "starts": Case(
        0,
        None,
        0,
        (Term("y**2 + a"),),
        Term("exp(-2 * (y - a)**2 + 3j * b * y)"),
        {},
        normalize=True,
    ),
    "driven": Case(
        0,
        None,
        0,
        (Term("y**2 + 2 * a * y * sin((1 + 3 * b) * s) + cos(3 * s)"),),
        Term("eigenstate(1)"),
        {},
    ),
    "absorbing": Case(
        0,
        None,
        0,
        (Term("2 * a * exp(-4 * y**2)"),),
        Term("exp(-3 * (y + 1)**2 + (3 + 2 * b) * 1j * y)"),
        {},
        absorber=(2.0, 2.5),
    ),
    "decaying": Case(
        0, None, 0, (Term("y**2 - 1j * a * exp(-(y - 1)**2) - 0.3j * b"),), Term(PACKET), {}
    ),
    "driven and absorbing": Case(
        0,
        None,
        0,
        (Term("-2 * exp(-y**2) + a * tanh(y) * sin(3 * s + b)"),),
        Term(PACKET),
        {},
        absorber=(2.0, 2.0),
    ),
    "rough": Case(
        0,
        None,
        0,
        (Term("y**2 / 2 + where(abs(y - 1) < 0.3, 2 * a, 0) + b * abs(y + 1)", (-1, 0.7, 1.3)),),
        Term(PACKET),
        {},
    ),
    "ring": Case(
        0,
        None,
        0,
        (Term(f"2 * a * cos(2 * {RING}) + b * sin({RING} - 2 * s)"),),
        Term(f"exp(3 * cos({RING} - 3) - 3 + 2j * {RING})"),
        {},
        boundary="periodic",
    ),
    "narrow": Case(
        0,
        None,
        0,
        (
            Term(
                "y**2 + 3 * a * exp(-((y - 0.7) / 0.02)**2) + b * y",
                tuple(np.arange(-4, 5) / 40 + 0.7),
            ),
        ),
        Term(PACKET),
        {},
    ),
    "pulse": Case(
        0,
        None,
        0,
        (
            Term(
                "y**2 + 200 * a * y * exp(-((s - 0.3) / 0.002)**2) + where(s > 0.45, b, 0) * y",
                time_breaks=(*(np.arange(-6, 7) / 500 + 0.3), 0.45),
            ),
        ),
        Term(PACKET),
        {},
    ),
}


@dataclass(frozen=True)
class Sweep:
    case: Case
    points: list[dict[str, float]]
    tolerance: float

    @property
    def problem(self) -> Problem:
        case = self.case
        (potential,) = case.potential
        return Problem(
            case.ends,
            case.duration,
            eps=case.units.eps,
            potential=_in_x_and_t(potential),
            initial=_in_x_and_t(case.initial),
            parameters={"a": 0, "b": 0},
            boundary=case.boundary,
            absorber=case.absorber,
            normalize=case.normalize,
        )

    @property
    def settings(self) -> dict:
        return {"tolerance": self.tolerance, "times": [*self.case.times, self.case.duration]}

    @property
    def over(self) -> dict:
        return {name: [point[name] for point in self.points] for name in "ab"} | {
            "together": ["a", "b"]
        }

    def family(self):
        problem, settings = self.problem, self.settings | {"estimate": "bound"}
        rows = rows_of([configure(problem, settings, point) for point in self.points])
        (family,) = families(problem, rows)
        return family

    def errors(self, row, wave_at, enough, rates=()):
        """At each saved time, and the reference's own uncertainty, which should be `enough`."""
        (potential,) = (_filled(term, self.points[row]) for term in self.case.potential)
        initial = _filled(self.case.initial, self.points[row])
        case = replace(self.case, potential=(potential,), initial=initial)
        resolutions = reference.COARSE, reference.FINE, reference.FINEST
        for rough, fine in pairwise(reference.solve(case, rates, own) for own in resolutions):
            y, weights = reference.quadrature(fine.waves[0].breaks, 60)
            times, gaps = (0.0, *case.times, case.duration), []
            for t, other, wave in zip(times, rough.waves, fine.waves, strict=True):
                gaps.append([wave_at(y, t) - wave.at(y), other.at(y) - wave.at(y)])
            errors, uncertainties = np.sqrt(abs(np.array(gaps)) ** 2 @ weights).T
            if uncertainties.max() < enough:
                break
        return errors, uncertainties.max()


def draw(seed: int, rows: int) -> Sweep:
    rng, kind = Random(seed), list(KINDS)[seed % len(KINDS)]
    duration = round(rng.uniform(0.5, 1.5), 3)
    case = replace(
        KINDS[kind],
        seed=seed,
        units=Units("eps", rng.choice([0.3, 0.5, 1.0])),
        duration=duration,
        times=tuple(sorted(round(duration * rng.random(), 3) + 1e-4 for _ in range(2))),
    )
    points = [{name: round(rng.random(), 4) for name in "ab"} for _ in range(rows)]
    tightest = -3 if kind in ("rough", "narrow") else -5.5
    return Sweep(case, points, 10 ** rng.uniform(tightest, -2))


def _in_x_and_t(term: Term) -> str:
    return re.sub(r"\bs\b", "t", re.sub(r"\by\b", "x", term.text))


def _filled(term: Term, point: dict[str, float]) -> Term:
    return replace(term, text=re.sub(r"\b[ab]\b", lambda name: f"({point[name[0]]})", term.text))
