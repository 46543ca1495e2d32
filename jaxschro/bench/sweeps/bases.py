"""Sweeps in splines beside the same in modes, and how well `"auto"` chooses between them."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from jaxschro.api import run
from jaxschro.bench.sweeps import cases
from jaxschro.bench.sweeps.cases import Case
from jaxschro.bench.sweeps.measures import Timed, known_values, summary
from jaxschro.bench.timing import Entry, once
from jaxschro.results.results import Results

_SHIPPED = ("double-well", "driven-well", "electron-barrier", "tunnelling")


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
        details = {"splines": summary(splines.answer), "modes": summary(modes.answer)}
        if scale > 1:
            details["estimated"] = (
                f"splines solved only {sample.rows.round(4).tolist()}, in {splines.seconds:.3g} s, "
                f"which is multiplied by {scale:.4g}"
            )
        entry = once(f"{case.name}: splines / modes, s", scale * splines.seconds, modes.seconds)
        yield entry | {"details": details | known_values(case, modes.answer)}
        yield _auto_against_better(case.name, auto, modes, splines, scale)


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


def _auto_against_better(
    name: str, auto: Timed[Results], modes: Timed[Results], splines: Timed[Results], scale: float
) -> Entry:
    """`scale` turns the time of the splines into that for all rows. Modes count if they finish."""
    taken = {"splines": scale * splines.seconds}
    if modes.answer.ok:
        taken["modes"] = modes.seconds
    better = min(taken, key=taken.__getitem__)
    entry = once(f"{name}: auto / the better basis ({better}), s", auto.seconds, taken[better])
    return entry | {"details": {"auto": summary(auto.answer)}}
