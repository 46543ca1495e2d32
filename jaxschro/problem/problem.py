"""The equation and its data."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, Protocol, TypeAlias, cast

import numpy as np

from jaxschro.errors import InputError
from jaxschro.formulas.arrays import Entries
from jaxschro.formulas.expression import Expression
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.given import as_table
from jaxschro.formulas.syntax import canonical_name
from jaxschro.formulas.tabulated import Tabulated
from jaxschro.formulas.tracing.function import FrozenFunction
from jaxschro.notices import Code, Notice
from jaxschro.problem import checks
from jaxschro.problem.checks import about
from jaxschro.problem.geometry import cuts_of
from jaxschro.problem.layers import layer_formulas
from jaxschro.problem.reading import (
    SWEEPABLE,
    UNITS,
    read_definitions,
    read_formula,
    read_tables,
    require_surfaces,
)
from jaxschro.problem.surfaces import by_surface, cause_of_gain, entry_name, gains, tied_to_wells
from jaxschro.problem.values import Definitions
from jaxschro.shapes import Array, Scalar, Values

_DATA = ("potential", "amplitude", "phase", "initial", "source", "exact")
# Multiples of the golden ratio cover [0, 1] evenly, and avoid the round numbers where data jump.
_EXAMPLE_FRACTIONS = np.arange(1, 62) * 0.618034 % 1


class EarlierSolution(Protocol):
    """A `Solution`, whose final state can start another problem."""

    def u(self, x: Any, t: float | None = None) -> Any: ...


Numbers: TypeAlias = Sequence[float | str] | np.ndarray
Datum: TypeAlias = float | complex | str | Callable[..., Any] | Formula
Table: TypeAlias = Tabulated | tuple[Numbers, Sequence[complex] | np.ndarray]
Wave: TypeAlias = Datum | Table | EarlierSolution


@dataclass(frozen=True, eq=False)
class Problem:
    """The equation `u_t - iα u_xx + i g u = source` on an interval, with its initial value.

    Give one of three forms: `eps`, or `alpha`, or `hbar` with `particle_mass`. Give the initial
    value as `initial`, or as `amplitude` and `phase`.

    The data (`potential`, `amplitude`, `phase`, `initial`, `source` and `exact`) are numbers,
    expressions such as "x**2 / 2", or `jax.numpy` functions that act point by point. A function's
    arguments are matched by name: `x`, `t`, `eps`, `final_time`, the parameters and the tables.
    Any other number may be an expression in `eps`, `final_time` and the parameters.

    For N coupled surfaces, `potential` is N lists of N such entries, and `initial` or `amplitude`
    is a list of N.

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
        domain: The interval, (left, right).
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

    Raises:
        InputError: If an argument cannot be used. The message names it and the cause.
    """

    domain: Numbers
    final_time: float | str
    _: KW_ONLY
    eps: float | str | None = None
    alpha: float | str | None = None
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
    particle_mass: float | str | None = None
    boundary: Literal["walls", "periodic"] | None = None
    absorber: float | str | Numbers | None = None
    normalize: bool = False
    tables: Mapping[str, Table | str | Path] = field(default_factory=dict)

    definitions: Definitions = field(init=False, repr=False)
    data: dict[str, Formula] = field(init=False, repr=False)
    values: dict[str, Any] = field(init=False, repr=False)  # eps or alpha, and the parameters
    layers: tuple[Formula, ...] = field(init=False, repr=False)  # the absorbers, left and right
    total_potential: Formula = field(init=False, repr=False)  # the potential with the absorbers
    entries: dict[tuple[int, int], Formula] = field(init=False, repr=False)  # of the potential
    _entry_tables: dict[str, Tabulated] = field(init=False, repr=False)  # among those entries
    # For coupled surfaces, and for each of their parts, the problems of the diagonal entries.
    _parts: list["Problem"] = field(init=False, repr=False)
    _scales_with_others: bool = field(init=False, repr=False, default=False)

    def __post_init__(self) -> None:
        self._check_form()
        form = {name: getattr(self, name) for name in ("eps", "alpha", *UNITS)}
        form = {name: given for name, given in form.items() if given is not None}
        definitions = read_definitions(form, self.final_time, self.parameters)
        self._set(
            definitions=definitions, values=dict(definitions.values), _entry_tables={}, _parts=[]
        )
        self._set(tables=read_tables(self.tables, self.values))
        given = self._given_data()
        for name in (name for name in given if name.startswith("potential")):
            with about(f"problem.{name}"):
                if (table := as_table(given[name])) is not None:
                    self._entry_tables[name] = copy.deepcopy(table)
        for name in ("domain", "breakpoints", "time_breakpoints", "parameters", "absorber"):
            self._set(**{name: copy.copy(getattr(self, name))})
        (left, *_, right), _ = self.geometry(self.values)
        examples, data = self.examples, {}
        count = math.isqrt(sum(name.startswith("potential") for name in given))
        for name, datum in given.items():
            with about(f"problem.{name}"):
                data[name] = read_formula(name, datum, self.values, examples)
                require_surfaces(data[name], count)
        self.absorber_widths(self.values, right - left)
        self._set(layers=layer_formulas() if self.absorber is not None else ())
        if "potential" in data:
            self._set(**self._of_one_surface(data))
        else:
            self._hold_surfaces(data, count)

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)

    def with_parameters(self, more: Mapping[str, float]) -> "Problem":
        """A copy with further parameters. Its data stay as they were frozen, so they use none."""
        given, wider = self.definitions.given, copy.copy(self)
        form = {name: given[name] for name in self.definitions.form}
        parameters = {name: given[name] for name in map(canonical_name, self.parameters)} | {**more}
        definitions = read_definitions(form, given["final_time"], parameters)
        wider._set(parameters=parameters, definitions=definitions, values=dict(definitions.values))  # noqa: SLF001
        return wider

    def _given_data(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in _DATA if getattr(self, name) is not None}
        start = "initial" if "initial" in given else "amplitude"
        if (entries := by_surface(self.potential, start, given[start])) is None:
            return given
        for name in given.keys() & {"source", "exact"}:
            raise InputError(f"problem.{name}: it goes with one surface only. Leave it out.")
        return entries | ({"phase": self.phase} if "phase" in given else {})

    def _of_one_surface(self, data: dict[str, Formula]) -> dict[str, Any]:
        """The fields that follow from these data."""
        total = data["potential"]
        if self.layers:
            left, right = (layer.tree({}) for layer in self.layers)
            total = Formula(total.tree({}) - 1j * (left + right))
        return {"data": data, "entries": {(0, 0): data["potential"]}, "total_potential": total}

    def _hold_surfaces(self, data: dict[str, Formula], count: int) -> None:
        surfaces, start = range(count), "initial" if self.amplitude is None else "amplitude"
        matrix = [[data[entry_name(i, j)] for j in surfaces] for i in surfaces]
        entries = {(i, j): matrix[i][j] for i in surfaces for j in surfaces}
        starts = [data[f"{start}[{i}]"] for i in surfaces]
        self._set(data=data, entries=entries)
        x, t = self.examples["x"], self.examples["t"]
        samples = np.array([[entry.sample(self.values, x, t) for entry in row] for row in matrix])
        if (places := np.flatnonzero(gains(samples[..., None]))).size:
            cause = cause_of_gain(samples[..., places[0]])
            raise InputError(f"problem.{cause} at x = {np.take(x, places[0]):.6g}.")
        for i in surfaces:
            first = tied_to_wells(starts[i], i, [matrix[j][j] for j in surfaces])
            part, own = copy.copy(self), {"potential": matrix[i][i], start: first}
            own |= {"phase": data["phase"]} if "phase" in data else {}
            vars(part).update(
                own,
                normalize=False,
                _scales_with_others=self.normalize,
                **self._of_one_surface(own),
            )
            self._parts.append(part)

    def __getstate__(self) -> dict[str, Any]:
        """Pickles frozen formulas in place of functions, so workers need not import those."""
        given = {name: self._formulas_of(name) for name in _DATA if getattr(self, name) is not None}
        return vars(self) | {
            name: datum for name, datum in given.items() if not isinstance(datum, Expression)
        }

    def _formulas_of(self, name: str) -> Any:
        """The formula of an argument, or for coupled surfaces its lists of formulas."""
        if name in self.data:
            return self.data[name]
        return [self._formulas_of(f"{name}[{place}]") for place in range(self.surfaces)]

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

    @property
    def examples(self) -> Values:
        """The named values and tables, with points `x` and `t` at which to try out the data."""
        cuts, (*_, end) = self.geometry(self.values)
        return {**self.values, **cast(Values, self.tables), **example_points(cuts, end)}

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
        """Returns α, and the factor that turns the potential into `g`."""
        alpha = values["alpha"] if self.eps is None else values["eps"] / 2
        return alpha, 1 / self.action(values)

    def action(self, values: Values) -> Scalar:
        """The number that plays the part of ħ: `eps`, `hbar`, or 1 in the form with `alpha`."""
        return 1.0 if self.alpha is not None else values["hbar" if self.eps is None else "eps"]

    def initial_value(
        self, library: Any, values: Values, x: Array, data: Mapping[str, Formula] | None = None
    ) -> Array:
        """The initial value at `x`, before normalising. `data` may replace the problem's own."""
        arguments, data = {**values, "x": x, "t": 0.0}, data or self.data
        with np.errstate(all="ignore"):
            value = (
                data["initial" if "initial" in data else "amplitude"].evaluate(library, arguments)
                + 0j
            )
            if "phase" in data:
                phase = data["phase"].evaluate(library, arguments) / self.action(values)
                value = value * (library.cos(phase) + 1j * library.sin(phase))
            return value + np.zeros(x.shape)

    def absorber_widths(self, values: Mapping[str, float], length: float) -> tuple[float, ...]:
        """The widths of the left and the right layer, or nothing if there is no absorber."""
        if self.absorber is None:
            return ()
        with about("problem.absorber"):
            widths = [checks.number(width, values) for width in checks.listed(self.absorber)]
            widths *= 2 if len(widths) == 1 else 1
            if len(widths) != 2 or min(widths) < 0 or sum(widths) >= length:
                raise InputError(
                    "expected a width, or [left, right], that leaves some of the domain free, not "
                    f"{self.absorber}."
                )
        return tuple(widths)

    def require_unchanged(self) -> None:
        """Refuses a function that could not be frozen, if its values have changed since."""
        for name, formula in self.data.items():
            with about(f"problem.{name}"):
                for opaque in formula.details("opaque"):
                    opaque.require_unchanged()

    def notices(self) -> list[Notice]:
        """Warnings about data that may have been read otherwise than they were meant."""
        stray_es = [
            Notice(
                Code.EULER,
                f"e in {name} is Euler's number, 2.718. If it is a charge, declare it as a "
                "parameter; if not, write exp(1) to silence this.",
            )
            for name, formula in self.data.items()
            if isinstance(formula, Expression) and formula.has_stray_e
        ]
        defaults = [
            Notice(
                Code.DEFAULT,
                f"the function for {name} gets the problem's {argument}, not its default "
                f"{default}. To keep that, rename the argument or bind it with functools.partial; "
                "to silence this, remove the default.",
            )
            for name, formula in self.data.items()
            if isinstance(formula, FrozenFunction)
            for argument, default in formula.replaced_defaults.items()
        ]
        return stray_es + defaults

    def geometry(self, values: Mapping[str, float]) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The ends with the breakpoints between them, first in space and then in time."""
        places = self.domain, self.breakpoints, self.time_breakpoints
        return cuts_of(*places, self._entry_tables, values)

    def describe(self) -> dict[str, Any]:
        """The arguments as plain data; a function or a table stands as its fingerprint."""
        described: dict[str, Any] = {}
        for name in (item.name for item in fields(self) if item.init):
            given = getattr(self, name)
            if name in _DATA and given is not None:
                described[name] = _described(self._formulas_of(name))
            elif name == "parameters":
                described[name] = {
                    key: checks.plain(own.array) if isinstance(own, Entries) else own
                    for key in map(canonical_name, given)
                    for own in [self.definitions.given[key]]
                }
            elif name == "tables":
                identities = {key: table.identity() for key, table in given.items()}
                described |= {name: identities} if given else {}
            elif name in ("boundary", "normalize"):
                described |= {name: given} if given else {}
            elif given is not None:
                plain = [
                    part if isinstance(part, str) else float(part) for part in checks.listed(given)
                ]
                described[name] = plain[0] if name in (*SWEEPABLE, *UNITS) else plain
        return described

    def _check_form(self) -> None:
        if (self.hbar is None) != (self.particle_mass is None):
            raise InputError("problem.hbar: hbar and particle_mass go together.")
        if sum(form is not None for form in (self.eps, self.alpha, self.hbar)) != 1:
            raise InputError(
                "problem.eps: give either eps or alpha, or else hbar and particle_mass."
            )
        if self.boundary is not None:
            with about("problem.boundary"):
                object.__setattr__(
                    self, "boundary", checks.choice(self.boundary, ("walls", "periodic"))
                )
        with about("problem.normalize"):
            object.__setattr__(self, "normalize", checks.flag(self.normalize))
        if (self.initial is None) == (self.amplitude is None):
            raise InputError("problem.initial: give either initial, or amplitude and phase.")
        if self.phase is not None and (self.amplitude is None or self.alpha is not None):
            raise InputError(
                "problem.phase: it needs amplitude, and eps or hbar. Otherwise put the phase into "
                "initial."
            )
        if self.potential is None:
            raise InputError("problem.potential: write 0 for no potential.")


def example_points(cuts: Sequence[float], end: float) -> dict[str, np.ndarray]:
    """Pairs of `x` and `t` inside the domain and the run, at which to try out the data."""
    return {"x": cuts[0] + (cuts[-1] - cuts[0]) * _EXAMPLE_FRACTIONS, "t": end * _EXAMPLE_FRACTIONS}


def _described(datum: Any) -> Any:
    if isinstance(datum, list):
        return list(map(_described, datum))
    return getattr(datum, "text", None) or {"opaque": datum.identity}
