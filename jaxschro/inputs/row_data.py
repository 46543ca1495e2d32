"""A problem's data with one row's values, eigenstates, normalisation and absorbers filled in."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxschro.backend.structs import lazy
from jaxschro.formulas.features.survey import Survey, merged, survey
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.given import State
from jaxschro.formulas.rounding import UNIT_ROUNDOFF, with_rounding
from jaxschro.formulas.tree import Node, apply, variable
from jaxschro.inputs.absorber import Layer, layer_strengths
from jaxschro.problem.checks import round_up
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.layers import SIDES, layer_values
from jaxschro.problem.problem import Problem
from jaxschro.results.status import failure, require_finite
from jaxschro.shapes import Array
from jaxschro.space.grid import Grid, make_grid
from jaxschro.space.quadrature import integral
from jaxschro.spectrum.eigenstates import MOST_STATES, UNDETERMINED

_FINE_POINTS = 24
_NORM_ACCURACY = 1e-13  # of the initial value's mass, if it is normalised
_SLOPE_MARGIN = 1.01  # for the terms of second order, and for the peaks between the samples
_PEAK_MARGIN = 10  # of an eigenstate's largest error, over its L² error spread on the least cell


class Inexact(NamedTuple):
    """A function that is known only to within an L² error."""

    formula: Formula
    error: float = 0.0
    doubt: str | None = None  # why even that is not assured


@dataclass(frozen=True, eq=False)
class RowData:
    problem: Problem
    configuration: Configuration

    @lazy
    def values(self) -> dict[str, float]:
        values, walls = (
            dict(self.configuration.values),
            (self.configuration.cuts[0], self.configuration.cuts[-1]),
        )
        for side, wall, layer in zip(SIDES, walls, self.layers, strict=False):
            values |= layer_values(
                side, wall, layer.width, layer.strength * float(self.problem.action(values))
            )
        return values

    @lazy
    def layers(self) -> list[Layer]:
        if not (row := self.configuration).absorber:
            return []
        strengths = layer_strengths(
            row,
            float(self.problem.coefficients(row.values)[0]),
            np.array([row.final_time]),
            lambda x: self.initial(x)[..., None],
            lambda x: self.real_g(x, 0.0),
            self._fine_grid,
        )
        return list(map(Layer, row.absorber, strengths[:, 0].tolist()))

    def real_g(self, x: np.ndarray, t: np.ndarray | float) -> np.ndarray:
        """The real part of the potential, in the units of `g`."""
        values = self.configuration.values
        samples = self.problem.data["potential"].sample(values, x, t)
        return np.nan_to_num(samples.real) * self.problem.coefficients(values)[1]

    @lazy
    def surveys(self) -> dict[str, Survey]:
        return {"initial value": self.survey_of_start} | self.surveys_of_equation

    @lazy
    def surveys_of_equation(self) -> dict[str, Survey]:
        formulas = {
            "potential": self.problem.total_potential,
            "source": self.problem.data.get("source"),
        }
        found = {name: self.survey(datum, self.values) for name, datum in formulas.items() if datum}
        if self.problem.data["potential"].is_complex:
            self.require_no_gain(found["potential"])
        return found

    def survey(self, formula: Formula, values: dict[str, float]) -> Survey:
        row = self.configuration
        return survey(formula, values, (row.cuts[0], row.cuts[-1]), row.final_time)

    def initial(self, x: Array) -> np.ndarray:
        return self.as_given(x) * self.scale

    @lazy
    def norm(self) -> float:
        """From the search, since a mesh may miss the wave."""
        return self._given_norm * self.scale

    @lazy
    def initial_error(self) -> float:
        """Of eigenstates, earlier solutions and rounding. Normalising at most doubles it."""
        error = self.carried_error + self.initial_rounding
        if not self.problem.normalize:
            return error
        return 2 * self.scale * error + self.scale * (self.scale * self._given_mass[1])

    @property
    def carried_error(self) -> float:
        """Of the eigenstates and earlier solutions in the initial value, before normalising."""
        return sum(part.error for part in self._start.values())

    @property
    def doubt(self) -> str | None:
        return next((part.doubt for part in self._start.values() if part.doubt), None)

    def meaning_of(self, formula: Formula) -> Hashable:
        """Rows for which this is equal make the same function of `x` and `t` of the formula."""
        row = self.configuration
        used = tuple(row.values[name] for name in sorted(formula.names - {"x", "t"}))
        return used, row.cuts, self._well if formula.details("eigenstate") else None

    @lazy
    def _well(self) -> Hashable:
        """What decides the eigenstates."""
        from jaxschro.spectrum.lowest import first_potential  # on demand, for a quick start

        alpha = self.problem.coefficients(self.configuration.values)[0]
        return first_potential(self.problem, self.configuration), float(alpha)

    def with_eigenstates(self, formula: Formula, t: float = 0.0) -> Inexact:
        """The formula at a time, with how far the errors of the states in it can move it."""
        if isinstance(formula, State):
            turns = max(1, round_up(float(np.ptp(self.configuration.cuts)) / formula.period))
            return Inexact(formula, formula.error * turns**0.5, formula.doubt)
        if not formula.details("eigenstate"):
            return Inexact(Formula(formula.tree({"t": t})) if "t" in formula.names else formula)
        given, numbers = self.configuration.values | {"t": t}, set[float]()
        formula.tree(given, lambda n: numbers.add(n) or variable("x"))  # type: ignore[func-returns-value]
        if any(n < 0 or n % 1 or n >= MOST_STATES for n in numbers):
            raise failure(f"eigenstate(n) takes a whole number from 0 to {MOST_STATES - 1}")
        from jaxschro.spectrum.lowest import spectrum_of  # on demand, for a quick start

        spectrum = spectrum_of(self.problem, self.configuration, int(max(numbers)) + 1)
        tables = {
            n: apply("table", variable("x"), detail=spectrum.waves[int(n)].as_pieces()[0])
            for n in numbers
        }
        filled, error = Formula(formula.tree(given, tables.__getitem__)), 0.0
        grid = make_grid(self.survey(filled, {}).x.cuts, 4)

        def change(n: float, step: float) -> np.ndarray:
            moved: dict[float, Node] = tables | {n: tables[n] + step}
            values = Formula(formula.tree(given, moved.__getitem__)).sample({}, grid.x)
            return values - filled.sample({}, grid.x)

        for n in numbers:
            if not (own := spectrum.state_bounds[int(n)]) < UNDETERMINED:
                raise failure(f"eigenstate({n:g}) is not determined: {spectrum.doubt(int(n))}")
            nodes = spectrum.waves[int(n)].places
            step = 1 / np.sqrt(np.ptp(nodes))
            up, down, further = change(n, step), change(n, -step), change(n, np.e * step)
            if np.max([abs(up + down), abs(further - np.e * up)]) <= 1e-6 * abs(up).max():
                error += _SLOPE_MARGIN * own * float(abs(up).max() / step)
            else:  # with no slope to carry an L² error over, the largest error must serve
                peak = _PEAK_MARGIN * own / np.sqrt(np.diff(nodes).min())
                changes = np.fmax(abs(change(n, peak)), abs(change(n, -peak)))
                error += float(np.sqrt(np.sum(grid.weights * changes**2)))
        doubts = (notice.explanation.rstrip(".") for notice in spectrum.notices)
        return Inexact(filled, error, next(doubts, None))

    @lazy
    def initial_rounding(self) -> float:
        grid, values = make_grid(self.survey_of_start.x.cuts, 4), self.configuration.values
        return float(start_rounding(self.problem, self.start, values, grid)[0])

    @property
    def given_start(self) -> dict[str, Formula]:
        """The initial value's formulas, as the user gave them."""
        data = self.problem.data
        return {name: data[name] for name in ("amplitude", "phase", "initial") if name in data}

    @lazy
    def _start(self) -> dict[str, Inexact]:
        return {name: self.with_eigenstates(given) for name, given in self.given_start.items()}

    @property
    def start(self) -> dict[str, Formula]:
        """The initial value's formulas, with their eigenstates."""
        return {name: part.formula for name, part in self._start.items()}

    @lazy
    def survey_of_start(self) -> Survey:
        # A fast phase hides nothing, so it is searched without its exponential.
        return merged(
            [self.survey(formula, self.configuration.values) for formula in self.start.values()]
        )

    @lazy
    def _fine_grid(self) -> Grid:
        return make_grid(self.survey_of_start.x.cuts, _FINE_POINTS)

    def as_given(self, x: Array) -> np.ndarray:
        return np.asarray(self.problem.initial_value(np, self.configuration.values, x, self.start))

    @lazy
    def _given_mass(self) -> tuple[float, float]:
        """With its error. The search leaves the periods of a fast wave uncut."""
        accuracy = _NORM_ACCURACY if self.problem.normalize else 1e-3
        amplitude = self.start["initial" if "initial" in self.start else "amplitude"]

        def density(x: np.ndarray) -> np.ndarray:
            return abs(amplitude.sample(self.configuration.values, x)) ** 2

        return integral(density, self.survey_of_start.x.cuts, accuracy)

    @property
    def _given_norm(self) -> float:
        return float(np.sqrt(self._given_mass[0]))

    @lazy
    def scale(self) -> float:
        if not self.problem.normalize:
            return 1.0
        if not 0 < self._given_norm < np.inf:
            raise failure(
                f"the initial value has the norm {self._given_norm:g}, so it cannot be normalised"
            )
        return 1 / self._given_norm

    def require_sound(self) -> None:
        """Raises the failure of data that are not finite, or that no wave can have."""
        grid = make_grid(self.surveys["potential"].x.cuts, 4)
        require_finite("initial value", self.initial(self._fine_grid.x), self._fine_grid.x)
        require_finite(
            "potential", self.problem.total_potential.sample(self.values, grid.x), grid.x
        )

    def require_no_gain(self, found: Survey) -> None:
        x, times = make_grid(found.x.cuts, 6).x.ravel(), make_grid(found.t.cuts, 4).x.ravel()
        for t in (
            np.array_split(times, 1 + x.size * times.size // 10**6)
            if self.problem.time_dependent
            else [times[:1]]
        ):
            values = self.problem.data["potential"].sample(self.values, x[:, None], t)
            if (gains := (values.imag > 1e-14 * abs(values)).any(axis=1)).any():
                raise failure(
                    f"the potential has a positive imaginary part at x = {x[gains][0]:.6g}"
                )


def start_rounding(
    problem: Problem, start: Mapping[str, Formula], values: Mapping[str, Any], grid: Grid
) -> np.ndarray:
    """The L² norm of the initial value's rounding. The `values` may have an axis of rows."""
    x = np.ravel(grid.x)[:, None]
    found = {
        name: with_rounding(formula, {**values, "x": x, "t": 0.0})
        for name, formula in start.items()
    }
    phase, in_phase = found.pop("phase", (0.0, 0.0))
    ((amplitude, errors),) = found.values()
    angle = (in_phase + UNIT_ROUNDOFF * np.abs(phase)) / problem.action(values)
    return np.sqrt(np.ravel(grid.weights) @ (0 * x + errors + abs(amplitude) * angle) ** 2)
