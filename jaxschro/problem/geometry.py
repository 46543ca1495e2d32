"""The ends of the domain and of the run, and the breakpoints between them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxschro.coordinates import even_fractions, named
from jaxschro.errors import InputError
from jaxschro.formulas.tables import END_SLACK
from jaxschro.formulas.tabulated import Tabulated
from jaxschro.problem import checks
from jaxschro.problem.box import Span
from jaxschro.problem.checks import about

# Between these, the square of a length and its inverse are far from overflow.
_SHORTEST_DOMAIN, _LONGEST_DOMAIN = 1e-100, 1e100
_EXAMPLES = 61  # places and times at which the data are tried out


def cuts_of(
    domain: Any,
    breakpoints: Any,
    time_breakpoints: Any,
    tables: Mapping[str, Tabulated],
    values: Mapping[str, float],
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Returns the ends with the breakpoints between them, first in space and then in time.

    `tables` are the entries of the potential that are tables, whose jumps are breakpoints too.
    """
    ends = ends_of(domain, values)
    with about("problem.breakpoints"):
        jumps = [checks.number(x, values) for x in checks.listed(breakpoints)]
        if outside := [x for x in jumps if not ends[0] <= x <= ends[1]]:
            raise InputError(f"{outside[0]:.13g} lies outside the domain.")
    with about("problem.time_breakpoints"):
        switches = [checks.number(t, values) for t in checks.listed(time_breakpoints)]
        if any(t < 0 for t in switches):
            raise InputError("times must not be negative.")
    for name, table in tables.items():
        slack = END_SLACK * (ends[1] - ends[0])
        if table.outside:
            jumps += table.x[[0, -1]].tolist()
        elif table.x[0] > ends[0] + slack or table.x[-1] < ends[1] - slack:
            raise InputError(
                f"problem.{name}: the table covers [{table.x[0]:.13g}, {table.x[-1]:.13g}], "
                f"but the domain is [{ends[0]:.13g}, {ends[1]:.13g}]. Extend it, or give it "
                'outside = "hold" or "zero".'
            )
        jumps += table.jumps
    return cut_at(ends[0], ends[1], jumps), cut_at(0.0, values["final_time"], switches)


def ends_of(interval: Any, values: Mapping[str, float]) -> tuple[float, ...]:
    with about("problem.domain"):
        ends = tuple(checks.number(end, values) for end in checks.listed(interval))
        if len(ends) != 2 or not _SHORTEST_DOMAIN < ends[1] - ends[0] < _LONGEST_DOMAIN:
            raise InputError(f"expected [left, right] with left < right, not {interval}.")
    return ends


def layer_widths(absorber: Any, values: Mapping[str, float], length: float) -> tuple[float, ...]:
    """The widths of the left and the right layer of one axis, or none without an absorber."""
    if absorber is None:
        return ()
    with about("problem.absorber"):
        widths = [checks.number(width, values) for width in checks.listed(absorber)]
        if len(widths) == 1:
            widths *= 2
        if len(widths) != 2 or min(widths) < 0 or sum(widths) >= length:
            raise InputError(
                "expected a width, or [left, right], that leaves some of the domain free, not "
                f"{absorber}."
            )
    return tuple(widths)


def cut_at(start: float, end: float, points: Sequence[float]) -> tuple[float, ...]:
    """The interval's ends with the points inside it; points that differ by rounding are one."""
    slack, cuts = checks.ROUNDING_SLACK * (end - start), [start]
    for point in sorted(points):
        if cuts[-1] + slack < point < end - slack:
            cuts.append(point)
    return (*cuts, end)


def example_points(spans: Sequence[Span], end: float) -> dict[str, np.ndarray]:
    """Places inside the domain, each with a time inside the run, at which to try out the data."""
    fractions = even_fractions(_EXAMPLES, len(spans))
    ends = (span.ends for span in spans)
    x = (a + (b - a) * part for (a, b), part in zip(ends, fractions, strict=True))
    return named(tuple(x)) | {"t": end * fractions[0]}
