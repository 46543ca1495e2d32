"""Time to a true error at the final time, beside Strang splitting and a Chebyshev propagator.

Each method gets the resolution of least work that a search finds. Only ours bounds its error.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from jaxschro.api import solve
from jaxschro.bench.exact import Exact, packet_in_well, square_barrier
from jaxschro.bench.peers import OnGrid, chebyshev, strang
from jaxschro.bench.search import cheapest
from jaxschro.bench.timing import Entry, Timed, in_turn, seconds
from jaxschro.problem.problem import Problem
from jaxschro.results.solution import Solution

_PATIENCE = 60  # seconds that a peer may take
_FINEST_ACCURACY = 1e-6  # of the Chebyshev expansion, far below what its grids reach at a jump
# Odd multiples of 50 put the barrier's jumps midway between two points, which suits the peers best.
# All have small prime factors.
_ODD_POINTS = [50 * n for n in (5, 7, 9, 15, 21, 27, 45, 63, 81, 105, 125, 147, 175, 243)]
_POINTS = [64, 80, 96, 128, 160, 192, 216, 256, 288, 320, 360, 400, 450, 512, 640]
_CELLS = [round(100 * 2 ** (n / 2)) for n in range(13)]


@dataclass(frozen=True)
class Contest:
    """A problem with a known solution, and the grids that the peers may take for it."""

    name: str
    problem: Problem
    exact: Exact
    points: Sequence[int] = tuple(_POINTS)

    def error(self, outcome: OnGrid) -> float:
        x, u = outcome
        truth = _truth(self.exact, float(self.problem.final_time), x.size, x[0], x[-1])
        return float(np.sqrt((x[1] - x[0]) * np.sum(abs(u - truth) ** 2)))

    def best_strang(self, target: float) -> partial:
        best = cheapest(
            lambda *sizes: self.error(strang(self.problem, *sizes)), self.points, target
        )
        return partial(strang, self.problem, *best)

    def best_chebyshev(self, target: float) -> partial:
        runs = (partial(chebyshev, self.problem, points, target) for points in self.points)
        return next(run for run in runs if self.error(run()) <= target)

    def best_of_ours(self, target: float, resources: dict[str, Any]) -> partial:
        """Searched on the host; run by whichever solver is faster once it is compiled."""
        (a, *_, b), _ = self.problem.geometry(self.problem.values)
        x = np.linspace(a, b, 4001)

        def error(order: int, cells: int, steps: int) -> float:
            solution = self._ours(order, cells, steps, estimate="none", solver="host")
            return self.error((x, solution.u(x)))

        found = [(order, *cheapest(partial(error, order), _CELLS, target)) for order in (6, 8)]
        best = min(found, key=lambda sizes: (sizes[0] + 8) * sizes[1] * sizes[2])
        asked = resources["solver"]
        solvers = ("host", "sequential") if asked == "auto" else (asked,)
        choices: list[dict[str, Any]] = [resources | {"solver": name} for name in solvers]
        runs = [partial(self._ours, *best, **choice) for choice in choices]
        return min(runs, key=lambda run: min(seconds(run) for _ in range(4)))

    def _ours(self, order: int, cells: int, steps: int, **more: Any) -> Solution:
        settings = {"degree": 5, "energy_shift": "auto", "progress": False, **more}
        return solve(self.problem, order=order, cells=cells, steps=steps, **settings)


@cache
def _truth(exact: Exact, end: float, size: int, first: float, last: float) -> np.ndarray:
    return exact(np.linspace(first, last, size), end)


def against_peers(repeats: int, **resources: Any) -> Iterator[Entry]:
    well, barrier = Contest("smooth well", *packet_in_well(0.005, 100.0, 1)), _barrier()
    for contest, target in ((well, 2e-4), (well, 1e-8), (barrier, 2e-4)):
        ours = contest.best_of_ours(target, resources)
        for peer in (contest.best_strang(target), contest.best_chebyshev(target)):
            timing = in_turn(partial(seconds, peer), partial(seconds, ours), repeats)
            yield _entry(contest, target, peer, ours) | timing
    runs = (run for method in (strang, chebyshev) for run in _within_a_minute(barrier, method))
    error, taken, peer = min(runs, key=lambda run: run[0])
    ours = barrier.best_of_ours(error, resources)
    timing = in_turn(lambda: taken, partial(seconds, ours), repeats)
    yield _entry(barrier, error, peer, ours) | timing


def _barrier() -> Contest:
    def u0(x: np.ndarray) -> np.ndarray:
        return (8 / np.pi) ** 0.25 * np.exp(-4 * (x + 2) ** 2 + 10j * x)

    data: dict[str, Any] = {
        "potential": "where(abs(x) < 0.1, 0.6, 0)",
        "amplitude": "(8 / pi)**0.25 * exp(-4 * (x + 2)**2)",
    }
    problem = Problem((-5, 5), 3, eps=0.1, phase="x", **data)
    exact = square_barrier(wall=5, alpha=0.05, edge=0.1, height=6, u0=u0, largest=50)
    return Contest("square barrier", problem, exact, tuple(_ODD_POINTS))


def _within_a_minute(
    contest: Contest, method: Callable[..., OnGrid]
) -> Iterator[tuple[float, float, partial]]:
    """Yields ever finer runs, each with its error and time. Steps grow like the points squared."""
    first, steps = contest.points[0], 0
    if method is strang:
        _, first, steps = contest.best_strang(2e-4).args
    taken, previous = 0.0, first
    for points in contest.points[contest.points.index(first) :]:
        if taken * (points / previous) ** 3 > _PATIENCE:
            return
        effort = round(steps * (points / first) ** 2) if method is strang else _FINEST_ACCURACY
        run = partial(method, contest.problem, points, effort)
        timed = Timed(run).run()
        taken, previous = timed.seconds, points
        yield contest.error(timed.answer), taken, run


def _entry(contest: Contest, target: float, peer: partial, ours: partial) -> Entry:
    name = peer.func.__name__.capitalize()
    method = {"order, cells, steps": ours.args, "solver": ours.keywords["solver"]}
    details = {
        "ours": method | {"bound": ours().bound},
        name: {"points, and steps or accuracy": peer.args[1:]},
    }
    return {"what": f"{contest.name}, {target:.1e}: {name} / ours, s", "details": details}
