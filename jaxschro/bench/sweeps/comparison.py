"""A sweep beside codes that bound nothing, each at the cheapest resolution that is accurate."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from jaxschro.bench.search import cheapest
from jaxschro.bench.sweeps.cases import Case
from jaxschro.bench.sweeps.measures import cold_and_warm, known_values, summary
from jaxschro.bench.sweeps.peers import (
    CoupledGridProblem,
    GridProblem,
    RingWaves,
    diagonalise,
    split,
    strang,
)
from jaxschro.bench.timing import Entry, Timed, run_in_turn
from jaxschro.results.results import Results

# All have small prime factors, for the FFT.
_POINTS = (32, 40, 48, 56, 64, 72, 80, 96, 112, 128, 144, 160, 180, 192, 224, 256)
FINE_POINTS = 384
_FINE_STEPS = 8192
_COUPLED_POINTS = (360, 384, 400, 432, 448, 480, 512, 576, 640, 768)
_FINE_COUPLED_POINTS = 2048
_PLACES = 2048  # at which an L² distance is taken; several to the shortest wave of a fine run
_INNER_ROWS = 4  # that are checked beside the corners

OnGrid = TypeVar("OnGrid", bound=GridProblem | CoupledGridProblem)


@dataclass(frozen=True)
class Peer:
    """A method at its cheapest resolution, and at a much finer one. Both take an array of rows."""

    name: str
    resolution: str
    cheap: Callable[[np.ndarray], RingWaves]
    fine: Callable[[np.ndarray], RingWaves]


def splitting_peer(case: Case, problem: GridProblem) -> Peer:
    return _cheapest_splitting("splitting", case, partial(split, problem), _POINTS, FINE_POINTS)


def strang_peer(case: Case, problem: CoupledGridProblem) -> Peer:
    method = partial(strang, problem)
    return _cheapest_splitting(
        "Strang splitting", case, method, _COUPLED_POINTS, _FINE_COUPLED_POINTS
    )


def diagonalising_peer(case: Case, problem: GridProblem) -> Peer:
    fine = partial(diagonalise, problem, points=FINE_POINTS)
    error = _corner_error(case, partial(diagonalise, problem), fine)
    # This method needs no FFT, so any size will do.
    points = next(size for size in range(16, FINE_POINTS, 4) if error(size) <= case.tolerance)
    return Peer("diagonalising", f"{points} points", partial(fine, points=points), fine)


def against_peers(
    case: Case,
    problem: OnGrid,
    searches: Sequence[Callable[[Case, OnGrid], Peer]],
    repeats: int,
    **resources: Any,
) -> Iterator[Entry]:
    rows, peers = case.rows, [search(case, problem) for search in searches]
    ours = Timed(partial(case.solve, **resources))
    theirs = [Timed(partial(peer.cheap, rows)) for peer in peers]
    run_in_turn([ours, *theirs], repeats)

    inner = np.linspace(0, len(rows), _INNER_ROWS + 2, dtype=int)[1:-1]
    checked, x = sorted({*case.corners, *inner.tolist()}), places_of(case)
    for peer, timed in zip(peers, theirs, strict=True):
        truth = peer.fine(rows[checked])(x)
        error = _distances(timed.answer(x)[checked], truth, x).max()
        details = {
            peer.name: f"{peer.resolution}; largest error {error:.2e} on {len(checked)} rows",
            "ours": summary(ours.answer),
            "our error against the fine peer": errors_against(ours.answer, checked, truth, x),
            **known_values(case, ours.answer),
        }
        yield from cold_and_warm(
            f"{case.name}: ours / {peer.name}", ours, timed, len(rows), details
        )


def places_of(case: Case) -> np.ndarray:
    left, right = case.statement["domain"]
    return np.linspace(left, right, _PLACES)


def errors_against(results: Results, rows: list[int], truth: np.ndarray, x: np.ndarray) -> str:
    """The errors are those at the final time, and the bounds cover all times."""
    if not all(results[row].assured for row in rows):
        return "not measured, since a row is not assured"
    errors = _distances(np.array([results[row].u(x) for row in rows]), truth, x)
    bounds = results["bound"][rows]
    return (
        f"largest {errors.max():.2e}, under a bound of {bounds[errors.argmax()]:.2e}; "
        f"error / bound at most {(errors / bounds).max():.2g}"
    )


def _cheapest_splitting(
    name: str, case: Case, method: Callable[..., RingWaves], sizes: Sequence[int], fine_points: int
) -> Peer:
    fine = partial(method, points=fine_points, steps=_FINE_STEPS)
    points, steps = cheapest(_corner_error(case, method, fine), sizes, case.tolerance)
    cheap = partial(method, points=points, steps=steps)
    return Peer(name, f"{points} points, {steps} steps", cheap, fine)


def _corner_error(
    case: Case, method: Callable[..., RingWaves], fine: Callable[[np.ndarray], RingWaves]
) -> Callable[..., float]:
    """The largest error of the corner rows, as a function of the method's resolution."""
    corners, x = case.rows[case.corners], places_of(case)
    truth = fine(corners)(x)
    return lambda *sizes: float(_distances(method(corners, *sizes)(x), truth, x).max())


def _distances(waves: np.ndarray, others: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.sqrt(x[1] - x[0]) * np.linalg.norm((waves - others).reshape(len(waves), -1), axis=1)
