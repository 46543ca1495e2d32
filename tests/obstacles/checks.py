"""Solves a case to tolerances and on grids that are too coarse, and compares each number with a bar."""

import warnings
from functools import lru_cache
from typing import NamedTuple

import numpy as np

import jaxschro
from jaxschro.solvers.fourier.data import BatchData
from obstacles import elements
from obstacles.cases import ENDS, MIDDLE, sample

OBSERVABLE, STATE = "x**2 + (x > 0.5)", "exp(-(x - 1)**2 + 8j * x)"
_MARGIN = 10  # A reference checks a bar if it is so much more accurate.


class Row(NamedTuple):
    name: str
    assured: bool
    ratio: float  # of the bound to the error; NaN unless the reference is good enough to tell
    faults: list[str]


class Gap(NamedTuple):
    what: str
    error: float
    bar: float
    doubt: float  # of the reference


def unassured(name, solution):
    name = f"{name}: {solution.status} {solution.warnings}"
    return Row(name, assured=False, ratio=np.nan, faults=[])


def worst_gap(solution, column, true, doubts):
    """The gap at the saved time at which the answer's error is the largest part of its bar."""
    source = solution.observables if np.ndim(true) else solution.row
    errors, bars = abs(source[column] - true), source[f"{column}_bound"]
    worst = np.argmax(errors / bars)
    return Gap(column, *(np.ravel(part)[worst] for part in (errors, bars, doubts)))


def judged(name, solution, method, gaps):
    """The row of an assured solution. The first of the `gaps` is that of its wave."""
    faults = [
        f"{name}: {what} is off by {error:.3g}, with a bar of {bar:.3g} and a doubt of {doubt:.1g}"
        for what, error, bar, doubt in gaps
        if not error <= bar + doubt * (1 if _MARGIN * doubt <= bar else _MARGIN)
    ]
    if solution.bound > method.get("tolerance", np.inf):
        faults.append(f"{name}: the bound {solution.bound:.3g} exceeds the tolerance")
    wave = gaps[0]
    ratio = wave.bar / wave.error if _MARGIN * wave.doubt < wave.bar else np.nan
    return Row(name, assured=True, ratio=ratio, faults=faults)


def layer_strengths(problem, results):
    """They are jaxschro's choice, and so a part of the problem that the reference must solve."""
    return BatchData(problem, results.contents.blocks[0].rows).layer_strengths[:, 0]


def problem_of(case):
    return jaxschro.Problem(
        ENDS,
        case.end,
        eps=1,
        potential=case.potential,
        initial=list(case.initial) if len(case.initial) > 1 else case.initial[0],
        normalize=True,
        boundary="periodic" if case.periodic else "walls",
        absorber=case.absorber or None,
    )


def methods_for(seed):
    """Three tolerances, and five grids with too few points or steps."""
    random = np.random.default_rng([seed, 1])
    orders = random.choice([2, 4, 6], 8).tolist()
    sizes = (
        np.exp(random.uniform(np.log([48, 3]), np.log([2000, 200]), (5, 2))).astype(int).tolist()
    )
    tolerances = [10 ** random.uniform(low, low + 1) for low in (-2.5, -3.5, -5)]
    return [
        *(
            {"tolerance": tolerance, "order": order, "max_steps": 1500}
            for tolerance, order in zip(tolerances, [orders[0], 4, "auto"], strict=True)
        ),
        *(
            {"cells": cells, "steps": steps, "order": order}
            for (cells, steps), order in zip(sizes, orders[3:], strict=True)
        ),
    ]


def check(case, method):
    """With one surface, a rough observable, and otherwise a smooth one."""
    is_coupled = len(case.initial) > 1
    outputs = {
        "times": case.times,
        "regions": {"right": [MIDDLE, "inf"]},
        "observables": {"rough": OBSERVABLE, "place": "x"},
        "overlaps": {"probe": [STATE, *[0] * (len(case.initial) - 1)] if is_coupled else STATE},
    }
    problem = problem_of(case)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the run stopped|.* did not finish", RuntimeWarning)
        results = jaxschro.sweep(problem, {}, basis="fourier", progress=False, **outputs, **method)
    solution, name = results[0], f"{case.kind} {method}"
    if not solution.assured:
        return unassured(name, solution)
    coarse, fine = _truths(case, tuple(layer_strengths(problem, results)))
    ours = np.array([solution.u(fine.x, t) for t in solution.times]).reshape(fine.waves.shape)
    error, doubt = (
        np.sqrt((fine.weights * abs(waves - fine.waves) ** 2).sum(axis=(1, 2, 3))).max()
        for waves in (ours, coarse.at(fine.x))
    )
    gaps = [Gap("wave", error, solution.bound, doubt)]
    rough, answers = _answers(case, coarse), _answers(case, fine)
    for column, true in answers.items():
        gaps.append(worst_gap(solution, column, true, abs(true - rough[column]) + 1e-12))
    return judged(name, solution, method, gaps)


@lru_cache(maxsize=4)
def _truths(case, strengths):
    return elements.solve(case, strengths, 11, 40), elements.solve(case, strengths, 14, 80)


def _answers(case, truth):
    x, densities = truth.x, truth.weights * abs(truth.waves) ** 2
    answers = {
        "rough": (densities * sample(OBSERVABLE, x)).sum(axis=(1, 2, 3)),
        "place": (densities * x).sum(axis=(1, 2, 3)),
        "probe": (truth.weights * sample(STATE, x).conj() * truth.waves[:, 0]).sum(axis=(1, 2)),
        "mass_right": (densities[-1] * (x > MIDDLE)).sum(),
    }
    if case.absorber:
        answers["absorbed_left"], answers["absorbed_right"] = truth.absorbed.sum(axis=1)
    if len(case.initial) > 1:
        answers["surface_1"] = densities[:, 1].sum(axis=(1, 2))
        if case.absorber:
            answers["absorbed_right_1"] = truth.absorbed[1, 1]
    if len(case.initial) > 1 and not case.drive:
        matrix = np.array([[sample(text, x) for text in row] for row in case.static])
        lowest = np.linalg.eigh(np.moveaxis(matrix, (0, 1), (2, 3)))[1][..., 0]
        on_lowest = np.einsum("eps,tsep->tep", lowest, truth.waves)
        answers["adiabatic_0"] = (truth.weights * abs(on_lowest) ** 2).sum(axis=(1, 2))
    return answers
