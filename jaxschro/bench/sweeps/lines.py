"""The lines of the benchmark `sweeps`.

Our times are those of the user's whole call, with the default basis unless another is named.
"""

import pickle
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxschro.bench.exact import parabola_in_box, sech_squared_transmission
from jaxschro.bench.sweeps import cases
from jaxschro.bench.sweeps.bases import by_basis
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
    Timed,
    cold_and_warm,
    peak_megabytes,
    run_in_turn,
    summary,
    warm,
)
from jaxschro.bench.sweeps.peers import diagonalise
from jaxschro.bench.timing import Entry, once
from jaxschro.results.results import Results


def energy_scan(repeats: int, **resources: Any) -> Iterator[Entry]:
    scan, well = (Timed(partial(c.solve, **resources)) for c in (cases.ENERGY_SCAN, cases.WELL_MAP))
    run_in_turn([scan, well], repeats)
    details = {"ours": summary(scan.answer), "transmission": _transmissions(scan.answer)}
    yield from cold_and_warm("energy-scan / well-map", scan, well, len(scan.answer), details)


def long_time(repeats: int, **resources: Any) -> Iterator[Entry]:
    case, x = cases.LONG_WELL, places_of(cases.LONG_WELL)
    long, short = (Timed(partial(c.solve, **resources)) for c in (case, cases.SHORT_WELL))
    run_in_turn([long, short], repeats)
    problem = replace(cases.WELL_MAP_ON_GRID, final_time=case.statement["final_time"])
    truth = diagonalise(problem, case.rows, FINE_POINTS)(x)
    details = {
        "T = 600": summary(long.answer),
        "T = 6": summary(short.answer),
        "our error against diagonalising": errors_against(long.answer, [0], truth, x),
    }
    yield warm("double well: T = 600 / T = 6", long, short, 1, details)


def rough_box(repeats: int, **resources: Any) -> Iterator[Entry]:
    box, packet = (Timed(partial(c.solve, **resources)) for c in (cases.BOX, cases.PACKET))
    run_in_turn([box, packet], repeats)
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
