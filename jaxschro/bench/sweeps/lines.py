"""The lines of the benchmark `sweeps`.

Our times are those of the user's whole call, with the default basis unless another is named.
"""

import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxschro.bench.exact import parabola_in_box, sech_squared_transmission
from jaxschro.bench.sweeps import cases
from jaxschro.bench.sweeps.cases import Case
from jaxschro.bench.sweeps.comparison import (
    FINE_POINTS,
    against_peers,
    diagonalising_peer,
    errors_against,
    places_of,
    splitting_peer,
    strang_peer,
)
from jaxschro.bench.sweeps.measures import (
    cold_and_warm,
    known_values,
    peak_megabytes,
    summary,
    warm,
)
from jaxschro.bench.sweeps.peers import diagonalise
from jaxschro.bench.timing import Entry, Timed, once, run_in_turn
from jaxschro.results.results import Results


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
        modes = Timed(partial(case.solve, basis="modes", **resources)).run_until_steady(repeats)
        scale = len(case.rows) / len(sample.rows)
        details = {"splines": summary(splines.answer), "modes": summary(modes.answer)}
        if scale > 1:
            details["estimated"] = (
                f"splines solved only {sample.rows.round(4).tolist()}, in {splines.seconds:.3g} s, "
                f"which is multiplied by {scale:.4g}"
            )
        entry = once(f"{case.name}: splines / modes, s", scale * splines.seconds, modes.seconds)
        yield entry | {"details": details | known_values(case, modes.answer)}


def energy_scan(repeats: int, **resources: Any) -> Iterator[Entry]:
    scan, well = _timed_in_turn([cases.ENERGY_SCAN, cases.WELL_MAP], repeats, resources)
    details = {"ours": summary(scan.answer), "transmission": _transmissions(scan.answer)}
    yield from cold_and_warm("energy-scan / well-map", scan, well, len(scan.answer), details)


def long_time(repeats: int, **resources: Any) -> Iterator[Entry]:
    case, x = cases.LONG_WELL, places_of(cases.LONG_WELL)
    long, short = _timed_in_turn([case, cases.SHORT_WELL], repeats, resources)
    problem = replace(cases.WELL_MAP_ON_GRID, final_time=case.statement["final_time"])
    truth = diagonalise(problem, case.rows, FINE_POINTS)(x)
    details = {
        "T = 600": summary(long.answer),
        "T = 6": summary(short.answer),
        "our error against diagonalising": errors_against(long.answer, [0], truth, x),
    }
    yield warm("double well: T = 600 / T = 6", long, short, 1, details)


def rough_box(repeats: int, **resources: Any) -> Iterator[Entry]:
    box, packet = _timed_in_turn([cases.BOX, cases.PACKET], repeats, resources)
    x = places_of(cases.BOX)
    truth = parabola_in_box(x, cases.BOX.statement["final_time"])[None]
    details = {
        "box": summary(box.answer),
        "smooth packet": summary(packet.answer),
        "our error against the series": errors_against(box.answer, [0], truth, x),
    }
    yield warm("parabola in a box / smooth packet", box, packet, 1, details)


def more_rows(repeats: int, **resources: Any) -> Iterator[Entry]:
    """The runs are long, so each is timed once. A peak only rises, so the smaller comes first."""
    few = cases.WELL_MAP
    tilts = np.linspace(min(few.over["b"]), max(few.over["b"]), 10 * len(few.over["b"]))
    few.thinned(4).solve(**resources)
    before = peak_megabytes()

    def measure(case: Case) -> tuple[float, float, str]:
        timed = Timed(partial(case.solve, **resources)).run()
        peak = peak_megabytes()
        size = len(pickle.dumps(timed.answer.contents.blocks)) / 1e6
        return timed.seconds, peak, f"{summary(timed.answer)}; {size:.3g} MB when pickled"

    time_few, peak_few, about_few = measure(few)
    time_many, peak_many, about_many = measure(replace(few, over={**few.over, "b": tilts}))
    yield once("well-map: 10 times the rows / once, s", time_many, time_few)
    details = {"before": f"{before:.0f} MB", "once": about_few, "10 times": about_many}
    entry = once("well-map: 10 times the rows / once, peak MB", peak_many, peak_few)
    yield entry | {"details": details}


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
}


def _timed_in_turn(pair: Sequence[Case], repeats: int, resources: dict[str, Any]) -> list[Timed]:
    programs = [Timed(partial(case.solve, **resources)) for case in pair]
    run_in_turn(programs, repeats)
    return programs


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
