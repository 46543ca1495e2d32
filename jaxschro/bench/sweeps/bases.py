"""Sweeps in splines beside the same in modes."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from jaxschro.bench.sweeps import cases
from jaxschro.bench.sweeps.cases import Case
from jaxschro.bench.sweeps.measures import Timed, known_values, summary
from jaxschro.bench.timing import Entry, once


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
