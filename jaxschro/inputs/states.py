"""Formulas with their states filled in, and how far the states' errors can move them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxschro.coordinates import Positions, by_axis
from jaxschro.formulas.formula import Adiabatic, Formula, Initial, Level
from jaxschro.formulas.tree import Node, apply, variable
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.results.status import failure
from jaxschro.shapes import Values
from jaxschro.space.fourier.series import Series
from jaxschro.space.probes import Probes
from jaxschro.spectrum.eigenstates import MOST_STATES, UNDETERMINED

_SLOPE_MARGIN = 1.01  # for the terms of second order, and for the peaks between the samples
_PEAK_MARGIN = 10  # of an eigenstate's largest error, over its L² error spread on the least cell
_LINEAR = 1e-6  # of a formula's change with a state: a smaller bend is taken for rounding


class Inexact(NamedTuple):
    """A function that is known only to within an L² error."""

    formula: Formula
    error: Any = 0.0
    doubt: str | None = None  # why even that is not assured
    timed: Formula | None = None  # with `t` still a name, so that its rounding is seen too


class KnownState(NamedTuple):
    """What stands in a formula for an eigenstate, or for the initial value."""

    tree: Node
    error: float  # in L²
    tame: Positions  # the cuts between which it is tame
    doubt: str | None


class WithStates(NamedTuple):
    """A formula that uses states, with what is known of each."""

    given: Formula
    values: Values  # those that are filled in too
    states: dict[Level, KnownState]

    @property
    def formula(self) -> Formula:
        return Formula(self.given.tree(self.values, lambda level: self.states[level].tree))

    @property
    def timed(self) -> Formula | None:
        """The states are met in the same order, whatever else is filled in."""
        if "t" not in self.given.names:
            return None
        levels = iter(_levels_in(self.given, self.values))
        return Formula(self.given.tree({}, lambda _: self.states[next(levels)].tree))

    def inexact(self, probes: Probes, sample: Callable[[Formula], np.ndarray]) -> Inexact:
        """`sample` gives a formula at the probes, perhaps with a last axis of rows."""
        formula, error = self.formula, np.float64(0)
        unmoved, places = sample(formula), tuple(range(probes.weights.ndim))

        def change(level: Level, step: complex) -> np.ndarray:
            moved = self.states[level]._replace(tree=self.states[level].tree + step)
            return sample(self._replace(states=self.states | {level: moved}).formula) - unmoved

        for level, (tree, distance, tame, _) in self.states.items():
            volume, least = np.prod([(np.ptp(c), np.diff(c).min()) for c in by_axis(tame)], axis=0)
            for direction in (1, 1j) if tree.is_complex else (1,):
                step = direction / np.sqrt(volume)
                up, down, further = (change(level, factor * step) for factor in (1, -1, np.e))
                bend = np.maximum(abs(up + down), abs(further - np.e * up)).max(axis=places)
                slope = abs(up).max(axis=places)
                moves = _SLOPE_MARGIN * distance * slope / abs(step)
                # With no slope to carry an L² error over, the largest error must serve.
                if not (is_linear := bend <= _LINEAR * slope).all():
                    peak = direction * _PEAK_MARGIN * distance / np.sqrt(least)
                    changes = np.fmax(abs(change(level, peak)), abs(change(level, -peak)))
                    at_most = np.sqrt(probes.integral(changes**2))
                    moves = np.where(is_linear, moves, at_most)
                error = error + moves
        doubts = filter(None, (state.doubt for state in self.states.values()))
        return Inexact(formula, error, next(doubts, None), self.timed)


def with_states(
    problem: Problem,
    row: Configuration,
    formula: Formula,
    values: Values,
    marked: Callable[[Initial | Adiabatic], KnownState],
) -> WithStates:
    """The eigenstates are those of this row's potential. `values` must decide their levels."""
    levels, states = _levels_in(formula, values), {}
    if any(n < 0 or n % 1 or n >= MOST_STATES for n, *_ in levels):
        raise failure(f"eigenstate(n) takes a whole number from 0 to {MOST_STATES - 1}")
    if not np.isfinite([level.time for level in levels]).all():
        raise failure("eigenstate has a time that is not finite, or is read past a table's end")
    for level in levels:
        if isinstance(level.surface, Initial | Adiabatic):
            states[level] = marked(level.surface)
        else:
            count = 1 + max(int(other.number) for other in levels if other[1:] == level[1:])
            states[level] = _eigenstate(problem.well(level.surface), row, level, count)
    return WithStates(formula, values, states)


def are_first_eigenstates(formula: Formula) -> bool:
    """Whether all of its states follow from the potential at t = 0 alone."""
    states = (step for step in formula.steps if step.operation == "eigenstate")
    return not any(
        len(step.operands) > 2 or isinstance(step.detail, Initial | Adiabatic) for step in states
    )


def _levels_in(formula: Formula, values: Values) -> list[Level]:
    levels = list[Level]()

    def note(level: Level) -> Node:
        levels.append(level)
        return variable("x")

    formula.tree(values, note)
    return levels


def _eigenstate(problem: Problem, row: Configuration, level: Level, count: int) -> KnownState:
    from jaxschro.spectrum.lowest import spectrum_of  # on demand, for a quick start

    spectrum, n = spectrum_of(problem, row, count, level.time), int(level.number)
    if not spectrum.state_bounds[n] < UNDETERMINED:
        raise failure(f"eigenstate({n}) is not determined: {spectrum.doubt(n)}")
    wave, doubt = spectrum.waves[n], spectrum.unseen
    tree = (
        wave.tree
        if isinstance(wave, Series)
        else apply("table", variable("x"), detail=wave.real_pieces)
    )
    return KnownState(tree, spectrum.state_bounds[n], wave.places, doubt)
