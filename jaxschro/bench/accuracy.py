"""Time to a given accuracy: adaptive against uniform, and this method against Strang splitting."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.fft import dst
from scipy.linalg import eigh

from jaxschro.api import solve, solve_adaptive
from jaxschro.bench.timing import Entry, compilations, in_turn, seconds
from jaxschro.problem.fields import sample_field
from jaxschro.problem.problem import Problem
from jaxschro.runs import kernels

_TARGET = 2e-4
_PACKET = "(pi * eps)**-0.25 * exp(-(x - 1)**2 / (2 * eps))"
_BARRIER_EDGE, _BARRIER_HEIGHT = 0.1, 0.6
_MOST_SPLITTING_WORK = 3e9  # points times steps


def _well(eps: float, final_time: float) -> Problem:
    return Problem((-2, 2), final_time, eps=eps, potential="x**2 / 2", amplitude=_PACKET)


def adaptive_against_uniform(repeats: int, **resources: Any) -> Iterator[Entry]:
    """A packet at ε = 2.5e-4 crosses a harmonic well. Both runs have the same bound and shift."""
    problem, settings = _well(2.5e-4, np.pi), {"estimate": "bound", "progress": False, **resources}
    clock = kernels.STOPWATCH
    with compilations() as compiled:
        cold = seconds(lambda: solve_adaptive(problem, 1e-2, **settings))
    inside = clock.running
    runs = []
    warm = seconds(lambda: runs.append(solve_adaptive(problem, 1e-2, **settings)))
    host_share, adaptive = 1 - (clock.running - inside) / warm, runs[0]
    assert adaptive.bound is not None
    settings |= {"degree": 5, "energy_shift": adaptive["energy_shift"]}
    cells, steps = _cheapest_uniform(problem, adaptive.bound, adaptive["steps"], settings)
    with compilations() as compiled_uniform:
        uniform_cold = seconds(
            lambda: runs.append(solve(problem, cells=cells, steps=steps, **settings))
        )
    details = {
        "adaptive": {
            name: adaptive[name] for name in ("bound", "mean_unknowns", "steps", "mesh_changes")
        },
        "uniform": {name: runs[1][name] for name in ("bound", "cells", "steps")},
        "compilations": compiled.count,
        "host_share": host_share,
    }
    uniform_warm = uniform_cold - compiled_uniform.seconds
    for what, top, bottom in (("without", uniform_warm, warm), ("with", uniform_cold, cold)):
        yield {
            "what": f"uniform / tolerance, {what} compiling, s",
            "top": top,
            "bottom": bottom,
            "ratio": top / bottom,
        } | ({"details": details} if what == "with" else {})


def _cheapest_uniform(
    problem: Problem, bound: float, steps: int, settings: dict[str, Any]
) -> tuple[int, int]:
    """Fit the bound's parts, which fall like h⁶ and k², and minimise cells times steps.

    The fit is repeated once, near its own optimum, where space takes a quarter of the bound.
    """
    cells, steps = 16_000, steps // 2
    for _ in range(2):
        trial = solve(problem, cells=cells, steps=steps, **settings)
        scale = trial["bound"] / bound
        cells = round(cells * (trial["bound_space"] / (bound / 4)) ** (1 / 6))
        steps = round(steps * (trial["bound_time"] / (3 * bound / 4)) ** (1 / 2))
        if abs(scale - 1) < 0.02:
            break
    return cells, steps


def against_splitting(repeats: int, **resources: Any) -> Iterator[Entry]:
    """To a true error of 2e-4 at the final time; neither method estimates its error."""
    eps, end = 0.005, 1.0

    def coherent(x: np.ndarray) -> np.ndarray:
        phase = (np.sin(2 * end) / 4 - np.sin(end) * x) / eps - end / 2
        return (np.pi * eps) ** -0.25 * np.exp(-((x - np.cos(end)) ** 2) / (2 * eps) + 1j * phase)

    barrier = Problem(
        (-5, 5),
        3,
        eps=0.1,
        potential=f"where(abs(x) < {_BARRIER_EDGE}, {_BARRIER_HEIGHT}, 0)",
        breakpoints=(-_BARRIER_EDGE, _BARRIER_EDGE),
        amplitude="(8 / pi)**0.25 * exp(-4 * (x + 2)**2)",
        phase="x",
    )
    cases = (
        ("smooth well", _well(eps, end), coherent, 100),
        ("square barrier", barrier, _barrier_solution(barrier), 250),
    )
    for name, problem, exact, fewest in cases:
        settings = {
            "degree": 5 if fewest == 100 else 3,
            "estimate": "none",
            "energy_shift": "auto",
            "progress": False,
            **resources,
        }
        x = np.linspace(
            *problem.geometry(problem.values, problem.final_time)[0][
                :: len(problem.breakpoints) + 1
            ],
            4001,
        )
        truth = exact(x)

        def our_error(
            cells: int,
            steps: int,
            problem: Problem = problem,
            x: Any = x,
            truth: Any = truth,
            settings: Any = settings,
        ) -> float:
            return _distance(x, solve(problem, cells=cells, steps=steps, **settings).u(x), truth)

        def splitting_error(
            points: int, steps: int, problem: Problem = problem, exact: Any = exact
        ) -> float:
            grid, u = _strang(problem, points, steps)
            return _distance(grid, u, exact(grid))

        sizes = [round(fewest * 2 ** (n / 2) / 50) * 50 for n in range(14)]
        cells, steps = _best(our_error, sizes)
        # With its jumps midway between two points, the barrier suits the splitting best.
        points, split_steps = _best(
            splitting_error, [50 * n for n in (5, 7, 9, 15, 21, 27, 45, 63, 81, 125, 175, 243, 375)]
        )
        entry = in_turn(
            lambda p=problem, n=points, m=split_steps: seconds(lambda: _strang(p, n, m)),  # type: ignore[misc]
            lambda p=problem, n=cells, m=steps, s=settings: seconds(
                lambda: solve(p, cells=n, steps=m, **s)
            ),  # type: ignore[misc]
            repeats,
        )
        details = {
            "ours": {
                "degree": settings["degree"],
                "cells": cells,
                "steps": steps,
                "error": our_error(cells, steps),
            },
            "splitting": {
                "points": points,
                "steps": split_steps,
                "error": splitting_error(points, split_steps),
            },
        }
        yield {"what": f"{name}: splitting / ours, s"} | entry | {"details": details}


def _best(error: Callable[[int, int], float], sizes: list[int]) -> tuple[int, int]:
    """The size and steps of least product that reach the target, with steps in factors of 2^¼."""
    best: tuple[int, int] | None = None
    for size in sizes:
        most = _MOST_SPLITTING_WORK if best is None else best[0] * best[1]
        previous, stalls, reached = np.inf, 0, None
        for steps in itertools.takewhile(
            lambda n, size=size, most=most: n * size < 2 * most, (64 << n for n in range(30))
        ):  # type: ignore[misc]
            if (now := error(size, steps)) <= _TARGET:
                reached = steps
                break
            # Space limits the error once more steps stop helping.
            stalls = stalls + 1 if now > 0.85 * previous and (now < 0.1 or steps > 4096) else 0
            if stalls == 2:
                break
            previous = now
        if reached is not None:
            fewer = (round(reached * 2 ** (-n / 4)) for n in (3, 2, 1))
            reached = next((n for n in fewer if error(size, n) <= _TARGET), reached)
        if reached is not None and size * reached < most:
            best = size, reached
        elif best is not None:
            break
    assert best is not None, "no resolution within the limits reaches the target"
    return best


def _strang(problem: Problem, points: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    values, eps = problem.values, problem.values["eps"]
    (a, *_, b), (_, end) = problem.geometry(values, problem.final_time)
    x, k = np.linspace(a, b, points + 1)[1:-1], end / steps
    half_kick = np.exp(-0.5j * k / eps * sample_field(problem.data["potential"], values, x))
    drift = np.exp(-0.5j * k * eps * (np.pi * np.arange(1, points) / (b - a)) ** 2)
    u, kick = problem.initial_value(np, values, x) / half_kick, half_kick**2
    for _ in range(steps):
        u = dst(
            drift * dst(kick * u, 1, norm="ortho", overwrite_x=True),
            1,
            norm="ortho",
            overwrite_x=True,
        )
    return x, half_kick * u


def _barrier_solution(problem: Problem, modes: int = 3000) -> Callable[[np.ndarray], np.ndarray]:
    """By diagonalising in the sine basis, where the barrier's matrix has a closed form."""
    eps, ((a, left, right, b), (_, end)) = (
        problem.values["eps"],
        problem.geometry(problem.values, problem.final_time),
    )
    n = np.arange(1, modes + 1)

    def cosine_integral(m: np.ndarray) -> np.ndarray:
        upper, lower = (right - a) / (b - a), (left - a) / (b - a)
        return upper * np.sinc(m * upper) - lower * np.sinc(m * lower)

    potential = (
        _BARRIER_HEIGHT / eps * (cosine_integral(n[:, None] - n) - cosine_integral(n[:, None] + n))
    )
    energies, states = eigh(potential + np.diag(eps / 2 * (np.pi * n / (b - a)) ** 2))
    start = dst(problem.initial_value(np, problem.values, a + (b - a) * n / (modes + 1)), 1) / (
        modes + 1
    )
    final = states @ (np.exp(-1j * energies * end) * (states.T @ start))
    return lambda x: np.concatenate(
        [
            np.sin(np.pi * np.outer((part - a) / (b - a), n)) @ final
            for part in np.array_split(x, 16)
        ]
    )


def _distance(x: np.ndarray, first: np.ndarray, second: np.ndarray) -> float:
    return float(np.sqrt((x[1] - x[0]) * np.sum(abs(first - second) ** 2)))
