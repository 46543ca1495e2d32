"""Cuts a rectangle of the places and `t` until every operation of a tree is tame on each piece.

Each operation is searched in the variables that it depends on, so sums and products of parts in one
variable need no boxes.

A tree may hold names with a value for each of many rows. Each box then belongs to one row, so that
one pass makes many independent searches.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxschro.coordinates import variables_for
from jaxschro.formulas.features.branches import prepared_for_boxes
from jaxschro.formulas.features.curves import SWITCHES, Watcher, have_room
from jaxschro.formulas.features.enclosures import RULES, Range, Site, is_passive
from jaxschro.formulas.features.fading import Fading
from jaxschro.formulas.features.polar import for_several_axes
from jaxschro.formulas.tree import Node, Step, flatten, names_by_step, walk

MOST_PIECES = 400_000  # of all rows together
_MOST_WORK = 3e7  # pieces times operations
_WITH_MORE_AXES = 5  # times both limits, for a single row. Its grid costs so much more too.
_LARGEST_ON_AN_EDGE = 1 / 16  # of the domain; a larger box may hold a small island too
_AT_ONCE = 256  # below this many pieces NumPy's overhead dominates, so switches are cut finer
_FINE_PARTS = 16  # into this many parts
# A lone oscillation can hide nothing between its periods, so they are found only up to so many
# pieces, in one variable and in both.
_LONE_WAVE, _LONE_WAVE_IN_BOTH = 2048, 32_768

Variables = frozenset[int]  # each by its line in the rectangle: the axes, and then `t`


class OverBudget(Exception):
    def __init__(self, point: np.ndarray, *, switching: bool, singular: bool = False) -> None:
        self.point, self.switching, self.singular = point, switching, singular


class Found(NamedTuple):
    """What a search found along one variable, for one row or for rows with the same places."""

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
        *,
        every_period: bool = False,
    ) -> None:
        """`rectangle` has the ends of each axis and of `t`. `columns` have an entry per row."""
        self.columns = columns or {}
        self.rows = max(map(len, self.columns.values()), default=1)
        self.names = variables_for(len(rectangle) - 1)
        self.has_several_axes = len(rectangle) > 2
        roots = for_several_axes(roots, rectangle) if self.has_several_axes else roots
        self.steps, self.outputs = flatten(prepared_for_boxes(roots))
        self.rectangle = rectangle
        self.rounding = 4 * np.spacing(abs(rectangle).max(axis=1))
        names = names_by_step(self.steps)
        lines = {
            used: frozenset(line for line, name in enumerate(self.names) if name in used)
            for used in set(names)
        }
        self.variables: list[Variables] = [lines[used] for used in names]  # of each step
        waves = {step.operands for step in self.steps if step.operation in ("sin", "cos", "sinc")}
        self._finds_every_period = every_period or len(waves) > 2
        self._affine = _affine_steps(self.steps, self.variables)
        self._work = 0

    def of_rows(self, rows: Sequence[int]) -> "Search":
        part = copy.copy(self)
        part.columns = {name: column[rows] for name, column in self.columns.items()}
        part.rows = len(rows)
        return part

    @cached_property
    def passes(self) -> list[Variables]:
        """The sets of variables that need a search, with the single ones first."""
        judged = {used for i, used in enumerate(self.variables) if used and self._judges(i, used)}
        return sorted(judged, key=lambda used: (len(used), sorted(used, reverse=True)))

    def curved_switches(self, variables: Variables) -> list[int]:
        """The steps that may jump or have a kink along a curve that stands still."""
        if not self._is_across_axes(variables):
            return []
        judged = (index for index in range(len(self.steps)) if self._judges(index, variables))
        return [index for index in judged if self.steps[index].operation in SWITCHES]

    def tables_of(self, variable: int) -> list[Knots]:
        """The knots of tables whose argument is affine in the variable. They need no search."""
        found = []
        for index, step in enumerate(self.steps):
            if self._is_plain_table(step) and self.variables[index] == {variable}:
                slope, offset = self._affine[step.operands[0]]
                places = step.detail.breaks, step.detail.jumps, step.detail.rough_places
                found.append(Knots(*((knots - offset) / slope for knots in places)))
        return found

    def run(self, variables: Variables, boxes: np.ndarray) -> list[list[Found]]:
        """What it finds in each variable, for each row.

        Each row starts from `boxes`, which are `(variables, 2 ends, n)`.
        """
        sites = [
            Site(step.detail, judged=self._judges(index, variables))
            for index, step in enumerate(self.steps)
        ]
        if self.rows > 1:
            for site in sites:
                site.peak = np.full(self.rows, -np.inf)
        # The first line of each entry holds the row of each place.
        cuts = [[np.zeros((2, 0))] for _ in self.names]
        slivers = [[np.zeros((4, 0))] for _ in self.names]
        axes, curves = sorted(variables), self.curved_switches(variables)
        is_mixed = len(axes) > 1
        patience = _WITH_MORE_AXES if self.has_several_axes and self.rows == 1 else 1
        # In one variable a switch is a point, which is cheap to find.
        fading = Fading(self.steps, self.rows) if is_mixed else None
        lone_wave = _LONE_WAVE_IN_BOTH if is_mixed else _LONE_WAVE
        pieces = np.zeros(self.rows, int)  # how many each row has had
        boxes, owners = self._for_each_row(boxes)
        while boxes.size:
            self._work += owners.size * len(self.steps)
            patient = (pieces <= lone_wave) | self._finds_every_period
            pieces += np.bincount(owners, minlength=self.rows)
            enclose = partial(self._enclose, sites, fading=fading, patient=patient)
            whole = enclose(boxes, owners)
            origins = np.flatnonzero(whole.wild | whole.switches)
            if curves:
                only_switches = whole.switches & ~whole.wild
                seen = self._on_seen_edges(sites, boxes, owners, only_switches, variables)
                origins = np.setdiff1d(origins, seen)
                for axis in axes:
                    places = np.linspace(boxes[axis, 0, seen], boxes[axis, 1, seen], 3).ravel()
                    cuts[axis].append(np.vstack([np.tile(owners[seen], 3), places]))
            if not origins.size:
                break
            if pieces.sum() > patience * MOST_PIECES or self._work > patience * _MOST_WORK:
                point = boxes[:, :, origins[origins.size // 2]].mean(axis=1)
                # The smooth edge of a bump must not be reported as a jump.
                for site in sites:
                    site.follows_edges = False
                whole = enclose(boxes, owners)
                raise OverBudget(point, switching=whole.switches.mean() > whole.wild.mean())
            boxes, wild, owners = boxes.take(origins, 2), whole.wild[origins], owners[origins]
            along = _directions(enclose, boxes, owners, axes)
            is_thin = boxes[:, 1] - boxes[:, 0] <= self.rounding[:, None]
            goes_on = (along & ~is_thin).any(axis=0)
            if not self._is_across_axes(variables):
                for axis in axes:
                    if (ends := along[axis] & ~goes_on).any():
                        lines = owners[ends], boxes[axis][:, ends], whole.high[origins[ends]]
                        slivers[axis].append(np.vstack(lines))
            elif (is_pole := wild & ~goes_on).any():
                raise OverBudget(boxes[:, 0, is_pole.argmax()], switching=False, singular=True)
            boxes, wild, owners = boxes.compress(goes_on, 2), wild[goes_on], owners[goes_on]
            along = (along & ~is_thin).compress(goes_on, 1)
            for axis in np.flatnonzero(along.any(axis=1)).tolist():
                # A switch leaves no cuts behind but its own place.
                is_fine = ~wild & (np.bincount(owners)[owners] < _AT_ONCE) & (not is_mixed)
                parts = np.where(along[axis], np.where(is_fine, _FINE_PARTS, 2), 1)
                is_cut = wild & along[axis]
                cuts[axis].append(np.vstack([owners[is_cut], boxes[axis].mean(axis=0)[is_cut]]))
                boxes, parent = _divided(boxes, axis, parts)
                wild, along, owners = wild[parent], along.take(parent, 1), owners[parent]
        return list(map(self._by_row, cuts, slivers))

    def _is_across_axes(self, variables: Variables) -> bool:
        """Whether they are several axes of space, and not the time."""
        return len(variables) > 1 and self.names.index("t") not in variables

    def _on_seen_edges(
        self,
        sites: list[Site],
        boxes: np.ndarray,
        owners: np.ndarray,
        switches: np.ndarray,
        variables: Variables,
    ) -> np.ndarray:
        """The indices of the boxes that need no more cuts, although an edge crosses them."""
        axes = sorted(variables)
        largest = _LARGEST_ON_AN_EDGE * np.diff(self.rectangle[axes])
        some = np.flatnonzero(switches & (boxes[axes, 1] - boxes[axes, 0] <= largest).all(axis=0))

        def enclose(sets: np.ndarray, watch: Watcher) -> None:
            # Probes lie outside the domain too, so the peaks that they meet are not kept.
            copies = [replace(site, peak=np.copy(site.peak)) for site in sites]
            patient = np.ones(self.rows, bool)
            rows = np.resize(owners[some], sets.shape[2])
            self._enclose(copies, sets, rows, patient=patient, watch=watch)

        if not some.size:
            return some
        curves = self.curved_switches(variables)
        return some[have_room(self.steps, curves, enclose, boxes.take(some, 2), axes)]

    def sizes(self, boxes: np.ndarray) -> np.ndarray:
        """An upper bound of the trees' moduli, as `(rows, boxes)`."""
        sites = [Site(step.detail, judged=False) for step in self.steps]
        return self._enclose(sites, *self._for_each_row(boxes)).high.reshape(self.rows, -1)

    def _for_each_row(self, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.tile(boxes, self.rows), np.repeat(np.arange(self.rows), boxes.shape[2])

    def _by_row(self, cuts: list[np.ndarray], slivers: list[np.ndarray]) -> list[Found]:
        def parted(owned: np.ndarray) -> list[np.ndarray]:
            owned = owned.take(np.argsort(owned[0], kind="stable"), 1)
            starts = np.searchsorted(owned[0], np.arange(self.rows + 1)).tolist()
            return [owned[1:, start:stop] for start, stop in pairwise(starts)]

        pairs = zip(parted(np.hstack(cuts)), parted(np.hstack(slivers)), strict=True)
        return [Found(row_cuts[0], row_slivers) for row_cuts, row_slivers in pairs]

    def _is_plain_table(self, step: Step) -> bool:
        return step.operation == "table" and self._affine.get(step.operands[0], (0, 0))[0] != 0

    def _judges(self, index: int, variables: Variables) -> bool:
        step = self.steps[index]
        is_active = bool(step.operands) and not is_passive(step.operation, step.detail)
        return is_active and self.variables[index] == variables and not self._is_plain_table(step)

    def _enclose(
        self,
        sites: list[Site],
        boxes: np.ndarray,
        owners: np.ndarray,
        *,
        fading: Fading | None = None,
        patient: np.ndarray | None = None,
        watch: Watcher | None = None,
    ) -> Range:
        """`patient` says for each row whether the periods of an oscillation are still sought."""
        if patient is not None:
            is_patient = patient[owners] if self.rows > 1 else patient[0]
            for site in sites:
                site.owners = owners if self.rows > 1 else None
                site.patient = is_patient

        def visit(index: int, step: Step, operands: list[Range]) -> Range:
            if step.operation == "constant":
                result = Range(step.detail, step.detail)
            elif step.operation == "variable" and step.detail in self.columns:
                value = self.columns[step.detail][owners]
                result = Range(value, value)
            elif step.operation == "variable":
                result = Range(*boxes[min(self.variables[index], default=0)])
            else:
                result = RULES[step.operation](sites[index], *operands)
            if watch:
                watch(index, operands, result)
            return fading.apply(index, result, operands, owners) if fading else result

        size = np.zeros(boxes.shape[2])
        wild, switches = np.zeros((2, size.size), bool)
        with np.errstate(all="ignore"):
            results = walk(self.steps, visit)
        for part in (results[index] for index in self.outputs):
            size = np.fmax(size, part.largest)
            wild, switches = wild | part.wild, switches | part.switches
        return Range(-size, size, wild, switches)


def _directions(
    enclose: Callable[[np.ndarray, np.ndarray], Range],
    boxes: np.ndarray,
    owners: np.ndarray,
    axes: list[int],
) -> np.ndarray:
    """Cut along a variable if the line through the box's middle is not tame along it."""
    along = np.zeros(boxes.shape[::2], bool)
    along[axes] = True
    if len(axes) > 1:
        found = enclose(lines_through(boxes, axes), np.tile(owners, len(axes)))
        is_wild = (found.wild | found.switches).reshape(len(axes), -1)
        along[axes] = is_wild | ~is_wild.any(axis=0)
    return along


def lines_through(boxes: np.ndarray, axes: list[int]) -> np.ndarray:
    """The lines through the middle of each box, along each of these axes in turn, as boxes."""
    lines = np.repeat(boxes[:, :, None], len(axes), axis=2)
    lines[axes] = boxes[axes].mean(axis=1)[:, None, None]
    for line, axis in enumerate(axes):
        lines[axis, :, line] = boxes[axis]
    return lines.reshape(len(boxes), 2, -1)


def _affine_steps(
    steps: Sequence[Step], variables: list[Variables]
) -> dict[int, tuple[float, float]]:
    """The slope and the offset of each step that is affine in one variable."""
    affine: dict[int, tuple[float, float]] = {}
    for index, step in enumerate(steps):
        are_affine = len(step.operands) == 2 and set(step.operands) <= affine.keys()
        if step.operation == "constant":
            affine[index] = 0.0, float(step.detail)
        elif step.operation == "variable" and variables[index]:
            affine[index] = 1.0, 0.0
        elif are_affine and len(variables[index]) < 2:
            (a, b), (c, d) = (affine[place] for place in step.operands)
            if step.operation in ("add", "subtract"):
                affine[index] = (a + c, b + d) if step.operation == "add" else (a - c, b - d)
            elif step.operation == "multiply" and 0 in (a, c):
                affine[index] = a * d + c * b, b * d
    return affine


def _divided(boxes: np.ndarray, axis: int, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cuts each box into so many equal `parts`. Returns the new boxes, and the parent of each."""
    parent = np.repeat(np.arange(parts.size), parts)
    if parent.size == parts.size:
        return boxes, parent
    place = np.arange(parent.size) - (np.cumsum(parts) - parts)[parent]  # within its parent
    boxes = boxes.take(parent, 2)
    fractions = np.stack([place, place + 1]) / parts[parent]
    boxes[axis] = (1 - fractions) * boxes[axis, 0] + fractions * boxes[axis, 1]
    return boxes, parent
