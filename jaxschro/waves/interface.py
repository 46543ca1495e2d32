"""The saved waves of a block, as analysis, storage and fields see them.

A new kind of wave implements `Waves`. Results have the axes `(rows, saved times)`. A place, a box
or a gradient has an entry for each axis of space. `bounds` are the rows' own, or NaN.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from jaxschro.coordinates import Positions, named
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import with_rounding
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Places, Rows
from jaxschro.space.wave import Wave

EVERY = slice(None)
Box = Sequence[tuple[float, float]]


class Weight(NamedTuple):
    """A formula as a function of space."""

    formula: Formula
    values: Mapping[str, float]  # of its other names, `t` among them
    tame: Positions  # the cuts that its search made
    error: float = 0.0  # in L², if it is a state
    narrowest: Any = np.inf  # along each axis, the width of its narrowest feature

    def at(self, x: Positions) -> np.ndarray:
        return self.formula.sample(self.values, x, self.values["t"])

    def rounding_at(self, x: Positions) -> np.ndarray:
        return with_rounding(self.formula, {**self.values, **named(x)})[1]


class MomentumMasses(NamedTuple):
    """The masses in regions of momentum. Each field has a last axis of rows."""

    values: np.ndarray  # in each region
    missed: np.ndarray  # the most by which the values differ from those of the wave as it was cut
    cut_off: np.ndarray  # the squared norm of the faint ends that were left out


class Populations(NamedTuple):
    values: np.ndarray  # along a first axis: of the surfaces, and then of the adiabatic levels
    bars: np.ndarray
    potential_energy: np.ndarray  # with the couplings; it has no bar


@dataclass(frozen=True, eq=False)
class Waves(ABC):
    """Its rows share their domain. Integrals take one surface at a time, unless they say so."""

    times: np.ndarray  # They ascend along each row.

    @property
    @abstractmethod
    def surfaces(self) -> int:
        """Zero unless the surfaces are coupled."""

    @abstractmethod
    def part(self, rows: Places = EVERY, times: Places = EVERY) -> Self: ...

    @abstractmethod
    def on_surface(self, surface: int) -> Self: ...

    @abstractmethod
    def wave(self, row: int, time: int) -> Wave:
        """On coupled surfaces, it has a column for each. With several axes it is a `Series`."""

    @abstractmethod
    def sampled(self, places: Sequence[np.ndarray]) -> tuple[np.ndarray, Sequence[np.ndarray]]:
        """The values and the gradient, on the mesh of these places along each axis."""

    @abstractmethod
    def expectations(self, weight: Weight, bounds: np.ndarray) -> Sequence[np.ndarray]:
        """`∫ weight |u|²`, and its error bars."""

    @abstractmethod
    def overlaps(self, state: Weight, bounds: np.ndarray) -> Sequence[np.ndarray]:
        """`∫ conj(state) u`, and its error bars."""

    @abstractmethod
    def potential_energies(self, potential: Weight) -> np.ndarray:
        """`∫ Re potential |u|²`, with no bar."""

    def potential_energies_at_once(self, potential: Formula, rows: Rows) -> np.ndarray | None:
        """Likewise with each row's own values, if these waves need no search of the potential."""
        return None

    @abstractmethod
    def moments(self) -> np.ndarray:
        """Along a first axis: the mass, and it times the mean of each axis's κ, and of each κ²."""

    @abstractmethod
    def masses(self, box: Box, bounds: np.ndarray) -> np.ndarray:
        """The masses in a box, so accurate that the bounds and `rounding_of_masses` give bars."""

    @property
    def rounding_of_masses(self) -> np.ndarray:
        return np.zeros(self.times.shape)

    @abstractmethod
    def momentum_masses(
        self, ends: np.ndarray, bounds: np.ndarray, circumference: float | None
    ) -> MomentumMasses:
        """The masses at the last time, between wavenumbers given as `(axes, 2, regions, rows)`."""

    @abstractmethod
    def populations(self, problem: Problem, rows: Rows, bounds: np.ndarray) -> Populations:
        """The diabatic and adiabatic populations. They take all coupled surfaces together."""

    def outline(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Places, and about the most mass that any wave has near each.

        None unless the rows gain from taking a formula term by term, as modes do.
        """
        return None

    @abstractmethod
    def as_data(self, keep: Callable[[Any], str]) -> dict[str, Any]:
        """Plain data and arrays, with their `kind`. `keep` stores modes and returns their name."""

    @classmethod
    @abstractmethod
    def from_data(cls, data: Mapping[str, Any], fetch: Callable[[str], Any]) -> Self:
        """The reverse. `fetch` returns the modes that have a name."""


@dataclass(frozen=True, eq=False)
class RowWaves(Mapping[float, Wave]):
    """The waves of a single row, by their times. Each is made only when it is asked for."""

    waves: Waves

    @cached_property
    def _times(self) -> list[float]:
        return self.waves.times[0].tolist()

    def __getitem__(self, t: float) -> Wave:
        if t not in self:
            raise KeyError(t)
        return self.waves.wave(0, bisect_left(self._times, t))

    def __contains__(self, t: Any) -> bool:
        column = bisect_left(self._times, t)
        return column < len(self._times) and self._times[column] == t

    def __iter__(self) -> Iterator[float]:
        return iter(self._times)

    def __len__(self) -> int:
        return len(self._times)
