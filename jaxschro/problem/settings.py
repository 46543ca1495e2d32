"""From the settings that users give to a checked `Configuration` for each row."""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxschro.errors import InputError
from jaxschro.formulas.syntax import names_in
from jaxschro.problem import checks
from jaxschro.problem.axes import Axis, shape_of, swept_columns, values_of
from jaxschro.problem.box import Span, for_each_axis
from jaxschro.problem.checks import about
from jaxschro.problem.configuration import (
    ADAPTIVE_KEYS,
    BASES,
    ESTIMATES,
    FIRST_CELLS,
    FIRST_POINTS,
    FIRST_STEPS,
    FRAMES,
    LEAST_MODAL_DEGREE,
    MAX_CELLS,
    MAX_DEGREE,
    MAX_POINTS,
    MAX_STEPS,
    MAX_TIMES,
    METHOD_KEYS,
    ORDERS,
    RIVAL_OF,
    UNIFORM_DEGREE,
    USUAL_MOST_POINTS,
    Adaptive,
    Configuration,
    default_frame,
    default_order,
)
from jaxschro.problem.problem import Problem
from jaxschro.problem.reading import PAPER_TOLERANCES, RESOLUTIONS, TOLERANCES
from jaxschro.problem.rows import Rows, numbered


def configure(
    problem: Problem, settings: Mapping[str, Any], swept: Mapping[str, Any] | None = None
) -> Configuration:
    """`settings` holds the keys of `method` and `adaptive`, and `times`; `swept` overrides."""
    return _Resolver(problem, settings, swept or {}).configuration()


def configure_rows(problem: Problem, settings: Mapping[str, Any], axes: list[Axis]) -> Rows:
    """The rows of a sweep, each as `configure` would make it. They have no keys yet.

    A swept number that nothing is worked out from is only copied. All else is checked once for each
    distinct case.
    """
    definitions, swept = problem.definitions, swept_columns(axes)
    used = {"final_time"} | names_in(
        [*problem.places, [settings.get(key) for key in (*METHOD_KEYS, *ADAPTIVE_KEYS, "times")]]
    )
    deciding = used | names_in([definitions.given, *axes]) | {"hbar", "particle_mass"}
    copied = {
        name: column.astype(float)
        for name, column in swept.items()
        if name in problem.values.keys() - deciding and str not in set(map(type, column))
    }
    for name, column in copied.items():
        definitions.resolve({name: column.min()})  # It refuses an ε that is not positive.
    others = {name: column for name, column in swept.items() if name not in copied}
    labels = numbered(zip(np.zeros(math.prod(shape_of(axes))), *others.values(), strict=True))
    kind_of: dict[tuple, int] = {}
    distinct: list[Configuration] = []
    kinds, resolved = [], []
    for first in np.unique(labels, return_index=True)[1]:
        given = {name: column[first] for name, column in swept.items()}
        values = _values_of(problem, given)
        changed = [value for name, value in given.items() if name not in values]
        names = sorted((used | names_in(changed)) & values.keys())
        if (key := (repr(changed), *(values[name] for name in names))) not in kind_of:
            kind_of[key] = len(distinct)
            distinct.append(configure(problem, settings, given))
        kinds.append(kind_of[key])
        resolved.append(values)
    columns = {name: np.array([row[name] for row in resolved])[labels] for name in resolved[0]}
    keys = np.full(labels.size, "", object)
    return Rows(distinct, np.array(kinds)[labels], columns | copied, keys)


def _values_of(problem: Problem, swept: Mapping[str, Any]) -> dict[str, float]:
    changed = {name: swept[name] for name in problem.values.keys() & swept.keys()}
    return problem.definitions.resolve(changed) if changed else dict(problem.values)


def with_solve_defaults(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a run to a tolerance as `solve` takes it.

    Without the paper's estimators, which belong to order 2, the order and the frame are "auto".
    """
    return {**settings, "estimate": settings.get("estimate") or "bound"}


def _is_auto(given: Any) -> bool:
    return isinstance(given, str) and given.strip().lower() == "auto"


def _order(given: Any) -> int | str:
    if _is_auto(given):
        return "auto"
    with suppress(InputError):
        if (order := checks.number(given)) in ORDERS:
            return int(order)
    raise InputError(f'expected 2, 4, 6, 8 or "auto", not {given!r:.60}.')


def _first_that_holds(cases: Mapping[str, Any]) -> str | None:
    return next((text for text, holds in cases.items() if holds), None)


class _Resolution(NamedTuple):
    """The two names under which the pieces of space or of time can be given, and their limit."""

    of_count: str
    of_size: str
    most: int


_CHOICES = {"basis": BASES, "frame": FRAMES, "estimate": ESTIMATES}
_IN_SPACE = _Resolution("cells", "mesh_size", MAX_CELLS)
_IN_TIME = _Resolution("steps", "time_step", MAX_STEPS)
_OF_STEPS = (*RESOLUTIONS, "max_steps", "max_time_step")  # Modes have no use for these settings.


class _Resolver:
    """Checks one row's settings, fills in the defaults, and evaluates their expressions."""

    def __init__(
        self, problem: Problem, settings: Mapping[str, Any], swept: Mapping[str, Any]
    ) -> None:
        # Where a parameter shares a setting's name, the sweep changes the parameter.
        self.swept = {name: value for name, value in swept.items() if name not in problem.values}
        self.problem = problem
        self.given = {key: value for key, value in settings.items() if value is not None}
        for name in RIVAL_OF.keys() & swept.keys():
            self.given.pop(RIVAL_OF[name], None)
        self.given |= self.swept
        self.values = _values_of(problem, swept)
        self.cuts, self.time_cuts = problem.geometry(self.values)
        self.spans, self.scope = problem.spans(self.values), dict(self.values)
        self.most_cells = MAX_CELLS if problem.dimensions == 1 else MAX_POINTS

    def key(self, name: str) -> str:
        """How an error names a setting: with its table, as in `method.cells`."""
        if name == "tolerance" and name in self.given and name not in self.swept:
            return name  # It may stand in either of two tables.
        table = "method" if name in METHOD_KEYS else "output" if name == "times" else "adaptive"
        return f"{'sweep' if name in self.swept else table}.{name}"

    def read(self, name: str, check: Any, *arguments: Any, default: Any = None) -> Any:
        if name not in self.given:
            return default
        with about(self.key(name)):
            return check(self.given[name], *arguments)

    def chosen(self, name: str) -> str | None:
        """The word that was given for `basis`, `frame` or `estimate`, if any."""
        return self.read(name, checks.choice, _CHOICES[name])

    def configuration(self) -> Configuration:
        if self.problem.dimensions > 1:
            self.suit_several_axes()
        if self.chosen("basis") == "fourier":
            self.suit_fourier()
        elif self.problem.is_coupled:
            self.suit_coupled()
        adaptive = self.adaptive() if self.given.keys() & set(ADAPTIVE_KEYS) else None
        usual_degree = MAX_DEGREE if self.to_tolerance else UNIFORM_DEGREE
        degree = self.read("degree", checks.count, MAX_DEGREE, default=usual_degree)
        self.scope["degree"] = degree
        spans, steps = self.resolutions(adaptive)
        box = spans if len(spans) > 1 else ()
        if (cells := math.prod(span.cells for span in spans)) > self.most_cells:
            shape = " × ".join(f"{span.cells:,}" for span in spans)
            raise InputError(f"{self.key('cells')}: a grid of {shape} points cannot fit in memory.")
        if cells == degree == 1:
            raise InputError(f"{self.key('cells')}: degree 1 needs at least 2 cells.")
        if self.problem.boundary == "periodic" and cells < 2 * degree and not box:
            raise InputError(
                f"{self.key('cells')}: a ring needs at least {2 * degree} at this degree."
            )
        order, estimate = self.order_and_estimate(adaptive)
        shift = self.read("energy_shift", self.shift, default="auto" if self.to_tolerance else 0.0)
        reference = self.read("reference", self.reference, default=False)
        times = self.read("times", self.times, default=self.time_cuts[-1:])
        frame = self.frame(adaptive, estimate)
        return Configuration(
            values=self.values,
            cuts=self.cuts,
            time_cuts=self.time_cuts,
            degree=degree,
            cells=cells,
            steps=steps,
            estimate=estimate,
            energy_shift=shift,
            reference=reference,
            times=times,
            adaptive=adaptive,
            order=order,
            boundary=spans[0].boundary,
            absorber=tuple(width for span in spans for width in span.absorber),
            normalize=self.problem.normalize,
            has_units=self.problem.hbar is not None,
            frame=frame,
            basis=self.basis(adaptive, estimate, degree, frame),
            is_coupled=self.problem.is_coupled,
            box=box,
        )

    @property
    def to_tolerance(self) -> bool:
        return "tolerance" in self.given

    def order_and_estimate(self, adaptive: Adaptive | None) -> tuple[int | str, str]:
        """The default of each depends on the other."""
        order = self.read("order", _order)
        estimate = self.chosen("estimate") or ("all" if order in (None, 2) else "bound")
        order = order or default_order(to_tolerance=self.to_tolerance, estimate=estimate)
        if estimate in ("all", "paper") or (adaptive and not self.to_tolerance):
            if order not in (2, "auto"):
                raise InputError(
                    f"{self.key('order')}: the paper's estimators and its adaptive algorithm "
                    'belong to order 2. Use estimate = "bound", and a tolerance if you adapt.'
                )
            order, estimate = 2, self.chosen("estimate") or "all"
        needed = "bound" if self.to_tolerance else "paper"
        if adaptive and estimate not in ("all", needed):
            raise InputError(f'method.estimate: this adaptive run needs "all" or "{needed}".')
        return order, estimate

    def suit_several_axes(self) -> None:
        """Chooses the Fourier grid, which alone has them, and refuses what it lacks."""
        basis, estimate, frame = map(self.chosen, ("basis", "estimate", "frame"))

        def refuse(name: str, what: str) -> None:
            advice = "Call solve or solve_many without this setting, to use a Fourier grid."
            self.problem.require_one_dimension(f"{self.key(name)}: {what}", advice)

        if basis in ("splines", "modes"):
            refuse("basis", f"{basis} take")
        if of_paper := self.given.keys() & PAPER_TOLERANCES:
            refuse(min(of_paper), "the paper's algorithm takes")
        if estimate in ("all", "paper"):
            refuse("estimate", "the paper's estimators take")
        if frame == "moving":
            refuse("frame", "a moving frame takes")
        if isinstance(self.given.get("reference"), str):
            refuse("reference", '"fft" takes')
        self.given["basis"] = "fourier"
        if self.to_tolerance:
            self.given.setdefault("max_unknowns", USUAL_MOST_POINTS)

    def suit_fourier(self) -> None:
        """Splitting always has its bound, and nothing else, whatever the other rows estimate."""
        obstacles = {
            "an equation without a source": "source" in self.problem.data,
            "a tolerance in place of tol_space and tol_time": self.given.keys() & PAPER_TOLERANCES,
            "a fixed frame": self.chosen("frame") == "moving",
            "an order of at most 6": self.read("order", _order) == ORDERS[-1],
            "a run without compare_uniform": self.read("compare_uniform", checks.flag),
            "one surface for a reference": self.problem.is_coupled and self.given.get("reference"),
        }
        if missing := _first_that_holds(obstacles):
            raise InputError(f"{self.key('basis')}: the Fourier grid needs {missing}.")
        self.chosen("estimate")  # It is ignored, but must be a known word.
        self.given |= {"estimate": "bound", "frame": "fixed"}
        if self.to_tolerance:
            self.given.setdefault("max_unknowns", MAX_CELLS)

    def suit_coupled(self) -> None:
        """Splines take one surface only, and so do all settings that belong to them."""
        advice = (
            "Call solve or solve_many with a tolerance, or give one under [method]. With "
            'basis = "fourier", cells and steps will do too.'
        )
        if not self.to_tolerance or self.given.keys() & PAPER_TOLERANCES:
            raise InputError(
                f"coupled surfaces take neither a uniform run nor the paper's algorithm. {advice}"
            )
        if self.chosen("estimate") != "bound":
            raise InputError(f"the paper's estimators take one surface only. {advice}")
        usual = {"order": "auto", "basis": "auto", "frame": "auto", "reference": False}
        allowed = {"basis": "modes", "frame": "fixed"}
        for name in (*usual, *_OF_STEPS, "compare_uniform"):
            given = self.given.get(name, False)
            given = given.strip().lower() if isinstance(given, str) else given
            if given not in (False, usual.get(name), allowed.get(name)):
                raise InputError(
                    f"{self.key(name)}: coupled surfaces are solved in modes or on a Fourier grid, "
                    "and the tolerance decides all else. Leave this setting out, or choose "
                    'basis = "fourier".'
                )
        self.given |= {"basis": self.chosen("basis") or "auto", "frame": "fixed"}

    def resolutions(self, adaptive: Adaptive | None) -> tuple[tuple[Span, ...], int]:
        """The axes with their cells, and the steps. Either may be an expression in the other.

        With several axes, an expression sees the cells of the axis on which they are narrowest.
        """
        first_cells = first_steps = None
        if adaptive:
            first_cells = FIRST_CELLS if len(self.spans) == 1 else FIRST_POINTS
        if adaptive and (adaptive.tolerance or adaptive.tol_time):
            first_steps = FIRST_STEPS
        read_cells = partial(self.counts, _IN_SPACE, [s.cuts for s in self.spans], first_cells)
        read_steps = partial(self.counts, _IN_TIME, [self.time_cuts], first_steps)
        if "step" in str(self.given.get("cells", self.given.get("mesh_size"))):
            steps, cells = read_steps(), read_cells()
        else:
            cells, steps = read_cells(), read_steps()
        spans = (span._replace(cells=n) for span, n in zip(self.spans, cells, strict=True))
        return tuple(spans), steps[0]

    def counts(
        self, resolution: _Resolution, axes: list[tuple[float, ...]], default: int | None
    ) -> list[int]:
        """Reads a count, or else a size, and puts both into the scope of later expressions."""
        name, size, most = resolution
        if name in self.given and size in self.given:
            raise InputError(f"{self.key(name)}: give either {name} or {size}, but not both.")
        key = size if size in self.given else name
        if key not in self.given and not default:
            raise InputError(f"method.{name}: give {name} or {size}.")

        def count(given: Any, cuts: tuple[float, ...]) -> int:
            pieces = np.diff(cuts)
            if key == size:
                length = checks.positive(given, self.scope)
                total = sum(max(1, checks.round_up(float(piece) / length)) for piece in pieces)
                if total > most:
                    raise InputError(f"it gives more than {most:,} {name}, the limit.")
            elif default and key not in self.given:
                total = default + pieces.size - 1
            elif (total := checks.count(given, most, self.scope)) < pieces.size:
                raise InputError(f"the breakpoints need at least {pieces.size}.")
            return total

        with about(self.key(key)):
            counts = list(map(count, for_each_axis(self.given.get(key), len(axes)), axes))
        sizes = ((cuts[-1] - cuts[0]) / total for cuts, total in zip(axes, counts, strict=True))
        self.scope[size], self.scope[name] = min(zip(sizes, counts, strict=True))
        return counts

    def frame(self, adaptive: Adaptive | None, estimate: str) -> str:
        usual = default_frame(to_tolerance=self.to_tolerance, estimate=estimate)
        frame = self.chosen("frame") or usual
        obstacles = {
            "a source": "source" in self.problem.data,
            "the paper's adaptive algorithm": adaptive and not self.to_tolerance,
        }
        if frame == "moving" and (obstacle := _first_that_holds(obstacles)):
            raise InputError(f"{self.key('frame')}: a moving frame does not go with {obstacle}.")
        return frame

    def basis(self, adaptive: Adaptive | None, estimate: str, degree: int, frame: str) -> str:
        obstacles = {
            "a tolerance": not self.to_tolerance,
            'estimate = "bound"': estimate != "bound",
            f"a degree of at least {LEAST_MODAL_DEGREE}": degree < LEAST_MODAL_DEGREE,
            "a fixed frame": frame == "moving",
            "an equation without a source": "source" in self.problem.data,
            "a run without compare_uniform": adaptive is not None and adaptive.compare_uniform,
        }
        missing = _first_that_holds(obstacles)
        # An order that is only the default, written out, asks for nothing.
        usual_order = default_order(to_tolerance=True, estimate=self.chosen("estimate"))
        has_order = self.read("order", _order) not in (None, usual_order)
        wants_steps = has_order or self.given.keys() & _OF_STEPS
        basis = self.chosen("basis") or ("" if wants_steps else "auto")
        if basis == "modes" and missing:
            raise InputError(f"{self.key('basis')}: modes need {missing}.")
        return "" if missing and basis != "fourier" else basis

    def shift(self, given: Any) -> float | str:
        return "auto" if _is_auto(given) else checks.number(given, self.scope)

    def reference(self, given: Any) -> bool | str:
        if not isinstance(given, str):
            return checks.flag(given)
        data = self.problem.data
        checks.choice(given, ("fft",))
        if (
            data["potential"].names & {"x", "t"}
            or "source" in data
            or self.problem.total_potential.is_complex
            or self.problem.boundary == "periodic"
        ):
            raise InputError('"fft" needs a constant, real potential between walls, and no source.')
        return "fft"

    def times(self, given: Any) -> tuple[float, ...]:
        end = self.time_cuts[-1]
        if isinstance(given, Mapping):
            given = {"start": 0, "stop": end, **given}
        times = [checks.number(time, self.scope) for time in values_of(given, self.scope)]
        if len(times) > MAX_TIMES:
            raise InputError(f"the limit is {MAX_TIMES:,} times.")
        latest = end * (1 + checks.ROUNDING_SLACK)
        if outside := [time for time in times if not 0 <= time <= latest]:
            raise InputError(f"{outside[0]:.13g} is not between 0 and the final time, {end:.13g}.")
        return tuple(min(time, end) for time in times)

    def adaptive(self) -> Adaptive:
        scaled = (*TOLERANCES, "max_time_step")
        chosen = {name: self.read(name, checks.positive, self.scope) for name in scaled}
        paper_only = ("theta1", "theta2", "delta1", "delta2", "refine_fraction", "coarsen_fraction")
        chosen |= {name: self.read(name, checks.number) for name in paper_only}
        chosen |= {
            "target": self.read("target", checks.choice, ("solution", "observables")),
            "max_unknowns": self.read("max_unknowns", checks.count, self.most_cells),
            "max_steps": self.read("max_steps", checks.count, MAX_STEPS),
            "compare_uniform": self.read("compare_uniform", checks.flag),
        }
        adaptive = Adaptive(**{name: value for name, value in chosen.items() if value is not None})
        by_paper = adaptive.tol_space is not None or adaptive.tol_time is not None

        def refuse(name: str, message: str) -> None:
            raise InputError(f"{self.key(name)}: {message}")

        if self.to_tolerance == by_paper:
            refuse("tolerance", "give either tolerance, or the paper's tol_space and tol_time.")
        if adaptive.target != "solution" and not (by_paper and self.problem.eps is not None):
            message = '"observables" is a heuristic, and needs eps with tol_space or tol_time.'
            refuse("target", message)
        if not 0 < adaptive.theta1 <= 1:
            refuse("theta1", "must be above 0 and at most 1.")
        if not 0 <= adaptive.theta2 < adaptive.theta1:
            refuse("theta2", "must be at least 0 and below theta1.")
        if not 0 < adaptive.delta1 < 1:
            refuse("delta1", "must be between 0 and 1.")
        if adaptive.delta2 <= 1:
            refuse("delta2", "must be above 1.")
        if not 0 < adaptive.refine_fraction <= 1:
            refuse("refine_fraction", "must be above 0 and at most 1.")
        if not 0 <= adaptive.coarsen_fraction < 1:
            refuse("coarsen_fraction", "must be at least 0 and below 1.")
        if not by_paper and (unused := [name for name in paper_only if name in self.given]):
            raise InputError(f"adaptive.{unused[0]}: it goes with tol_space and tol_time only.")
        return adaptive
