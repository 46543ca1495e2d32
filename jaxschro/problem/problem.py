"""The equation and its data."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Protocol, TypeAlias, cast

import numpy as np

from jaxschro.coordinates import Positions, named, shape_at
from jaxschro.errors import InputError
from jaxschro.formulas.expression import Expression
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.given import as_table
from jaxschro.formulas.syntax import canonical_name
from jaxschro.formulas.tabulated import Tabulated
from jaxschro.notices import Notice
from jaxschro.problem import checks
from jaxschro.problem.box import Span, along, for_each_axis, intervals_of, is_list
from jaxschro.problem.checks import about
from jaxschro.problem.description import as_plain_data
from jaxschro.problem.geometry import cuts_of, ends_of, example_points, layer_widths
from jaxschro.problem.layers import layer_formulas
from jaxschro.problem.reading import (
    UNITS,
    notices_about,
    read_definitions,
    read_formula,
    read_tables,
    require_no_gain,
    require_surfaces,
)
from jaxschro.problem.surfaces import (
    adiabatic_level,
    adiabatic_parts,
    by_surface,
    entry_name,
    matrix_entries,
    tied_to_wells,
)
from jaxschro.problem.values import Definitions
from jaxschro.shapes import Array, Scalar, Values

_DATA = ("potential", "amplitude", "phase", "initial", "source", "exact")


class EarlierSolution(Protocol):
    """A `Solution`, whose final state can start another problem."""

    def u(self, x: Any, t: float | None = None) -> Any: ...


Numbers: TypeAlias = Sequence[float | str] | np.ndarray
Boundary: TypeAlias = Literal["walls", "periodic"] | None
Datum: TypeAlias = float | complex | str | Callable[..., Any] | Formula
Table: TypeAlias = Tabulated | tuple[Numbers, Sequence[complex] | np.ndarray]
Wave: TypeAlias = Datum | Table | EarlierSolution


@dataclass(frozen=True, eq=False)
class Problem:
    """The equation `u_t - iα u_xx + i g u = source` on an interval or a box, with its start.

    Give one of three forms: `eps`, or `alpha`, or `hbar` with `particle_mass`. Give the initial
    value as `initial`, or as `amplitude` and `phase`.

    The data (`potential`, `amplitude`, `phase`, `initial`, `source` and `exact`) are numbers,
    expressions such as "x**2 / 2", or `jax.numpy` functions that act point by point. A function's
    arguments are matched by name: `x`, `t`, `eps`, `final_time`, the parameters and the tables.
    Any other number may be an expression in `eps`, `final_time` and the parameters.

    For N coupled surfaces, `potential` is N lists of N such entries, and `initial` or `amplitude`
    is a list of N, unless `initial_adiabatic` is given.

    With two or three axes, the data may also use `y` and `z`. `alpha`, `particle_mass`, `boundary`
    and `absorber` then take one value for all axes, or a list with an entry for each.

    Example:
        >>> import jaxschro
        >>> problem = jaxschro.Problem(
        ...     domain=(-3, 3),
        ...     final_time=1,
        ...     eps=0.1,
        ...     potential=lambda x, omega: omega**2 * x**2 / 2,
        ...     amplitude="exp(-10 * (x - 1)**2)",
        ...     phase="0.5 * x",
        ...     parameters={"omega": 1},
        ... )
        >>> jaxschro.solve(problem, tolerance=1e-4).assured
        True

    Args:
        domain: The interval, (left, right); or a list of two or three, for `x`, `y` and `z`.
        final_time: The time at which the run ends. It starts at 0.
        eps: The semiclassical form, in which α = eps / 2 and g = potential / eps.
        alpha: The plain form, in which α = alpha and g = potential.
        potential: V(x, t), or a table in `x`: a `Tabulated` or the pair (x, values). It may be
            complex, with no positive imaginary part.
        amplitude: The initial value is amplitude * exp(1j * phase / eps), or the same with `hbar`.
        phase: A real function of `x`, by default 0. Its slope is the local momentum.
        initial: The complex initial value. It may also be a table or an earlier `Solution`, and
            an expression may use "eigenstate(n)", the n-th level of the potential at t = 0,
            or "eigenstate(n, t)", that at another time.
            "eigenstate(n, surface=j)" is that of one diagonal entry of a matrix.
        source: The right-hand side, a function of `x` and `t`. It is not divided by `eps`.
        exact: The exact solution, if it is known. The column `error` is measured against it.
        breakpoints: Places that become mesh nodes. A uniform run of order 2 and the paper's
            algorithm need the jumps of the data listed here; other runs find them.
        time_breakpoints: Times that become time levels, likewise.
        parameters: Named numbers that the data use and that a sweep can vary. They may be
            expressions in one another. A list of numbers is an array, which an expression reads
            with "pieces(c, s)" or "spline(c, s)", and which a function may index.
        hbar: The form with units, in which α = hbar / (2 particle_mass) and g = potential / hbar.
            For SI units, write "constants.hbar".
        particle_mass: The mass that goes with `hbar`, such as "constants.m_e".
        boundary: "periodic" makes the domain a ring. By default u = 0 at both ends; "walls" says
            that this is meant, and silences the warning that the wave reaches them.
        absorber: The width of an absorbing layer inside each end, or the widths (left, right).
        normalize: True scales the initial value to norm 1.
        tables: Named tables that the data call, as in "dipole(x) * field(t)". Each is a
            `Tabulated`, the pair (x, values), or the name of a file.
        initial_adiabatic: On coupled surfaces, the number of an adiabatic one, counted from 0 at
            the lowest. `initial` or `amplitude` is then one function, which starts on it.

    Raises:
        InputError: If an argument cannot be used. The message names it and the cause.
    """

    domain: Sequence[float | str | Numbers] | np.ndarray
    final_time: float | str
    _: KW_ONLY
    eps: float | str | None = None
    alpha: float | str | Numbers | None = None
    potential: Datum | Table | Sequence[Sequence[Datum | Table]] = 0
    amplitude: Wave | Sequence[Wave] | None = None
    phase: Datum | None = None
    initial: Wave | Sequence[Wave] | None = None
    source: Datum | None = None
    exact: Datum | None = None
    breakpoints: Numbers = ()
    time_breakpoints: Numbers = ()
    parameters: Mapping[str, float | str | Numbers] = field(default_factory=dict)
    hbar: float | str | None = None
    particle_mass: float | str | Numbers | None = None
    boundary: Boundary | Sequence[Boundary] = None
    absorber: float | str | Numbers | Sequence[float | str | Numbers] | None = None
    normalize: bool = False
    tables: Mapping[str, Table | str | Path] = field(default_factory=dict)
    initial_adiabatic: int | None = None

    dimensions: int = field(init=False, repr=False)
    definitions: Definitions = field(init=False, repr=False)
    data: dict[str, Formula] = field(init=False, repr=False)
    values: dict[str, Any] = field(init=False, repr=False)  # eps or alpha, and the parameters
    entries: dict[tuple[int, int], Formula] = field(init=False, repr=False)  # of the potential
    _entry_tables: dict[str, Tabulated] = field(init=False, repr=False)  # among those entries
    # For coupled surfaces, and for each of their parts, the problems of the diagonal entries.
    _parts: list["Problem"] = field(init=False, repr=False)
    _scales_with_others: bool = field(init=False, repr=False, default=False)

    def __post_init__(self) -> None:
        self._set(dimensions=len(intervals_of(self.domain)))
        self._check_form()
        self._define(self._form, self.final_time, self.parameters)
        self._set(tables=read_tables(self.tables, self.values, self.dimensions))
        given = self._given_data()
        potentials = [name for name in given if name.startswith("potential")]
        self._set(_entry_tables={}, _parts=[])
        for name in potentials:
            with about(f"problem.{name}"):
                if self.dimensions == 1 and (table := as_table(given[name])) is not None:
                    self._entry_tables[name] = copy.deepcopy(table)
        self._copy_lists()
        examples, count = self.examples, math.isqrt(len(potentials))
        data = {}
        for name, datum in given.items():
            with about(f"problem.{name}"):
                data[name] = read_formula(name, datum, self.values, examples)
                require_surfaces(data[name], count)
        if "potential" in data:
            self._hold_one_surface(data)
        else:
            self._hold_surfaces(data, count)

    @property
    def _form(self) -> dict[str, Any]:
        """The numbers that set the equation's form. A list of masses, or of α, has a name each."""
        form: dict[str, Any] = {}
        for name in ("eps", "alpha", *UNITS):
            given = getattr(self, name)
            if name in ("alpha", "particle_mass") and is_list(given):
                with about(f"problem.{name}"):
                    entries = for_each_axis(given, self.dimensions)
                form |= {along(name, axis): entry for axis, entry in enumerate(entries)}
            elif given is not None:
                form[name] = given
        return form

    def _set(self, **fields: Any) -> None:
        """Fills in fields while a problem, or a copy of one, is still being made."""
        vars(self).update(fields)

    def _define(self, form: Mapping[str, Any], final_time: Any, parameters: Any) -> None:
        definitions = read_definitions(form, final_time, parameters, self.dimensions)
        self._set(definitions=definitions, values=dict(definitions.values))

    def _copy_lists(self) -> None:
        """Keeps later changes to the caller's lists from reaching the problem."""
        for name in ("domain", "breakpoints", "time_breakpoints", "parameters", "absorber"):
            self._set(**{name: copy.copy(getattr(self, name))})
        if self.dimensions > 1:  # Their entries are lists too.
            for name in ("domain", "absorber", "alpha", "particle_mass"):
                self._set(**{name: copy.deepcopy(getattr(self, name))})

    def with_parameters(self, more: Mapping[str, float]) -> "Problem":
        """A copy with further parameters. Its data stay as they were frozen, so they use none."""
        given, wider = self.definitions.given, copy.copy(self)
        form = {name: given[name] for name in self.definitions.form}
        parameters = {name: given[name] for name in map(canonical_name, self.parameters)} | {**more}
        wider._set(parameters=parameters)  # noqa: SLF001
        wider._define(form, given["final_time"], parameters)  # noqa: SLF001
        return wider

    def _given_data(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in _DATA if getattr(self, name) is not None}
        start = "initial" if "initial" in given else "amplitude"
        is_array = getattr(self.potential, "ndim", 0) > 0
        if self.dimensions > 1 and is_array and not is_list(given[start]):
            raise InputError(
                "problem.potential: an array of values on a mesh cannot be used. Give an "
                "expression or a function of the places, which may call tables of one variable."
            )
        if self.initial_adiabatic is not None:
            with about("problem.initial_adiabatic"):
                level = adiabatic_level(self.initial_adiabatic, self.potential, given[start])
            self._set(initial_adiabatic=level)
            entries = matrix_entries(self.potential) | {start: given[start]}
        elif not (entries := by_surface(self.potential, start, given[start])):
            return given
        for name in ("source", "exact"):
            if name in given:
                raise InputError(f"problem.{name}: it goes with one surface only. Leave it out.")
        if "phase" in given:
            entries["phase"] = self.phase
        return entries

    def _hold_one_surface(self, data: dict[str, Formula]) -> None:
        self._set(data=data, entries={(0, 0): data["potential"]})

    def _hold_surfaces(self, data: dict[str, Formula], count: int) -> None:
        surfaces = range(count)
        start = "initial" if self.amplitude is None else "amplitude"
        entries = {(i, j): data[entry_name(i, j)] for i in surfaces for j in surfaces}
        if self.initial_adiabatic is not None:
            matrix = tuple(entries.values())
            with about(f"problem.{start}"):
                parts = adiabatic_parts(matrix, data[start], self.initial_adiabatic)
            data = data | {f"{start}[{i}]": part for i, part in enumerate(parts)}
        self._set(data=data, entries=entries)
        require_no_gain(entries, self.values, self.examples)
        wells = [entries[i, i] for i in surfaces]
        for i, well in enumerate(wells):
            alone = {"potential": well, start: tied_to_wells(data[f"{start}[{i}]"], i, wells)}
            if "phase" in data:
                alone["phase"] = data["phase"]
            self._parts.append(self._part_with(alone))

    def _part_with(self, data: dict[str, Formula]) -> "Problem":
        """A copy with these data of one surface, which is normalised only with the others."""
        part = copy.copy(self)
        vars(part).update(
            data, normalize=False, initial_adiabatic=None, _scales_with_others=self.normalize
        )
        part._hold_one_surface(data)  # noqa: SLF001
        return part

    def __getstate__(self) -> dict[str, Any]:
        """Pickles frozen formulas in place of functions, so workers need not import those."""
        given = self._given_formulas.items()
        return vars(self) | {
            name: datum for name, datum in given if not isinstance(datum, Expression)
        }

    @property
    def _given_formulas(self) -> dict[str, Any]:
        return {name: self._formulas_of(name) for name in _DATA if getattr(self, name) is not None}

    def _formulas_of(self, name: str) -> Any:
        """The formula of an argument, or for coupled surfaces its lists of formulas."""
        if name in self.data:
            return self.data[name]
        return [self._formulas_of(f"{name}[{place}]") for place in range(self.surfaces)]

    @cached_property
    def layers(self) -> tuple[Formula, ...]:
        """The left and the right absorber. Splines and modes use them, so a box has none."""
        return layer_formulas() if self.has_absorber and self.dimensions == 1 else ()

    @cached_property
    def total_potential(self) -> Formula:
        """The potential of a single surface, with the `layers`."""
        if not self.layers:
            return self.data["potential"]
        left, right = (layer.tree({}) for layer in self.layers)
        return Formula(self.data["potential"].tree({}) - 1j * (left + right))

    @property
    def is_coupled(self) -> bool:
        """Whether the potential was given as a matrix."""
        return "potential" not in self.data

    @property
    def surfaces(self) -> int:
        return math.isqrt(len(self.entries))

    def surface(self, number: int) -> "Problem":
        """The problem of one diagonal entry and its initial value, which is not normalised."""
        if not (isinstance(number, int | np.integer) and 0 <= number < self.surfaces):
            last = self.surfaces - 1
            raise InputError(f"there is no surface {number!r}; they count from 0 to {last}.")
        return self._parts[number] if self.is_coupled else self

    @property
    def normalised_together(self) -> list["Problem"]:
        """For one surface of a normalised state, all of them; otherwise nothing."""
        return self._parts if self._scales_with_others else []

    def well(self, surface: int | None) -> "Problem":
        """The problem whose potential `eigenstate(n, surface=...)` means."""
        return self if surface is None or not self._parts else self._parts[surface]

    def require_one_surface(self, user: str, advice: str) -> None:
        if self.is_coupled:
            raise InputError(f"{user} takes one surface only. {advice}")

    def require_one_dimension(self, what: str, advice: str) -> None:
        if self.dimensions > 1:
            raise InputError(f"{what} one dimension only. {advice}")

    @property
    def has_absorber(self) -> bool:
        return self.absorber is not None

    @property
    def examples(self) -> Values:
        """The named values and tables, with places and times at which to try out the data."""
        points = example_points(self.spans(self.values), self.values["final_time"])
        return {**self.values, **cast(Values, self.tables), **points}

    @property
    def places(self) -> list[Any]:
        """The arguments that are places or times. Each may hold expressions."""
        return [
            self.domain,
            self.final_time,
            self.breakpoints,
            self.time_breakpoints,
            self.absorber,
        ]

    @property
    def time_dependent(self) -> bool:
        return any("t" in entry.names for entry in self.entries.values())

    @property
    def autonomous(self) -> bool:
        return not self.time_dependent and "source" not in self.data

    def coefficients(self, values: Values) -> tuple[Scalar, Scalar]:
        """Returns the first axis's α, and the factor that turns the potential into `g`."""
        alpha = values["alpha"] if self.eps is None else values["eps"] / 2
        return alpha, 1 / self.action(values)

    def action(self, values: Values) -> Scalar:
        """The number that plays the part of ħ: `eps`, `hbar`, or 1 in the form with `alpha`."""
        return 1.0 if self.alpha is not None else values["hbar" if self.eps is None else "eps"]

    def initial_value(
        self, library: Any, values: Values, x: Positions, data: Mapping[str, Formula] | None = None
    ) -> Array:
        """The initial value at `x`, before normalising. `data` may replace the problem's own."""
        data = data or self.data
        start = data["initial" if "initial" in data else "amplitude"]
        arguments = {**values, **named(x), "t": 0.0}
        with np.errstate(all="ignore"):
            value = start.evaluate(library, arguments) + 0j
            if "phase" in data:
                phase = data["phase"].evaluate(library, arguments) / self.action(values)
                value = value * (library.cos(phase) + 1j * library.sin(phase))
            return value + np.zeros(shape_at(x))

    def spans(self, values: Mapping[str, float]) -> list[Span]:
        """The axes of the domain for these values."""
        _, *others = intervals_of(self.domain)
        with about("problem.absorber"):
            absorbers = for_each_axis(self.absorber, self.dimensions)
        if self.has_absorber:
            absorbers = [0 if entry is None else entry for entry in absorbers]
        all_cuts = [self.geometry(values)[0], *(ends_of(interval, values) for interval in others)]
        boundaries = for_each_axis(self.boundary, self.dimensions)
        return [
            Span(cuts, boundary, layer_widths(absorber, values, cuts[-1] - cuts[0]))
            for cuts, boundary, absorber in zip(all_cuts, boundaries, absorbers, strict=True)
        ]

    def require_unchanged(self) -> None:
        """Refuses a function that could not be frozen, if its values have changed since."""
        for name, formula in self.data.items():
            with about(f"problem.{name}"):
                for opaque in formula.details("opaque"):
                    opaque.require_unchanged()

    def notices(self) -> list[Notice]:
        """Warnings about data that may have been read otherwise than they were meant."""
        return notices_about(self.data)

    def geometry(self, values: Mapping[str, float]) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The ends with the breakpoints between them, first along `x` and then in time."""
        places = intervals_of(self.domain)[0], self.breakpoints, self.time_breakpoints
        return cuts_of(*places, self._entry_tables, values)

    def describe(self) -> dict[str, Any]:
        """The arguments as plain data; a function or a table stands as its fingerprint."""
        arguments = {item.name: getattr(self, item.name) for item in fields(self) if item.init}
        return as_plain_data(arguments, self._given_formulas, self.definitions)

    def _check_form(self) -> None:
        if (self.hbar is None) != (self.particle_mass is None):
            raise InputError("problem.hbar: hbar and particle_mass go together.")
        if sum(form is not None for form in (self.eps, self.alpha, self.hbar)) != 1:
            raise InputError(
                "problem.eps: give either eps or alpha, or else hbar and particle_mass."
            )
        with about("problem.boundary"):
            kinds = [
                None if kind is None else checks.choice(kind, ("walls", "periodic"))
                for kind in for_each_axis(self.boundary, self.dimensions)
            ]
            self._set(boundary=kinds if len(set(kinds)) > 1 else kinds[0])
        if self.source is not None:
            self.require_one_dimension("problem.source: a source goes with", "Leave it out.")
        if checks.listed(self.breakpoints):
            advice = "Leave them out: the search finds the jumps."
            self.require_one_dimension("problem.breakpoints: they go with", advice)
        with about("problem.normalize"):
            self._set(normalize=checks.flag(self.normalize))
        if (self.initial is None) == (self.amplitude is None):
            raise InputError("problem.initial: give either initial, or amplitude and phase.")
        if self.phase is not None and (self.amplitude is None or self.alpha is not None):
            raise InputError(
                "problem.phase: it needs amplitude, and eps or hbar. Otherwise put the phase into "
                "initial."
            )
        if self.potential is None:
            raise InputError("problem.potential: write 0 for no potential.")
