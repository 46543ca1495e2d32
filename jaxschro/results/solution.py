"""The outcome of one configuration."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple
from warnings import warn

import numpy as np
from numpy.typing import ArrayLike

from jaxschro.errors import InputError, suggestion
from jaxschro.formulas.given import State
from jaxschro.problem.configuration import Configuration
from jaxschro.results.status import Ending, Status, WindowTooSmall
from jaxschro.space.ends import arcs, onto_domain
from jaxschro.space.wave import Frame, Wave
from jaxschro.storage.archive import FORMAT_VERSION

UNRESOLVED, UNSEEN = "unresolved", "unseen"  # the warnings that withdraw the assurance


class Answer(NamedTuple):
    name: str
    value: float
    bar: float  # NaN if there is none

    @property
    def text(self) -> str:
        """To the digits that its bar leaves."""
        if not self.bar > 0:
            return f"{self.value:.6g}" + " (no bound)" * (self.bar != 0)
        digits = np.clip(
            np.floor(np.log10(abs(self.value) or self.bar)) - np.floor(np.log10(self.bar)) + 2,
            2,
            15,
        )
        return f"{self.value:.{digits:.0f}g} +/- {self.bar:.1e}"


@dataclass(repr=False, eq=False)
class Solution:
    """`solution["S0"]` gives any column of the table, and None for what was not computed."""

    _configuration: Configuration
    status: str
    numbers: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    hint: str | None = None
    history: dict[str, np.ndarray] = field(default_factory=dict)
    meshes: list[tuple[float, np.ndarray]] = field(default_factory=list)  # from each time on
    uniform: "Solution | None" = None  # the run that `compare_uniform` asks for
    _waves: dict[float, Wave] = field(default_factory=dict)
    _status: Status = Status.OK
    _solver: str | None = None  # format 1 did not store it
    _format: int = FORMAT_VERSION  # of the release that computed it
    _row: dict[str, Any] = field(default_factory=dict)  # of the table
    observables: dict[str, np.ndarray] = field(default_factory=dict)  # and overlaps, over `times`
    _answers: list[Answer] = field(default_factory=list)
    _left_window: bool = False

    @property
    def bound(self) -> float | None:
        """No smaller than the largest L² error over time, if `assured`."""
        return self.numbers.get("bound")

    @property
    def total(self) -> float | None:
        """The paper's total estimator."""
        return self.numbers.get("total")

    @property
    def error(self) -> float | None:
        return self.numbers.get("error")

    @property
    def assured(self) -> bool:
        is_seen = not any(warning.startswith((UNRESOLVED, UNSEEN)) for warning in self.warnings)
        return self._status == Status.OK and self.bound is not None and is_seen

    @property
    def times(self) -> tuple[float, ...]:
        """Those at which the solution was saved: the start, the requested ones and the end."""
        return tuple(sorted(self._waves))

    def u(self, x: ArrayLike, t: float | None = None) -> np.ndarray:
        """The complex solution at one of `times`, by default the last."""
        return self._wave(t)(self._places(x))

    def density(self, x: ArrayLike, t: float | None = None) -> np.ndarray:
        return abs(self.u(x, t)) ** 2

    def current(self, x: ArrayLike, t: float | None = None) -> np.ndarray:
        """The flux `2α Im(ū u_x)` of the continuity equation."""
        wave, x = self._wave(t), self._places(x)
        return 2 * self["alpha"] * (wave(x).conj() * wave(x, 1)).imag

    def mass(self, left: float = -np.inf, right: float = np.inf, t: float | None = None) -> float:
        if not left <= right:
            raise InputError(f"mass: left ({left}) must not exceed right ({right}).")
        wave, cuts = self._wave(t), self._configuration.cuts
        parts = arcs(left, right, cuts[0], cuts[-1], self._configuration.periodic)
        return sum(wave.mass(*part) for part in parts)

    def nodes(self, t: float | None = None) -> np.ndarray:
        return self._wave(t).places

    def __getitem__(self, column: str) -> Any:
        row = {"status": self.status, "assured": self.assured} | self.numbers | self._row
        if column in row or column in NUMBERS:
            return row.get(column)
        raise KeyError(f"no column '{column}'. {suggestion(column, [*NUMBERS, *row])}")

    def __repr__(self) -> str:
        def listing(*names: str) -> str:
            present = [(name, self.numbers[name]) for name in names if name in self.numbers]
            return ", ".join(
                f"{n} = {v:.4g}" if isinstance(v, float) else f"{n} = {v}" for n, v in present
            )

        form = "eps" if "eps" in self.numbers else "alpha"
        lines = [
            f"Solution ({self.status}): "
            f"{listing(form, 'degree', 'order', 'frame', 'cells', 'steps')}",
            listing(
                "absorber_leak",
                "bound",
                "dominant",
                "total",
                "error",
                "error_uncertainty",
                "mass_drift",
            ),
            listing("mean_unknowns", "mesh_changes"),
            *(f"warning {warning}" for warning in self.warnings),
            self.hint and f"hint: {self.hint}",
        ]
        answers = "".join(f"{it.name} = {it.text}\n" for it in self._answers)
        return answers + "\n  ".join(filter(None, lines))

    def _places(self, x: ArrayLike) -> ArrayLike:
        """A moving window does not know that it lies on a ring."""
        if not self._configuration.periodic:
            return x
        return onto_domain(np.asarray(x, float), np.array(self._configuration.cuts), True)

    def _as_state(self) -> State:
        """Its last wave, as the initial value of another problem."""
        doubt = None if self.assured else "it is a solution that is not assured"
        state, cuts = self._wave(None).as_state(self.bound or 0.0, doubt), self._configuration.cuts
        return state.around_ring(cuts[0], cuts[-1]) if self._configuration.periodic else state

    def _wave(self, t: float | None) -> Wave:
        if not self._waves:
            raise InputError(f"this run has no solution; its status is: {self.status}")
        times = self.times
        if t is None and self._status == Status.STOPPED:
            warn(
                f"this is not the final state: the run {self.status}. Pass t=times[-1] if you mean "
                "it.",
                RuntimeWarning,
                stacklevel=3,
            )
        nearest = times[-1] if t is None else min(times, key=lambda saved: abs(saved - t))
        if t is not None and not abs(nearest - t) <= 1e-9 * self._configuration.final_time:
            raise InputError(
                f"the solution was not saved at t = {t:g}; the nearest saved time is {nearest:g}. "
                "Ask for it with times=[...]."
            )
        return self._waves[nearest]


COMPARED = ("total", "global_total", "bound", "error", "density_error")
ADAPTIVE_NUMBERS = (
    *("mean_unknowns", "total_dofs", "mesh_changes", "time_reached"),
    *("global_time", "global_space", "global_total"),
)
ABSORBER_NUMBERS = ("absorbed_left", "absorbed_right", "unabsorbed", "absorber_leak")
NUMBERS = (
    *("eps", "alpha", "degree", "order", "frame", "cells", "steps", "energy_shift"),
    *("S0", "S1", "S2", "S3", "T0", "T1", "C", "D", "total"),
    *(
        "bound",
        "bound_space",
        "bound_time",
        "dominant",
        "error",
        "error_uncertainty",
        "density_error",
    ),
    *("effectivity_total", "effectivity_bound", "mass_drift", "energy_drift"),
    *ABSORBER_NUMBERS,
    *ADAPTIVE_NUMBERS,
    *(f"uniform_{name}" for name in COMPARED),
)


def without_result(configuration: Configuration, ending: Ending) -> Solution:
    values = configuration.values
    form = (
        {"eps": values["eps"], "alpha": values["eps"] / 2}
        if "eps" in values
        else {"alpha": values["alpha"]}
    )
    sizes = {name: getattr(configuration, name) for name in ("degree", "cells", "steps")}
    return Solution(
        configuration,
        str(ending),
        form | sizes,
        _status=ending.outcome,
        _left_window=isinstance(ending, WindowTooSmall),
        _solver="host",
    )


def solution_data(solution: Solution) -> dict[str, Any]:
    """The stored form; `docs/outputs.md` describes it."""
    return {
        "configuration": solution._configuration.as_data(),
        **{name: getattr(solution, name) for name in _PLAIN},
        "meshes": solution.meshes,
        "solver": solution._solver,
        "uniform": solution.uniform and solution_data(solution.uniform),
        "waves": [
            (t, wave.nodes, wave.coefficients, *wave.frame) for t, wave in solution._waves.items()
        ],
    }


def solution_from(data: dict[str, Any], version: int) -> Solution:
    configuration = Configuration.from_data(data["configuration"])

    def is_ring(nodes: np.ndarray) -> bool:
        """A moving window is shorter than the domain, and has ends of its own."""
        return configuration.periodic and bool(np.ptp(nodes) == np.ptp(configuration.cuts))

    return Solution(
        configuration,
        **{name: data[name] for name in _PLAIN},
        meshes=[(t, nodes) for t, nodes in data["meshes"]],
        uniform=data["uniform"] and solution_from(data["uniform"], version),
        _waves={
            t: Wave(nodes, coefficients, is_ring(nodes), Frame(*frame))
            for t, nodes, coefficients, *frame in data["waves"]
        },
        _status=Status.of_stored(data["status"]),
        _solver=data.get("solver"),
        _format=version,
    )


_PLAIN = ("status", "numbers", "warnings", "hint", "history")
