"""What a tree in `x` and `t`, or in `t` and names, can reach while their values are unknown."""

from typing import NamedTuple

import numpy as np

from jaxschro.formulas.features.enclosures import RULES, Range, Site
from jaxschro.formulas.features.lowering import Unsearchable, real_trees
from jaxschro.formulas.tree import Node, Step, flatten, walk

_LARGEST = 1e30  # no time, length or parameter is larger, even in SI units
_PIECES = 200  # of `x` or `t`; on a single one, an enclosure of 1 / cosh(x) has no bound
_HALF_LINE = np.append(0, np.geomspace(1 / _LARGEST, _LARGEST, _PIECES))


class Extent(NamedTuple):
    low: float  # of the real part; both ends are NaN if they are not known
    high: float
    is_finite: bool


def extent(root: Node, domain: tuple[float, float] | None) -> Extent:
    """Without a domain, `x` may be anywhere."""
    x = np.linspace(*domain, _PIECES) if domain else np.union1d(-_HALF_LINE, _HALF_LINE)
    coordinates = {"x": Range(x[:-1], x[1:]), "t": Range(_HALF_LINE[:-1], _HALF_LINE[1:])}
    anything = Range(np.array([-_LARGEST]), np.array([_LARGEST]))
    try:
        steps, outputs = flatten(real_trees(root))
    except Unsearchable:
        return Extent(np.nan, np.nan, is_finite=False)
    is_shape = any(step.operation == "variable" and step.detail == "x" for step in steps)
    if is_shape:  # The pieces are those of `x`.
        coordinates["t"] = Range(np.zeros(1), anything.high)

    def visit(index: int, step: Step, operands: list[Range]) -> Range:
        if step.operation == "constant":
            return Range(step.detail, step.detail)
        if step.operation == "variable":
            return coordinates.get(step.detail, anything)
        result = RULES[step.operation](Site(step.detail, judged=False), *operands)
        # As in sin(1 / x), a bounded function of a pole may be NaN. Names are seldom at a pole.
        if step.operation == "reciprocal" and is_shape:
            return result._replace(undefined=result.undefined | (operands[0].smallest == 0))
        return result

    with np.errstate(all="ignore"):
        results = walk(steps, visit)
    real, imaginary = (results[index] for index in outputs)
    is_finite = all(
        np.all(np.isfinite(part.largest) & ~part.undefined) for part in (real, imaginary)
    )
    return Extent(np.min(real.low), np.max(real.high), is_finite)
