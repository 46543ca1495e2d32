"""The equation and its data."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

import numpy as np

from jaxschro.errors import InputError
from jaxschro.formulas.expression import Expression
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.given import as_formula, as_table, as_wave
from jaxschro.formulas.syntax import canonical_name, is_usable_name
from jaxschro.formulas.tables import END_SLACK
from jaxschro.formulas.tabulated import Tabulated
from jaxschro.formulas.tracing.function import FrozenFunction
from jaxschro.notices import Code, Notice
from jaxschro.problem import checks
from jaxschro.problem.checks import about
from jaxschro.problem.layers import layer_formulas
from jaxschro.problem.values import Definitions
from jaxschro.shapes import Array, Scalar, Values

RESOLUTIONS = ("cells", "mesh_size", "steps", "time_step")
TOLERANCES = ("tolerance", "tol_space", "tol_time")
SWEEPABLE = ("eps", "alpha", "final_time", "degree", *RESOLUTIONS, "energy_shift", *TOLERANCES)
# Added later, so a parameter of that name keeps it.
SWEEPABLE_IF_FREE = ("order", "frame")
_RESERVED = {"x", "t", "pi", "together", *SWEEPABLE}
_UNITS = ("hbar", "particle_mass")
_DATA = ("potential", "amplitude", "phase", "initial", "source", "exact")
_SOME = np.arange(1, 62) * 0.618034 % 1  # fractions that are spread evenly, in no order


@dataclass(frozen=True, eq=False)
class Problem:
    """`u_t - iα u_xx + i g u = source` on `domain`, between walls or on a ring.

    With `eps`, `α = eps / 2` and `g = potential / eps`; with `alpha`, `g = potential`; with `hbar`,
    `α = hbar / (2 particle_mass)` and `g = potential / hbar`. The initial value is `initial`, or
    `amplitude * exp(1j * phase / eps)`. Data are numbers, expressions, or `jax.numpy` functions
    whose arguments are named `x`, `t`, `eps` or after `parameters`.
    """

    domain: Sequence[float | str]
    final_time: float | str
    _: KW_ONLY
    eps: float | str | None = None
    alpha: float | str | None = None
    potential: Any = 0
    amplitude: Any = None
    phase: Any = None
    initial: Any = None
    source: Any = None
    exact: Any = None
    breakpoints: Sequence[float | str] = ()
    time_breakpoints: Sequence[float | str] = ()
    parameters: Mapping[str, float | str] = field(default_factory=dict)

    hbar: float | str | None = None
    particle_mass: float | str | None = None
    boundary: str | None = None
    absorber: float | str | Sequence[float | str] | None = None
    normalize: bool = False
    definitions: Definitions = field(init=False, repr=False)
    data: dict[str, Formula] = field(init=False, repr=False)
    values: dict[str, float] = field(init=False, repr=False)  # eps or alpha, and the parameters

    _table: Tabulated | None = field(init=False, repr=False)
    layers: tuple[Formula, ...] = field(init=False, repr=False)
    total_potential: Formula = field(init=False, repr=False)  # with the absorbers

    def __post_init__(self) -> None:
        self._check_form()
        object.__setattr__(self, "definitions", self._read_definitions())
        object.__setattr__(self, "values", self.definitions.resolve({}))
        with about("problem.potential"):
            object.__setattr__(self, "_table", copy.deepcopy(as_table(self.potential)))
        for name in ("domain", "breakpoints", "time_breakpoints", "parameters", "absorber"):
            object.__setattr__(self, name, copy.copy(getattr(self, name)))
        (left, *_, right), _ = self.geometry(self.values, self.final_time)
        examples = self.examples
        object.__setattr__(self, "data", {})
        for name in _DATA:
            if getattr(self, name) is not None:
                with about(f"problem.{name}"):
                    self.data[name] = self._read_formula(name, examples)
        self.absorber_widths(self.values, right - left)
        layers, total = (
            layer_formulas() if self.absorber is not None else (),
            self.data["potential"],
        )
        if layers:
            total = Formula(total.tree({}) - 1j * (layers[0].tree({}) + layers[1].tree({})))
        object.__setattr__(self, "layers", layers)
        object.__setattr__(self, "total_potential", total)

    def __getstate__(self) -> dict[str, Any]:
        """Workers get the frozen formulas, and need not import the functions."""
        return vars(self) | {
            name: it for name, it in self.data.items() if not isinstance(it, Expression)
        }

    @property
    def examples(self) -> Values:
        """The values, with some places and times."""
        (left, *_, right), (*_, end) = self.geometry(self.values, self.final_time)
        return {**self.values, "x": left + (right - left) * _SOME, "t": end * _SOME}

    @property
    def time_dependent(self) -> bool:
        return "t" in self.data["potential"].names

    @property
    def autonomous(self) -> bool:
        return not self.time_dependent and "source" not in self.data

    def coefficients(self, values: Values) -> tuple[Scalar, Scalar]:
        """α, and the factor that turns the potential into `g`."""
        alpha = values["alpha"] if self.eps is None else values["eps"] / 2
        return alpha, 1 / self.action(values)

    def action(self, values: Values) -> Scalar:
        """What stands for ħ."""
        return 1.0 if self.alpha is not None else values["hbar" if self.eps is None else "eps"]

    def initial_value(
        self, library: Any, values: Values, x: Array, data: Mapping[str, Formula] | None = None
    ) -> Array:
        """As it was given, not normalised. `data` stand in for the problem's own."""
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
        if self.absorber is None:
            return ()
        with about("problem.absorber"):
            widths = [checks.number(it, values) for it in checks.listed(self.absorber)]
            widths *= 2 if len(widths) == 1 else 1
            if len(widths) != 2 or min(widths) < 0 or sum(widths) >= length:
                raise InputError(
                    "expected a width, or [left, right], that leaves some of the domain free, not "
                    f"{self.absorber}."
                )
        return tuple(widths)

    def require_unchanged(self) -> None:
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
                f"{default}. To keep that, rename the argument or bind it with functools.partial; to "
                "silence this, remove the default.",
            )
            for name, formula in self.data.items()
            if isinstance(formula, FrozenFunction)
            for argument, default in formula.replaced_defaults.items()
        ]
        return stray_es + defaults

    def geometry(
        self, values: Mapping[str, float], final_time: float | str
    ) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The ends and breakpoints in space, and those in time."""
        with about("problem.domain"):
            if any(np.ndim(it) for it in checks.listed(self.domain)):
                raise InputError(
                    "it must be one interval, [left, right]: jaxschro has one dimension. For two "
                    "wells, take an interval that holds both, with a high potential between them."
                )
            ends = [checks.number(end, values) for end in checks.listed(self.domain)]
            if len(ends) != 2 or not 1e-100 < ends[1] - ends[0] < 1e100:
                raise InputError(f"expected [left, right] with left < right, not {self.domain}.")
        with about("problem.final_time"):
            end_time = checks.positive(final_time, values)
        with about("problem.breakpoints"):
            jumps = [checks.number(x, values) for x in checks.listed(self.breakpoints)]
            if outside := [x for x in jumps if not ends[0] <= x <= ends[1]]:
                raise InputError(f"{outside[0]:g} lies outside the domain.")
        with about("problem.time_breakpoints"):
            switches = [checks.number(t, values) for t in checks.listed(self.time_breakpoints)]
            if any(t < 0 for t in switches):
                raise InputError("times must not be negative.")
        if (table := self._table) is not None:
            slack = END_SLACK * (ends[1] - ends[0])
            if table.outside:
                jumps += table.x[[0, -1]].tolist()
            elif table.x[0] > ends[0] + slack or table.x[-1] < ends[1] - slack:
                raise InputError(
                    f"problem.potential: the table covers [{table.x[0]:g}, {table.x[-1]:g}], "
                    f"but the domain is [{ends[0]:g}, {ends[1]:g}]. Extend it, or give it "
                    'outside = "hold" or "zero".'
                )
            jumps += table.jumps
        return cut_at(ends[0], ends[1], jumps), cut_at(0.0, end_time, switches)

    def describe(self) -> dict[str, Any]:
        """The arguments as plain data; a function or a table stands as its fingerprint."""
        described: dict[str, Any] = {}
        for name in (item.name for item in fields(self) if item.init):
            given = getattr(self, name)
            if name in self.data:
                datum = self.data[name]
                described[name] = getattr(datum, "text", None) or {"opaque": datum.identity}
            elif name == "parameters":
                described[name] = {
                    key: self.definitions.given[key] for key in map(canonical_name, given)
                }
            elif name in ("boundary", "normalize"):
                described |= {name: given} if given else {}
            elif given is not None:
                plain = [it if isinstance(it, str) else float(it) for it in checks.listed(given)]
                described[name] = plain[0] if name in (*SWEEPABLE, *_UNITS) else plain
        return described

    def _check_form(self) -> None:
        if (self.hbar is None) != (self.particle_mass is None):
            raise InputError("problem.hbar: hbar and particle_mass go together.")
        if sum(it is not None for it in (self.eps, self.alpha, self.hbar)) != 1:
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

    def _read_definitions(self) -> Definitions:
        form = {
            name: getattr(self, name)
            for name in ("eps", "alpha", *_UNITS)
            if getattr(self, name) is not None
        }
        with about("parameters"):
            given = checks.table(self.parameters)
        taken, parameters = {*form, *_RESERVED} - ({"alpha"} if "eps" in form else set()), {}
        for key, value in given.items():
            name = canonical_name(key)
            if name in taken or name in parameters or not is_usable_name(name):
                raise InputError(
                    f"parameters.{key}: this name is taken, or is not a plain word; choose another."
                )
            parameters[name] = value
        return Definitions(form, parameters)

    def _read_formula(self, name: str, examples: Values) -> Formula:
        at_start = name in ("amplitude", "phase")
        known = "x", *(() if at_start else "t"), *self.values
        given, is_wave = getattr(self, name), name in ("initial", "amplitude")
        datum = (as_wave if is_wave else as_formula)(given, known, examples)
        if not is_wave and name != "potential" and as_table(given) is not None:
            raise InputError(
                "only the potential and the initial value can be tables. Call a Tabulated from a "
                "function."
            )
        if not is_wave and datum.details("eigenstate"):
            raise InputError("eigenstate(n) goes into initial, amplitude and overlaps only.")
        try:
            datum.sample(self.values, np.zeros(1))
        except TypeError:
            raise InputError("it applies a function of real numbers to a complex one.") from None
        if name == "phase" and datum.is_complex:
            raise InputError("must be real.")
        if (
            name == "potential"
            and datum.is_complex
            and np.any(datum.evaluate(np, examples).imag > 0)
        ):
            raise InputError("must be real, or have no positive imaginary part.")
        return datum


def cut_at(start: float, end: float, points: Sequence[float]) -> tuple[float, ...]:
    """The interval's ends with the points inside it; points that differ by rounding are one."""
    slack, cuts = 1e-12 * (end - start), [start]
    for point in sorted(points):
        if cuts[-1] + slack < point < end - slack:
            cuts.append(point)
    return (*cuts, end)
