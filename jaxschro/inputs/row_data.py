"""A problem's data with one row's values, eigenstates, normalisation and absorbers filled in."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from jaxschro.backend.structs import lazy
from jaxschro.coordinates import COORDINATES, Positions, named, with_last_axis
from jaxschro.formulas.features.survey import Survey, merged, survey
from jaxschro.formulas.formula import Adiabatic, Formula, Initial
from jaxschro.formulas.given import State
from jaxschro.formulas.rounding import UNIT_ROUNDOFF, with_rounding
from jaxschro.formulas.tree import apply, as_node
from jaxschro.inputs.absorber import Layer, layer_strengths
from jaxschro.inputs.adiabatic import AdiabaticStart, components_of
from jaxschro.inputs.gains import SINGLE_GAIN, hidden_gains
from jaxschro.inputs.states import Inexact, KnownState, WithStates, with_states
from jaxschro.problem.checks import round_up
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.layers import SIDES, layer_values
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import SAMPLES_AT_ONCE, Rows
from jaxschro.problem.surfaces import gains
from jaxschro.results.status import failure, require_finite
from jaxschro.shapes import Array, Scalar, Values
from jaxschro.space.grid import Grid, make_grid
from jaxschro.space.probes import integral_on_box, probes_on
from jaxschro.space.quadrature import integral

FINE_POINTS = 24  # on each tame piece of an initial value
_NORM_ACCURACY = 1e-13  # of the initial value's mass, if it is normalised
_FAINT = 1e-3  # of a start's peak: the most that may lie where its adiabatic surface breaks
_SEARCHED_OCTAVES = 4  # A layer's strength is rounded by so many for the search, which rows share.


@dataclass(frozen=True, eq=False)
class RowData:
    """The data of one row, or of a cohort (see `cohorts.py`) with a last axis of rows."""

    problem: Problem
    rows: Rows
    known_surveys: Mapping[Formula, Survey] = field(default_factory=dict)
    known_layers: list[Layer] | None = None

    @classmethod
    def of(cls, problem: Problem, row: Configuration) -> "RowData":
        return cls(problem, Rows.of(row))

    @lazy
    def configuration(self) -> Configuration:
        """The first row, whose settings the others share."""
        return self.rows.first

    @lazy
    def shape(self) -> tuple[int, ...]:
        """`(rows,)` for a cohort. A single row lacks that axis."""
        return (len(self.rows),) if len(self.rows) > 1 else ()

    def widened(self, array: Any) -> Any:
        """An array that the rows share, ready to broadcast against theirs."""
        return np.asarray(array)[..., None] if self.shape else array

    def each(self, array: Any) -> Any:
        """With an entry for each row along its last axis, if it has not yet."""
        if not self.shape:
            return array
        return np.broadcast_to(array, np.broadcast_shapes(np.shape(array), self.shape))

    def part(self, places: np.ndarray, surveys: Mapping[Formula, Survey] = {}) -> "RowData":
        """Some rows of a cohort, with what is known of them so far and with these surveys."""
        layers, chosen = vars(self).get("layers"), places if len(places) > 1 else places[0]
        layers = layers and [Layer(width, strength[chosen]) for width, strength in layers]
        return RowData(
            self.problem, self.rows.take(places), {**self.known_surveys, **surveys}, layers
        )

    @lazy
    def given(self) -> Values:
        """ε or α, and the parameters. Those in which the rows differ are arrays."""
        swept = self.rows.swept(self.rows.values) if self.shape else ()
        return self.configuration.values | {name: self.rows.values[name] for name in swept}

    @property
    def alpha(self) -> Scalar:
        return self.problem.coefficients(self.given)[0]

    @lazy
    def values(self) -> dict[str, Any]:
        """The `given` values, and those of the absorbing layers."""
        values, cuts = dict(self.given), self.configuration.cuts
        for side, wall, layer in zip(SIDES, (cuts[0], cuts[-1]), self.layers, strict=False):
            strength = layer.strength * self.problem.action(values)
            values |= layer_values(side, wall, layer.width, strength)
        return values

    @lazy
    def searched_values(self) -> Values:
        """The `values` with the layers' strengths rounded, so that rows share their searches."""
        values = dict(self.values)
        for name in values.keys() & {f"{side} strength" for side in SIDES}:
            mantissa, exponent = np.frexp(values[name])
            values[name] = np.ldexp(np.sign(mantissa), exponent - exponent % _SEARCHED_OCTAVES)
        return values

    @lazy
    def layers(self) -> list[Layer]:
        if self.known_layers or not (row := self.configuration).absorber:
            return self.known_layers or []

        def initial(x: np.ndarray, places: np.ndarray) -> np.ndarray:
            some = self if places.size == len(self.rows) else self.part(places)
            return some.as_given(x).reshape(x.size, -1)

        ends = np.full(len(self.rows), row.final_time)
        strengths = layer_strengths(
            row,
            self.alpha,
            ends,
            initial=initial,
            g=partial(self.real_g, t=0.0),
            grid=self._fine_grid,
        )
        return list(map(Layer, row.absorber, strengths.reshape(2, *self.shape)))

    def real_g(self, x: np.ndarray, t: np.ndarray | float) -> np.ndarray:
        """The real part of `g`. In a cohort, the last axis of `x` and `t` stands for the rows."""
        samples = self.problem.data["potential"].sample(self.given, x, self.each(t))
        return np.nan_to_num(samples.real) * self.problem.coefficients(self.given)[1]

    @lazy
    def surveys(self) -> dict[str, Survey]:
        return {"initial value": self.survey_of_start} | self.surveys_of_equation

    @property
    def equation_data(self) -> dict[str, Formula]:
        source = {"source": self.problem.data["source"]} if "source" in self.problem.data else {}
        return {"potential": self.problem.total_potential} | source

    @lazy
    def surveys_of_equation(self) -> dict[str, Survey]:
        formulas = self.equation_data.items()
        found = {name: self.survey(datum, self.searched_values) for name, datum in formulas}
        if self.problem.data["potential"].is_complex:
            self.require_no_gain(found["potential"])
        return found

    def survey(self, formula: Formula, values: Values) -> Survey:
        """In a cohort, the first row stands for all."""
        if formula in self.known_surveys:
            return self.known_surveys[formula]
        row = self.configuration
        first = {name: np.ravel(values[name]).item(0) for name in formula.names - COORDINATES}
        return survey(formula, first, row.domain, row.final_time)

    def initial(self, x: Array) -> np.ndarray:
        samples = self.as_given(x)
        return samples * self.scale if self.problem.normalize else samples

    @lazy
    def norm(self) -> float:
        """The initial value's norm, on the search's pieces, since a mesh may miss the wave."""
        return float(self._given_norm * self.scale)

    @lazy
    def initial_error(self) -> Any:
        """The L² error from states and from rounding. Normalising at most doubles it."""
        error = self.carried_error + self.initial_rounding
        if not self.problem.normalize:
            return error
        return 2 * self.scale * error + self.scale * (self.scale * self.given_mass[1])

    @property
    def carried_error(self) -> Any:
        """The L² error from eigenstates and earlier solutions in the start, before normalising."""
        return sum(part.error for part in self._start.values())

    @property
    def doubt(self) -> str | None:
        return next((part.doubt for part in self._start.values() if part.doubt), None)

    def with_eigenstates(self, formula: Formula, t: float = 0.0) -> Inexact:
        """The formula at a time, with how far the errors of the states in it can move it."""
        if isinstance(formula, State):
            lengths = np.ptp(self.configuration.ends, axis=1) / formula.periods
            turns = math.prod(max(1, round_up(length)) for length in lengths.tolist())
            return Inexact(formula, formula.error * turns**0.5, formula.doubt)
        if not formula.details("eigenstate"):
            if "t" not in formula.names:
                return Inexact(formula)
            return Inexact(Formula(formula.tree({"t": t})), timed=formula)
        states = self._with_states(formula, t)
        probes = probes_on(self.survey(states.formula, self.given).tame, 4)
        return states.inexact(probes, lambda moved: self._sample(moved, probes.x))

    def _with_states(self, formula: Formula, t: float) -> WithStates:
        values = {name: value for name, value in self.given.items() if not np.ndim(value)}
        return with_states(
            self.problem, self.configuration, formula, values | {"t": t}, self._marked
        )

    def _marked(self, mark: Initial | Adiabatic) -> KnownState:
        if isinstance(mark, Initial):
            return self._initial_state
        row, function = self.configuration, self.with_eigenstates(mark.function)
        *matrix, shape = (
            Formula(f.tree({**self.given, "t": 0.0})) for f in (*mark.matrix, function.formula)
        )
        tolerance = min(row.adaptive and row.adaptive.tolerance or _FAINT, _FAINT)
        start = AdiabaticStart(tuple(matrix), shape, mark.level, row.domain, row.rings, tolerance)
        state = components_of(start)[mark.surface]
        return state._replace(
            error=state.error + function.error, doubt=state.doubt or function.doubt
        )

    @lazy
    def _initial_state(self) -> KnownState:
        trees = {name: formula.tree(self.given) for name, formula in self.start.items()}
        turn = apply("exp", 1j * (as_node(trees.pop("phase", 0)) / self.problem.action(self.given)))
        (amplitude,), scale, error = trees.values(), self.scale, self.initial_error
        if parts := [
            RowData.of(part, self.configuration) for part in self.problem.normalised_together
        ]:
            mass, missed = np.sum([part.given_mass for part in parts], axis=0)
            scale = mass**-0.5
            error = 2 * scale * sum(part.initial_error for part in parts) + missed / mass
        found = self.survey_of_start
        return KnownState(amplitude * turn * scale, error, found.tame, self.doubt or found.unseen)

    def _sample(self, formula: Formula, x: Positions) -> np.ndarray:
        return formula.sample(self.given, self.widened(x), self.each(0.0))

    @lazy
    def initial_rounding(self) -> Any:
        rounding = start_rounding(self.problem, self.start, self.given, self.survey_of_start)
        return rounding if self.shape else float(rounding[0])

    @property
    def given_start(self) -> dict[str, Formula]:
        """The initial value's formulas, as the user gave them."""
        data = self.problem.data
        return {name: data[name] for name in ("amplitude", "phase", "initial") if name in data}

    @lazy
    def _start(self) -> dict[str, Inexact]:
        return {name: self.with_eigenstates(given) for name, given in self.given_start.items()}

    @lazy
    def start(self) -> dict[str, Formula]:
        """The initial value's formulas at t = 0, with their eigenstates."""
        return {
            name: self._with_states(given, 0.0).formula
            if given.details("eigenstate")
            else self.with_eigenstates(given).formula
            for name, given in self.given_start.items()
        }

    @lazy
    def survey_of_start(self) -> Survey:
        # A fast phase hides nothing, so it is searched without its exponential.
        return merged([self.survey(formula, self.given) for formula in self.start.values()])

    @lazy
    def _fine_grid(self) -> Grid:
        return make_grid(self.survey_of_start.x.cuts, FINE_POINTS)

    def as_given(self, x: Positions) -> np.ndarray:
        return self.each(self.problem.initial_value(np, self.given, self.widened(x), self.start))

    @lazy
    def given_mass(self) -> tuple[Any, Any]:
        """The mass before normalising, and its error. The search leaves a fast wave uncut."""
        is_normalised = self.problem.normalize or self.problem.normalised_together
        accuracy = _NORM_ACCURACY if is_normalised else 1e-3
        amplitude = self.start["initial" if "initial" in self.start else "amplitude"]
        if self.problem.dimensions > 1:
            tame = self.survey_of_start.tame
            return integral_on_box(lambda x: abs(self._sample(amplitude, x)) ** 2, tame, accuracy)

        def density(x: np.ndarray) -> np.ndarray:
            return np.moveaxis(abs(self._sample(amplitude, x)) ** 2, (0, 1), (-2, -1))

        return integral(density, self.survey_of_start.x.cuts, accuracy)

    @property
    def _given_norm(self) -> Any:
        return np.sqrt(self.given_mass[0])

    @lazy
    def scale(self) -> Any:
        if not self.problem.normalize:
            return 1.0
        norms = np.ravel(self._given_norm)
        if not (is_usable := (norms > 0) & (norms < np.inf)).all():
            norm = norms[~is_usable][0]
            raise failure(f"the initial value has the norm {norm:g}, so it cannot be normalised")
        return 1 / self._given_norm

    def require_sound(self) -> None:
        """Raises the failure of data that are not finite, or that no wave can have."""
        grid = make_grid(self.surveys["potential"].x.cuts, 4)
        require_finite("initial value", self.initial(self._fine_grid.x), self._fine_grid.x)
        potential = self.problem.total_potential.sample(self.values, grid.x)
        require_finite("potential", potential, grid.x)

    def require_no_gain(self, found: Survey) -> None:
        x, times = make_grid(found.x.cuts, 6).x.ravel(), make_grid(found.t.cuts, 4).x.ravel()
        times = times if self.problem.time_dependent else times[:1]
        parts = 1 + x.size * times.size * len(self.rows) // SAMPLES_AT_ONCE
        for t in np.array_split(times, min(parts, times.size)):
            places = self.widened(x[:, None]), self.each(self.widened(t))
            values = self.problem.data["potential"].sample(self.given, *places).reshape(x.size, -1)
            if (is_gain := gains(values[None, None]).any(axis=1)).any():
                raise failure(f"{SINGLE_GAIN} at x = {x[is_gain][0]:.6g}")
        if hidden := next(filter(None, hidden_gains(self.problem, self.rows)), None):
            raise failure(hidden)


def start_rounding(
    problem: Problem, start: Mapping[str, Formula], values: Mapping[str, Any], found: Survey
) -> np.ndarray:
    """The L² norm of the initial value's rounding. The `values` may have an axis of rows."""
    probes = probes_on(found.tame, 4)
    given = {**values, **named(with_last_axis(probes.x)), "t": 0.0}
    parts = {name: with_rounding(formula, given) for name, formula in start.items()}
    phase, in_phase = parts.pop("phase", (0.0, 0.0))
    ((amplitude, errors),) = parts.values()
    angle = (in_phase + UNIT_ROUNDOFF * np.abs(phase)) / problem.action(values)
    at_probes = np.zeros_like(probes.weights)[..., None] + errors + abs(amplitude) * angle
    return np.sqrt(probes.integral(at_probes**2))
