"""Solves a case to a tolerance and on grids that are too coarse, and checks each number's bar."""

import warnings
from math import prod

import numpy as np
from obstacles.checks import Gap, judged, layer_strengths, unassured, worst_gap

import jaxschro
from boxes import reference
from boxes.cases import HALF, NAMES, sample

OBSERVABLE = "p**2 + sin(p * q)"
STATES = {2: "exp(-(p - 1)**2 - q**2 + 6j * p)", 3: "exp(-(p - 1)**2 - q**2 + 6j * p) * exp(-r**2)"}
_CORNER = 0.5  # of the region, along each stretched axis
_REFLECTED = 10  # times a turned wave's norm at the rim, which stands for what the walls do to it


def problem_of(case):
    stretches = np.array(case.stretches)
    matrix = [list(map(case.in_xyz, row)) for row in case.matrix]
    widths = np.reshape(case.absorbers, (-1, 2)) * stretches[:, None] if case.absorbers else None
    start = case.in_xyz(" * ".join(case.starts))
    return jaxschro.Problem(
        (HALF * stretches[:, None] * [-1, 1]).tolist(),
        case.end,
        hbar=1,
        particle_mass=stretches**-2,
        potential=matrix if case.coupling else matrix[0][0],
        initial=[start, 0] if case.coupling else start,
        normalize=True,
        boundary=["periodic" if ring else "walls" for ring in case.rings],
        absorber=widths,
    )


def methods_for(seed, axes):
    """A tolerance, and two grids that may have too few points or steps."""
    random, most = np.random.default_rng([seed, 1]), 160 if axes == 2 else 48
    orders = random.choice([2, 4, 6], 2).tolist()
    cells = np.exp(random.uniform(np.log(most / 2.5), np.log(most), (2, axes))).astype(int).tolist()
    steps = np.exp(random.uniform(np.log(2), np.log([40, 12]))).astype(int).tolist()
    tolerance = 10 ** random.uniform(-4 if axes == 2 else -2.5, -1.5)
    grids = zip(cells, steps, orders, strict=True)
    return [
        {"tolerance": tolerance, "max_unknowns": 40_000 if axes == 2 else 400_000},
        *({"cells": count, "steps": length, "order": order} for count, length, order in grids),
    ]


def check(case, methods):
    problem, axes, truths, rows = problem_of(case), len(case.starts), None, []
    state = case.in_xyz(STATES[axes])
    outputs = {
        "times": case.times,
        "regions": {"corner": [[_CORNER * s, "inf"] for s in case.stretches]},
        "observables": {"weight": case.in_xyz(OBSERVABLE)},
        "overlaps": {"probe": [state, 0] if case.coupling else state},
    }
    places, weights = _rule(axes)
    x = tuple(s * at for s, at in zip(case.stretches, places, strict=True))
    root = prod(case.stretches) ** 0.5
    for method in methods:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the run stopped", RuntimeWarning)
            results = jaxschro.sweep(problem, {}, progress=False, **outputs, **method)
        solution, name = results[0], f"{case.kind} {method}"
        if not solution.assured:
            rows.append(unassured(name, solution))
            continue
        strengths = layer_strengths(problem, results)
        truths = truths or [reference.truth(case, places, strengths, each) for each in (1, 1.4)]
        (coarse, _), (fine, _) = truths
        ours = root * np.array([solution.u(x, t) for t in solution.times]).reshape(fine.shape)
        error, doubt = (_norm(weights, waves - fine) for waves in (ours, coarse))
        is_rim = sum(abs(at) > 0.98 * HALF for at in places) > 0
        of_walls = _REFLECTED * _norm(weights * is_rim, fine) if case.kind == "turned" else 0
        gaps = [Gap("wave", error, solution.bound, doubt + of_walls)]
        rough, answers = (_answers(case, places, weights, *truth) for truth in truths)
        for column, true in answers.items():
            doubts = abs(true - rough[column]) + of_walls + 1e-10
            gaps.append(worst_gap(solution, column, true, doubts))
        rows.append(judged(name, solution, method, gaps))
    return rows


def _rule(axes):
    """Gauss's, with a cut at the region's corner."""
    nodes, weights = np.polynomial.legendre.leggauss(6 if axes == 2 else 4)
    edges = np.linspace(-HALF, HALF, 33 if axes == 2 else 17)
    halves = np.diff(edges)[:, None] / 2
    line, along = (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
    return np.ix_(*[line] * axes), prod(np.ix_(*[along] * axes))


def _norm(weights, waves):
    return np.sqrt((weights * abs(waves) ** 2).reshape(len(waves), -1).sum(axis=1)).max()


def _answers(case, places, weights, waves, absorbed):
    def total(array):
        return array.reshape(len(array), -1).sum(axis=1)

    turned = (sum(w * at for w, at in zip(row, places, strict=True)) for row in case.turn)
    named, densities = dict(zip(NAMES, turned, strict=False)), weights * abs(waves) ** 2
    state = sample(STATES[len(places)], named)
    answers = {
        "weight": total(densities * sample(OBSERVABLE, named)),
        "probe": prod(case.stretches) ** 0.5 * total(weights * state.conj() * waves[:, 0]),
        "mass_corner": (densities[-1] * prod(at > _CORNER for at in places)).sum(),
    }
    sides = (f"absorbed_{axis}_{side}" for axis in "xy" for side in ("left", "right"))
    answers |= dict(zip(sides, absorbed, strict=False))
    if case.coupling:
        answers["surface_1"] = total(densities[:, 1])
        matrices = [
            [[sample(text, named, t) for text in row] for row in case.matrix]
            for t in (0, *case.times)
        ]
        lowest = np.linalg.eigh(np.moveaxis(matrices, (1, 2), (3, 4)))[1][..., 0]
        on_lowest = np.einsum("txys,tsxy->txy", lowest, waves)
        answers["adiabatic_0"] = total(weights * abs(on_lowest) ** 2)
    return answers
