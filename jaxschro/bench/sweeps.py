"""Sweeps to a tolerance: beside codes that bound nothing, and by basis.

Our times are those of the user's whole call, with the default basis unless another is named.
"""

import pickle
import statistics
import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from jaxschro.api import run
from jaxschro.bench import sweep_cases as cases
from jaxschro.bench.exact import parabola_in_box, sech_squared_transmission
from jaxschro.bench.search import cheapest
from jaxschro.bench.sweep_cases import Case
from jaxschro.bench.sweep_peers import (
    CoupledGridProblem,
    GridProblem,
    RingWaves,
    diagonalise,
    split,
    strang,
)
from jaxschro.bench.timing import Entry, medians, once, seconds
from jaxschro.results.results import Results

# All have small prime factors, for the FFT.
_POINTS = (32, 40, 48, 56, 64, 72, 80, 96, 112, 128, 144, 160, 180, 192, 224, 256)
_FINE_POINTS = 384
_FINE_STEPS = 8192
_COUPLED_POINTS = (360, 384, 400, 432, 448, 480, 512, 576, 640, 768)
_FINE_COUPLED_POINTS = 2048
_PLACES = 2048  # at which an L² distance is taken; several to the shortest wave of a fine run
_INNER_ROWS = 4  # that are checked beside the corners
_ENOUGH_SECONDS = 2  # after which a timing is steady without more repeats
_SHIPPED = ("double-well", "driven-well", "electron-barrier", "tunnelling")

Answer = TypeVar("Answer")
OnGrid = TypeVar("OnGrid", bound=GridProblem | CoupledGridProblem)


@dataclass
class Timed(Generic[Answer]):
    """A program, with the seconds of each of its runs and the answer of the last."""

    program: Callable[[], Answer]
    runs: list[float] = field(default_factory=list)
    answer: Answer = field(init=False)

    def run(self) -> "Timed[Answer]":
        self.runs.append(seconds(lambda: setattr(self, "answer", self.program())))
        return self

    def run_until_steady(self, repeats: int) -> "Timed[Answer]":
        while len(self.runs) <= repeats and sum(self.runs) < _ENOUGH_SECONDS:
            self.run()
        return self

    @property
    def seconds(self) -> float:
        """The first run loads and compiles, so it counts only if it is the only one."""
        return statistics.median(self.runs[1:] or self.runs)


@dataclass(frozen=True)
class Peer:
    """A method at its cheapest resolution, and at a much finer one. Both take an array of rows."""

    name: str
    resolution: str
    cheap: Callable[[np.ndarray], RingWaves]
    fine: Callable[[np.ndarray], RingWaves]


def splitting_peer(case: Case, problem: GridProblem) -> Peer:
    fine = partial(split, problem, points=_FINE_POINTS, steps=_FINE_STEPS)
    error = _corner_error(case, partial(split, problem), fine)
    points, steps = cheapest(error, _POINTS, case.tolerance)
    cheap = partial(split, problem, points=points, steps=steps)
    return Peer("splitting", f"{points} points, {steps} steps", cheap, fine)


def strang_peer(case: Case, problem: CoupledGridProblem) -> Peer:
    fine = partial(strang, problem, points=_FINE_COUPLED_POINTS, steps=_FINE_STEPS)
    error = _corner_error(case, partial(strang, problem), fine)
    points, steps = cheapest(error, _COUPLED_POINTS, case.tolerance)
    cheap = partial(strang, problem, points=points, steps=steps)
    return Peer("Strang splitting", f"{points} points, {steps} steps", cheap, fine)


def diagonalising_peer(case: Case, problem: GridProblem) -> Peer:
    fine = partial(diagonalise, problem, points=_FINE_POINTS)
    error = _corner_error(case, partial(diagonalise, problem), fine)
    # This method needs no FFT, so any size will do.
    points = next(size for size in range(16, _FINE_POINTS, 4) if error(size) <= case.tolerance)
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
    _run_in_turn([ours, *theirs], repeats)

    inner = np.linspace(0, len(rows), _INNER_ROWS + 2, dtype=int)[1:-1]
    checked, x = sorted({*case.corners, *inner.tolist()}), _places(case)
    for peer, timed in zip(peers, theirs, strict=True):
        truth = peer.fine(rows[checked])(x)
        error = _distances(timed.answer(x)[checked], truth, x).max()
        details = {
            peer.name: f"{peer.resolution}; largest error {error:.2e} on {len(checked)} rows",
            "ours": _summary(ours.answer),
            "our error against the fine peer": _errors(ours.answer, checked, truth, x),
            **_known_values(case, ours.answer),
        }
        yield from _cold_and_warm(
            f"{case.name}: ours / {peer.name}", ours, timed, len(rows), details
        )


def energy_scan(repeats: int, **resources: Any) -> Iterator[Entry]:
    scan, well = (Timed(partial(c.solve, **resources)) for c in (cases.ENERGY_SCAN, cases.WELL_MAP))
    _run_in_turn([scan, well], repeats)
    details = {"ours": _summary(scan.answer), "transmission": _transmissions(scan.answer)}
    yield from _cold_and_warm("energy-scan / well-map", scan, well, len(scan.answer), details)


def by_basis(
    alike: Sequence[Case], sampled: int, repeats: int, **resources: Any
) -> Iterator[Entry]:
    """Splines are slow, so they solve `sampled` values of each swept name, and the time is scaled.

    The cases differ only in their number of rows, and share that sample.
    """
    cases.PACKET.solve(**resources)  # Loading the solvers should not count against the first basis.
    sample = alike[0].thinned(sampled)
    splines = Timed(partial(sample.solve, basis="splines", **resources)).run_until_steady(repeats)
    for case in alike:
        modes, auto = (
            Timed(partial(case.solve, basis=basis, **resources)).run_until_steady(repeats)
            for basis in ("modes", "auto")
        )
        scale = len(case.rows) / len(sample.rows)
        details = {"splines": _summary(splines.answer), "modes": _summary(modes.answer)}
        if scale > 1:
            details["estimated"] = (
                f"splines solved only {sample.rows.round(4).tolist()}, in {splines.seconds:.3g} s, "
                f"which is multiplied by {scale:.4g}"
            )
        entry = once(f"{case.name}: splines / modes, s", scale * splines.seconds, modes.seconds)
        yield entry | {"details": details | _known_values(case, modes.answer)}
        yield _auto_against_better(case.name, auto, modes, splines, scale)


def long_time(repeats: int, **resources: Any) -> Iterator[Entry]:
    case, x = cases.LONG_WELL, _places(cases.LONG_WELL)
    long, short = (Timed(partial(c.solve, **resources)) for c in (case, cases.SHORT_WELL))
    _run_in_turn([long, short], repeats)
    problem = replace(cases.WELL_MAP_ON_GRID, final_time=case.statement["final_time"])
    truth = diagonalise(problem, case.rows, _FINE_POINTS)(x)
    details = {
        "T = 600": _summary(long.answer),
        "T = 6": _summary(short.answer),
        "our error against diagonalising": _errors(long.answer, [0], truth, x),
    }
    yield _warm("double well: T = 600 / T = 6", long, short, 1, details)


def rough_box(repeats: int, **resources: Any) -> Iterator[Entry]:
    box, packet = (Timed(partial(c.solve, **resources)) for c in (cases.BOX, cases.PACKET))
    _run_in_turn([box, packet], repeats)
    x = _places(cases.BOX)
    truth = parabola_in_box(x, cases.BOX.statement["final_time"])[None]
    details = {
        "box": _summary(box.answer),
        "smooth packet": _summary(packet.answer),
        "our error against the series": _errors(box.answer, [0], truth, x),
    }
    yield _warm("parabola in a box / smooth packet", box, packet, 1, details)


def more_rows(repeats: int, **resources: Any) -> Iterator[Entry]:
    """The runs are long, so each is timed once. A peak only rises, so the smaller comes first."""
    few = cases.WELL_MAP
    tilts = np.linspace(min(few.over["b"]), max(few.over["b"]), 10 * len(few.over["b"]))
    few.thinned(4).solve(**resources)
    before = _peak_megabytes()

    def measure(case: Case) -> tuple[float, float, str]:
        timed = Timed(partial(case.solve, **resources)).run()
        peak = _peak_megabytes()
        size = len(pickle.dumps([row.outcome for row in timed.answer if row])) / 1e6
        return timed.seconds, peak, f"{_summary(timed.answer)}; {size:.3g} MB when pickled"

    time_few, peak_few, about_few = measure(few)
    time_many, peak_many, about_many = measure(replace(few, over={**few.over, "b": tilts}))
    yield once("well-map: 10 times the rows / once, s", time_many, time_few)
    details = {"before": f"{before:.0f} MB", "once": about_few, "10 times": about_many}
    entry = once("well-map: 10 times the rows / once, peak MB", peak_many, peak_few)
    yield entry | {"details": details}


def auto_on_cases(repeats: int, **resources: Any) -> Iterator[Entry]:
    """The cases whose own lines time only the default basis."""
    for case in (cases.PACKET, cases.WELL_MAP, cases.PULSE_MAP, cases.ENERGY_SCAN):
        yield from by_basis([case], 1, repeats, **resources)


def auto_on_shipped(repeats: int, **resources: Any) -> Iterator[Entry]:
    cases.PACKET.solve(**resources)
    for name in _SHIPPED:
        study = partial(run, name, progress=False, **resources)
        auto, modes, splines = (
            Timed(partial(study, f'basis="{basis}"')).run_until_steady(repeats)
            for basis in ("auto", "modes", "splines")
        )
        yield _auto_against_better(name, auto, modes, splines, 1)


LINES: dict[str, Callable[..., Iterator[Entry]]] = {
    "well-map": partial(
        against_peers, cases.WELL_MAP, cases.WELL_MAP_ON_GRID, [diagonalising_peer, splitting_peer]
    ),
    "pulse-map": partial(against_peers, cases.PULSE_MAP, cases.PULSE_MAP_ON_GRID, [splitting_peer]),
    "crossing": partial(against_peers, cases.CROSSING, cases.CROSSING_ON_GRID, [strang_peer]),
    "energy-scan": energy_scan,
    "slow-packets": partial(by_basis, [cases.SLOW_PACKETS], 15),  # its rows are not alike
    "ladder": partial(by_basis, [cases.LADDER, cases.LONG_LADDER], 1),
    "shuttle": partial(by_basis, [cases.SHUTTLE], 1),
    "harmonics": partial(by_basis, [cases.HARMONICS], 1),
    "long-time": long_time,
    "box": rough_box,
    "rows": more_rows,
    "auto": auto_on_cases,
    "auto-shipped": auto_on_shipped,
}


def _run_in_turn(programs: Sequence[Timed], repeats: int) -> None:
    """Alternating them makes a drift of the machine hit all alike. The first round compiles."""
    for _ in range(1 + repeats):
        for program in programs:
            program.run()


def _warm(what: str, top: Timed, bottom: Timed, rows: int, details: Mapping[str, str]) -> Entry:
    pairs = 1e3 / rows * np.array([top.runs[1:], bottom.runs[1:]]).T
    return {"what": f"{what}, ms a row", "details": details} | medians(pairs.tolist())


def _cold_and_warm(
    what: str, top: Timed, bottom: Timed, rows: int, details: Mapping[str, str]
) -> Iterator[Entry]:
    first_calls = (1e3 / rows * timed.runs[0] for timed in (top, bottom))
    yield once(f"{what}, with compiling, ms a row", *first_calls)
    yield _warm(what, top, bottom, rows, details)


def _auto_against_better(
    name: str, auto: Timed[Results], modes: Timed[Results], splines: Timed[Results], scale: float
) -> Entry:
    """`scale` turns the time of the splines into that for all rows. Modes count if they finish."""
    taken = {"splines": scale * splines.seconds}
    if modes.answer.ok:
        taken["modes"] = modes.seconds
    better = min(taken, key=taken.__getitem__)
    entry = once(f"{name}: auto / the better basis ({better}), s", auto.seconds, taken[better])
    return entry | {"details": {"auto": _summary(auto.answer)}}


def _corner_error(
    case: Case, method: Callable[..., RingWaves], fine: Callable[[np.ndarray], RingWaves]
) -> Callable[..., float]:
    """The largest error of the corner rows, as a function of the method's resolution."""
    corners, x = case.rows[case.corners], _places(case)
    truth = fine(corners)(x)
    return lambda *sizes: float(_distances(method(corners, *sizes)(x), truth, x).max())


def _places(case: Case) -> np.ndarray:
    left, right = case.statement["domain"]
    return np.linspace(left, right, _PLACES)


def _distances(waves: np.ndarray, others: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.sqrt(x[1] - x[0]) * np.linalg.norm((waves - others).reshape(len(waves), -1), axis=1)


def _errors(results: Results, rows: list[int], truth: np.ndarray, x: np.ndarray) -> str:
    """The errors are those at the final time, and the bounds cover all times."""
    if not all(results[row].assured for row in rows):
        return "not measured, since a row is not assured"
    errors = _distances(np.array([results[row].u(x) for row in rows]), truth, x)
    bounds = results["bound"][rows]
    return (
        f"largest {errors.max():.2e}, under a bound of {bounds[errors.argmax()]:.2e}; "
        f"error / bound at most {(errors / bounds).max():.2g}"
    )


def _transmissions(results: Results) -> str:
    """What has passed the barrier is either absorbed or still on its way to the layer."""
    if not results.ok:
        return "not measured, since a row did not finish"
    differences = [
        row["absorbed_right"]
        + row.mass(left=0)
        - sech_squared_transmission(cases.BARRIER_HEIGHT, row["k"], cases.MOMENTUM_SPREAD)
        for row in results
        if row
    ]
    return f"within {np.abs(differences).max():.1e} of the closed form for an endless run"


def _known_values(case: Case, results: Results) -> dict[str, str]:
    """Our answers, with their error bars, beside the right values."""
    return {
        f"{column} in row {row + 1}": f"{answer.text} (known: {value})"
        for column, values in case.known.items()
        for row, value in values.items()
        for answer in results[row].answers
        if answer.name == column
    }


def _summary(results: Results) -> str:
    assured = [row for row in results if row and row.assured]
    parts = [f"{len(assured)} of {len(results)} rows assured"]
    if assured:
        bases = Counter(row["basis"] for row in assured)
        parts += [f"{count} by {basis}" for basis, count in bases.items()]
        parts.append(f"largest bound {max(row['bound'] for row in assured):.2e}")
    if modes := [row["modes"] for row in assured if row["modes"]]:
        parts.append(f"up to {max(modes)} modes")
    parts += [row.status for row in results if row and not row.assured][:1]
    return ", ".join(parts)


def _peak_megabytes() -> float:
    """The most memory that this process has held."""
    import resource  # Windows lacks it, and can still run the other lines.

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
