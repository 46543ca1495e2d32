"""One row's result, as users see it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from warnings import warn

import numpy as np
from numpy.typing import ArrayLike

from jaxschro.columns import NUMBERS, Row
from jaxschro.errors import InputError, suggestion
from jaxschro.formulas.given import State
from jaxschro.results.answers import Answer, Observed
from jaxschro.results.outcome import Outcome
from jaxschro.results.status import Status
from jaxschro.space.ends import onto_domain
from jaxschro.space.wave import Wave

_SAME_TIME = 1e-9  # of the run: a time that was typed with ten digits still finds its wave
_SUMMARY = (
    ("absorber_leak", "bound", "dominant", "total", "error", "error_uncertainty", "mass_drift"),
    ("mean_unknowns", "mesh_changes"),
)


@dataclass(repr=False, eq=False)
class Solution:
    """The result of one run: the wave at its saved times, its error bound, and its table row.

    `solution["bound"]` gives any column of the row, and None for what was not computed. If
    `assured` is true, the L² error of `u` is at most `bound` at every time.

    Attributes:
        status: "ok", or why the run stopped or failed.
        numbers: The columns that the solver filled, by name.
        warnings: Texts of the form "code: explanation".
        hint: A setting that would make the run cheaper, or None.
        history: Arrays over time: `t`, `time_step`, `unknowns`, and the estimates so far.
        meshes: For an adaptive run, pairs of a time and the nodes used from then on.
        uniform: The `Solution` that `compare_uniform` asks for, or None.
        observables: `t`, and each observable and overlap beside its bar, over `times`.

    Example:
        >>> import jaxschro
        >>> box = jaxschro.Problem((0, 1), 0.1, eps=1, initial="sin(pi * x)", boundary="walls")
        >>> solution = jaxschro.solve(box, tolerance=1e-6)
        >>> solution.assured, round(solution.mass(0, 0.5), 5)
        (True, 0.25)
    """

    status: str
    numbers: dict[str, Any]
    warnings: list[str]
    hint: str | None
    history: dict[str, np.ndarray]
    meshes: list[tuple[float, np.ndarray]]
    uniform: "Solution | None"
    observables: dict[str, np.ndarray]
    # These three serve tables and figures, and may change between releases.
    outcome: Outcome
    answers: Sequence[Answer]
    row: Row

    @property
    def bound(self) -> float | None:
        """No smaller than the largest L² error over time, if `assured`."""
        return self.numbers.get("bound")

    @property
    def total(self) -> float | None:
        """The paper's total estimator, whose constants are unknown."""
        return self.numbers.get("total")

    @property
    def error(self) -> float | None:
        """The largest L² error, if `exact` or `reference` was given."""
        return self.numbers.get("error")

    @property
    def assured(self) -> bool:
        """Whether the run finished with a bound that nothing calls into doubt."""
        return self.outcome.assured

    @property
    def times(self) -> tuple[float, ...]:
        """Those at which the solution was saved: the start, the requested ones and the end."""
        return self.outcome.times

    def u(self, x: ArrayLike, t: float | None = None) -> np.ndarray:
        """The complex solution at the places `x` and at one of `times`, by default the last.

        For coupled surfaces it has a first axis with an entry for each.
        """
        return _surfaces_first(self.wave(t), self._places(x))

    def density(self, x: ArrayLike, t: float | None = None) -> np.ndarray:
        """`|u|²`, with the arguments of `u`."""
        return abs(self.u(x, t)) ** 2

    def current(self, x: ArrayLike, t: float | None = None) -> np.ndarray:
        """The flux `2α Im(ū u_x)` of the continuity equation, with the arguments of `u`."""
        wave, x = self.wave(t), self._places(x)
        return flux(self.numbers["alpha"], _surfaces_first(wave, x), _surfaces_first(wave, x, 1))

    def mass(self, left: float = -np.inf, right: float = np.inf, t: float | None = None) -> float:
        """The integral of the density, on all surfaces, from `left` to `right` or around a ring."""
        if not left <= right:
            raise InputError(f"mass: left ({left}) must not exceed right ({right}).")
        wave = self.wave(t)
        return sum(wave.mass(*arc) for arc in self.outcome.arcs(left, right))

    def nodes(self, t: float | None = None) -> np.ndarray:
        """The mesh at one of `times`, by default the last."""
        return self.wave(t).places

    def __getitem__(self, column: str) -> Any:
        row = {"status": self.status, "assured": self.assured} | self.numbers | self.row
        if column in row or column in NUMBERS:
            return row.get(column)
        raise KeyError(f"no column '{column}'. {suggestion(column, [*NUMBERS, *row])}")

    def __repr__(self) -> str:
        def listing(names: Sequence[str]) -> str:
            return ", ".join(
                f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
                for name in names
                if (value := self.numbers.get(name)) is not None
            )

        form = "eps" if "eps" in self.numbers else "alpha"
        steps = "order", "frame", "cells", "steps"
        method = listing(
            [form, "degree", *(["modes", "cells"] if "modes" in self.numbers else steps)]
        )
        lines = [
            f"Solution ({self.status}): {method}",
            *map(listing, _SUMMARY),
            *(f"warning {warning}" for warning in self.warnings),
            self.hint and f"hint: {self.hint}",
        ]
        answers = "".join(f"{answer.name} = {answer.text}\n" for answer in self.answers)
        return answers + "\n  ".join(filter(None, lines))

    def as_state(self) -> State:
        """Its last wave with its bound, as the initial value of another problem."""
        if (wave := self.wave()).coefficients.ndim > 1:
            raise InputError("a solution on coupled surfaces is no single wave.")
        return self._state(wave)

    def as_states(self) -> list[State]:
        """Likewise for each of coupled surfaces. For a single one the list is empty."""
        if not getattr(self.outcome.waves, "surfaces", 0):
            return []
        wave = self.wave()
        return [self._state(replace(wave, coefficients=own)) for own in wave.coefficients.T]

    def _state(self, wave: Wave) -> State:
        doubt = None if self.assured else "it is a solution that is not assured"
        state, row = wave.as_state(self.bound or 0.0, doubt), self.outcome.configuration
        return state.around_ring(row.cuts[0], row.cuts[-1]) if row.periodic else state

    def wave(self, t: float | None = None) -> Wave:
        """The spline that was saved at one of `times`."""
        if not (times := self.times):
            raise InputError(f"this run has no solution; its status is: {self.status}")
        if t is None and self.outcome.status == Status.STOPPED:
            warn(
                f"this is not the final state: the run {self.status}. Pass t=times[-1] if you mean "
                "it.",
                RuntimeWarning,
                stacklevel=3,
            )
        if t is None or t in self.outcome.waves:
            return self.outcome.waves[times[-1] if t is None else t]
        nearest = min(times, key=lambda saved: abs(saved - t))
        if not abs(nearest - t) <= _SAME_TIME * self.outcome.configuration.final_time:
            raise InputError(
                f"the solution was not saved at t = {t:g}; the nearest saved time is {nearest:g}. "
                "Ask for it with times=[...]."
            )
        return self.outcome.waves[nearest]

    def _places(self, x: ArrayLike) -> ArrayLike:
        """A moving window does not know that it lies on a ring."""
        row = self.outcome.configuration
        return onto_domain(np.asarray(x, float), np.array(row.cuts), True) if row.periodic else x


def _surfaces_first(wave: Wave, x: ArrayLike, derivative: int = 0) -> np.ndarray:
    values = wave(x, derivative)
    return np.moveaxis(values, -1, 0) if wave.coefficients.ndim > 1 else values


def flux(alpha: float | np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    return 2 * alpha * (values.conj() * slopes).imag


def solution_of(
    outcome: Outcome, observed: Observed, answers: Sequence[Answer], row: Row
) -> Solution:
    """The one place where a `Solution` is built."""
    return Solution(
        outcome.status_text,
        dict(outcome.numbers),
        [str(warning) for warning in dict.fromkeys([*outcome.warnings, *observed.warnings])],
        outcome.hint,
        dict(outcome.history),
        list(outcome.meshes),
        solution_of(outcome.uniform, Observed(), (), {}) if outcome.uniform else None,
        dict(observed.series),
        outcome,
        answers,
        row,
    )
