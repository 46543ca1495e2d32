"""Cuts a rectangle of `x` and `t` until every operation of a tree is tame on each piece.

Each operation is searched in the variables that it depends on, so sums and products of parts in one
variable need no boxes.

A tree in one variable may hold names with a value for each of many rows. The rows then share the
boxes: each box is enclosed for all of them at once, and is cut if any of them needs it.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxschro.formulas.features.branches import prepared_for_boxes
from jaxschro.formulas.features.enclosures import RULES, Range, Site, is_passive
from jaxschro.formulas.features.fading import Fading
from jaxschro.formulas.tree import Node, Step, flatten, walk

X, T, BOTH = 1, 2, 3  # the variables that an operation depends on, as bits
MOST_PIECES = 400_000  # of all rows together
_MOST_WORK = 3e7  # pieces times operations
_AT_ONCE = 256  # below this many pieces NumPy's overhead dominates, so switches are cut finer
_FINE_PARTS = 16  # into this many parts
# A lone oscillation can hide nothing between its periods, so they are found only up to so many
# pieces, in one variable and in both.
_LONE_WAVE, _LONE_WAVE_IN_BOTH = 2048, 32_768


class OverBudget(Exception):
    def __init__(self, x: float, t: float, *, switching: bool) -> None:
        self.x, self.t, self.switching = x, t, switching


class Found(NamedTuple):
    """What a search found along one variable."""

    cuts: np.ndarray
    # (2 + rows, n): both ends of pieces that shrank to rounding, and each row's bound there
    slivers: np.ndarray


class Knots(NamedTuple):
    every: np.ndarray
    jumps: np.ndarray
    rough: np.ndarray


class Search:
    def __init__(
        self,
        roots: Sequence[Node],
        rectangle: np.ndarray,
        columns: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """`rectangle` is `[[left, right], [start, end]]`. `columns` have an entry for each row."""
        self._columns = {name: column[:, None] for name, column in (columns or {}).items()}
        self.rows = max(map(len, self._columns.values()), default=1)
        self.steps, self.outputs = flatten(prepared_for_boxes(roots))
        self.rectangle = rectangle
        self.rounding = 4 * np.spacing(abs(rectangle).max(axis=1))
        self.variables: list[int] = []
        for step in self.steps:
            bits = {"x": X, "t": T}.get(step.detail, 0) if step.operation == "variable" else 0
            for place in step.operands:
                bits |= self.variables[place]
            self.variables.append(bits)
        waves = {step.operands for step in self.steps if step.operation in ("sin", "cos", "sinc")}
        self._interferes = len(waves) > 2
        self._affine = _affine_steps(self.steps, self.variables)
        self._work = 0

    def is_needed(self, variables: int) -> bool:
        return any(self._judges(index, variables) for index in range(len(self.steps)))

    def tables_of(self, variable: int) -> list[Knots]:
        """The knots of tables whose argument is affine in the variable. They need no search."""
        found = []
        for index, step in enumerate(self.steps):
            if self._is_plain_table(step) and self.variables[index] == variable:
                slope, offset = self._affine[step.operands[0]]
                places = step.detail.breaks, step.detail.jumps, step.detail.rough_places
                found.append(Knots(*((knots - offset) / slope for knots in places)))
        return found

    def run(self, variables: int, boxes: np.ndarray) -> tuple[Found, Found]:
        """`boxes` is `(2 variables, 2 ends, n)`."""
        sites = [Site(step.detail, self._judges(i, variables)) for i, step in enumerate(self.steps)]
        cuts: tuple[list, list] = [np.zeros(0)], [np.zeros(0)]
        no_slivers = np.zeros((2 + self.rows, 0))
        slivers: tuple[list, list] = [no_slivers], [no_slivers]
        # In one variable a switch is a point, which is cheap to find.
        fading = Fading(self.steps) if variables == BOTH else None
        pieces, lone_wave = 0, _LONE_WAVE_IN_BOTH if variables == BOTH else _LONE_WAVE
        # The pieces that other rows need must not use up a row's patience.
        own_pieces = np.full((self.rows, 1), boxes.shape[2])
        while boxes.size:
            pieces += self.rows * boxes.shape[2]
            whole = self._enclose(sites, boxes, fading)
            self._work += self.rows * boxes.shape[2] * len(self.steps)
            is_open = whole.wild | whole.switches
            open_boxes = is_open.any(axis=0)
            if open_boxes.any() and (pieces > MOST_PIECES or self._work > _MOST_WORK):
                middle = np.flatnonzero(open_boxes)[open_boxes.sum() // 2]
                x, t = boxes[:, :, middle].mean(axis=1)
                # The smooth edge of a bump must not be reported as a jump.
                for site in sites:
                    site.follows_edges = False
                whole = self._enclose(sites, boxes, fading)
                raise OverBudget(x, t, switching=whole.switches.mean() > whole.wild.mean())
            origins = np.flatnonzero(open_boxes)
            boxes, wild = boxes[..., origins], whole.wild.any(axis=0)[origins]
            if not boxes.size:
                break
            along = self._directions(sites, boxes, variables, fading)
            is_thin = boxes[:, 1] - boxes[:, 0] <= self.rounding[:, None]
            goes_on = (along & ~is_thin).any(axis=0)
            for axis in range(2):
                if (ends := along[axis] & ~goes_on).any():
                    sizes = whole.high[:, origins[ends]]
                    slivers[axis].append(np.vstack([boxes[axis][:, ends], sizes]))
            origins = origins[goes_on]
            boxes, wild, along = boxes[..., goes_on], wild[goes_on], (along & ~is_thin)[:, goes_on]
            for axis in range(2):
                # A switch leaves no cuts behind but its own place.
                fine = _FINE_PARTS if wild.size < _AT_ONCE and variables != BOTH else 2
                parts = np.where(along[axis], np.where(wild, 2, fine), 1)
                cuts[axis].append(boxes[axis][:, wild & along[axis]].mean(axis=0))
                boxes, parent = _divided(boxes, axis, parts)
                wild, along, origins = wild[parent], along[:, parent], origins[parent]
            if not self._interferes and own_pieces.max() > lone_wave:
                patient = own_pieces <= lone_wave if self._columns else False
                for site in sites:
                    site.patient = patient
            is_own = is_open[:, origins]
            own_pieces += is_own.sum(axis=1, keepdims=True)
            for site in sites if self._columns else ():
                site.is_own = is_own
        in_x, in_t = map(Found, map(np.concatenate, cuts), map(np.hstack, slivers))
        return in_x, in_t

    def sizes(self, boxes: np.ndarray) -> np.ndarray:
        """An upper bound of the trees' moduli, as `(rows, boxes)`."""
        return self._enclose([Site(step.detail, False) for step in self.steps], boxes).high

    def _is_plain_table(self, step: Step) -> bool:
        return step.operation == "table" and self._affine.get(step.operands[0], (0, 0))[0] != 0

    def _judges(self, index: int, variables: int) -> bool:
        step = self.steps[index]
        is_active = bool(step.operands) and not is_passive(step.operation, step.detail)
        return is_active and self.variables[index] == variables and not self._is_plain_table(step)

    def _enclose(self, sites: list[Site], boxes: np.ndarray, fading: Fading | None = None) -> Range:
        def visit(index: int, step: Step, operands: list[Range]) -> Range:
            if step.operation == "constant":
                result = Range(step.detail, step.detail)
            elif step.operation == "variable" and step.detail in self._columns:
                result = Range(self._columns[step.detail], self._columns[step.detail])
            elif step.operation == "variable":
                result = Range(*boxes[int(step.detail == "t")])
            else:
                result = RULES[step.operation](sites[index], *operands)
            return fading.apply(index, result, operands) if fading else result

        shape = self.rows, boxes.shape[2]
        size, wild, switches = np.zeros(shape), *np.zeros((2, *shape), bool)
        with np.errstate(all="ignore"):
            results = walk(self.steps, visit)
        for part in (results[index] for index in self.outputs):
            size = np.fmax(size, part.largest)
            wild, switches = wild | part.wild, switches | part.switches
        return Range(-size, size, wild, switches)

    def _directions(
        self, sites: list[Site], boxes: np.ndarray, variables: int, fading: Fading | None
    ) -> np.ndarray:
        """Cut along a variable if the line through the box's middle is not tame along it."""
        if variables != BOTH:
            return np.repeat([[variables == X], [variables == T]], boxes.shape[2], axis=1)
        lines = np.stack([boxes, boxes], axis=2)
        lines[1, :, 0], lines[0, :, 1] = boxes[1].mean(axis=0), boxes[0].mean(axis=0)
        found = self._enclose(sites, lines.reshape(2, 2, -1), fading)
        along = (found.wild | found.switches).reshape(2, -1)
        return along | ~along.any(axis=0)


def _affine_steps(steps: Sequence[Step], variables: list[int]) -> dict[int, tuple[float, float]]:
    """The slope and the offset of each step that is affine in one variable."""
    affine: dict[int, tuple[float, float]] = {}
    for index, step in enumerate(steps):
        are_affine = len(step.operands) == 2 and set(step.operands) <= affine.keys()
        if step.operation == "constant" or (step.operation == "variable" and variables[index]):
            affine[index] = (
                (0.0, float(step.detail)) if step.operation == "constant" else (1.0, 0.0)
            )
        elif are_affine and variables[index] != BOTH:
            (a, b), (c, d) = (affine[place] for place in step.operands)
            if step.operation in ("add", "subtract"):
                affine[index] = (a + c, b + d) if step.operation == "add" else (a - c, b - d)
            elif step.operation == "multiply" and 0 in (a, c):
                affine[index] = a * d + c * b, b * d
    return affine


def _divided(boxes: np.ndarray, axis: int, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    parent = np.repeat(np.arange(parts.size), parts)
    if parent.size == parts.size:
        return boxes, parent
    place, boxes = np.arange(parent.size) - (np.cumsum(parts) - parts)[parent], boxes[..., parent]
    fractions = np.stack([place, place + 1]) / parts[parent]
    boxes[axis] = (1 - fractions) * boxes[axis, 0] + fractions * boxes[axis, 1]
    return boxes, parent
