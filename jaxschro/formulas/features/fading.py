"""Spares the search in both variables from the parts that are lost in the rounding.

A jump, a kink or a pole along a curve can never be cut out with boxes. But at the edge of a smooth
bump it stands inside an operation that has faded to nothing, and there it does not matter. The size
of what is spared is carried along, and an operation that magnifies it must be searched after all.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jaxschro.formulas.features.enclosures import DEPTH, WRAPPERS, Range, can_fade
from jaxschro.formulas.tree import Step

_ROUNDING = np.finfo(float).eps / 4  # a term this much smaller than its sum does not change it


class _Remnant(NamedTuple):
    is_faint: Any  # whether the whole value counts as zero
    spared: Any  # a bound on the part of the value that was not searched
    is_wild: Any = np.False_  # whether that part is wild, or only switches


class Fading:
    """Follows one search. `apply` takes the steps in their order, for each set of boxes."""

    def __init__(self, steps: Sequence[Step], rows: int) -> None:
        self._steps = steps
        self._peaks = np.zeros((len(steps), rows))  # sizes that the steps are known to reach
        self._remnants: dict[int, _Remnant] = {}

    def apply(self, index: int, result: Range, operands: list[Range], owners: Any) -> Range:
        """The result of a step, without the flags that do not matter. Each box has its row."""
        step, largest, smallest = self._steps[index], result.largest, result.smallest
        if (peaks := self._peaks[index]).size > 1:
            np.fmax.at(peaks, owners, smallest)
        else:
            peaks[0], owners = np.fmax.reduce(np.ravel(smallest), initial=peaks[0]), 0
        # A peak above 1 may be a wall or a pole, which says nothing of the sizes that matter.
        negligible = np.exp(-DEPTH) * np.minimum(peaks, 1)[owners]
        inherited = self._inherited(step, result, operands)
        is_faint = (inherited.is_faint | (largest == 0)) & (largest <= negligible)
        is_faint = is_faint & ~result.undefined
        is_spared = is_faint & (result.wild | result.switches | (inherited.spared != 0))
        spared = np.where(is_spared, largest, inherited.spared)
        spared = np.where(spared < _ROUNDING * smallest, 0, spared)
        is_magnified = ~(spared <= negligible)
        is_wild = is_spared & result.wild
        for place in step.operands:
            is_wild = is_wild | self._remnants[place].is_wild
        spared = np.where(is_magnified, 0, spared)
        self._remnants[index] = _Remnant(is_faint, spared, is_wild & (spared > 0))
        for done in step.last_uses:
            del self._remnants[done]
        return result._replace(
            wild=(result.wild & ~is_faint) | (is_magnified & is_wild),
            switches=(result.switches & ~is_faint) | (is_magnified & ~is_wild),
        )

    def _inherited(self, step: Step, result: Range, operands: list[Range]) -> _Remnant:
        """Faintness starts only in an operation that fades. A product may be small by its unit."""
        parts = [self._remnants[place] for place in step.operands]
        if not parts:
            return _Remnant(np.False_, 0.0)
        if step.operation in WRAPPERS:
            return parts[0]
        if step.operation == "multiply":
            spared = sum(
                np.where(part.spared > 0, part.spared * factor.largest, 0)
                for part, factor in zip(parts, operands[::-1], strict=True)
            )
            return _Remnant(parts[0].is_faint | parts[1].is_faint, spared)
        if step.operation == "edge":
            parts = parts[:1]
        if step.operation == "where":
            is_idle = operands[0].high == 0, operands[0].low > 0
            parts = [
                _Remnant(part.is_faint | idle, np.where(idle, 0, part.spared))
                for part, idle in zip(parts[1:], is_idle, strict=True)
            ]
        is_faint = reduce(np.logical_and, (part.is_faint for part in parts))
        spared = sum(part.spared for part in parts)
        if step.operation not in ("add", "subtract", "where"):
            spared = np.where(spared > 0, result.width, 0)
        return _Remnant(is_faint | can_fade(step.operation, step.detail), spared)
