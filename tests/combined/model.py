"""A case, in the reduced place `y` and time `s`: `iε v_s = -(ε²/2) v_yy + V v + iε F`."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import scipy.special

HALF_LENGTH = 5.0
_NAMES = "sin cos exp tanh sqrt abs where hypot sinc logaddexp sign arctan minimum maximum pi"
_DESCRIBED = (
    *("phase", "source", "boundary", "absorber", "normalize", "breakpoints", "time_breakpoints"),
    *("style", "method", "is_stored", "times", "momentum_regions", "spectra"),
)


def evaluate(text: str, library: Any, erf: Callable, **values: Any) -> Any:
    """By Python itself, so that the meaning of a text does not come from jaxschro's parser."""
    names = {name: getattr(library, name) for name in _NAMES.split()}
    return eval(text, names | {"erf": erf, "sech": lambda z: 1 / library.cosh(z)} | values)


@dataclass(frozen=True)
class Units:
    """`x = origin + length y`, `t = time s`, and `u = v / √length`."""

    form: Literal["eps", "alpha", "hbar"]
    eps: float  # the reduced one
    length: float = 1.0
    time: float = 1.0
    origin: float = 0.0
    hbar: float = 1.0

    @property
    def alpha(self) -> float:
        return self.eps / 2 * self.length**2 / self.time

    @property
    def action(self) -> float:
        return {"eps": 2 * self.alpha, "alpha": 1.0, "hbar": self.hbar}[self.form]

    @property
    def energy(self) -> float:
        return self.action / (self.eps * self.time)

    def x(self, y: Any) -> Any:
        return self.origin + self.length * y

    def y(self, x: Any) -> Any:
        return (x - self.origin) / self.length


@dataclass(frozen=True)
class Table:
    knots: np.ndarray
    values: np.ndarray
    interpolation: Literal["linear", "cubic"]


@dataclass(frozen=True)
class Term:
    """A function of `y` and `s`. Unless more is given, `text` defines it for both solvers."""

    text: str
    breaks: tuple[float, ...] = ()  # where it is rough, or changes its scale
    time_breaks: tuple[float, ...] = ()
    wavenumber: float = 0.0  # if it oscillates faster than the wave
    traced: Callable | None = None  # what jaxschro gets in place of the text
    plain: Callable | None = None  # what the reference gets in place of the text
    table: Table | None = None  # if jaxschro gets the bare table
    label: str = ""
    is_cut_short: bool = False  # it reads a table past its ends
    is_text_only: bool = False  # no function could say what its text does

    @property
    def is_driven(self) -> bool:
        return re.search(r"\bs\b", self.text) is not None

    def __call__(self, y: np.ndarray, s: Any = 0.0, **names: Any) -> np.ndarray:
        if self.plain is not None:
            return self.plain(y, s) + 0 * y
        with np.errstate(over="ignore"):
            return evaluate(self.text, np, scipy.special.erf, y=y, s=s, **names) + 0 * y

    def __str__(self) -> str:
        return self.label or self.text


# Stands for the final wave of `Case.earlier`, as an initial value or in an overlap.
EARLIER = Term("earlier(y)")
# Stands for the case's own initial value, in an overlap.
INITIAL = Term("initial")


@dataclass(frozen=True)
class Packet:
    """`exp(i (curvature (y - centre)² / 2 + momentum (y - centre) + action) / ε + log_height)`."""

    centre: float
    momentum: float
    curvature: complex
    log_height: complex
    action: float = 0.0


@dataclass(frozen=True)
class Quadratic:
    """Says that `V = stiffness y² / 2 - force y - i ε decay`, and that the wave is a Gaussian."""

    stiffness: Term
    force: Term
    decay: float
    start: Packet | None  # before the kick; None for that of the earlier case
    kick: float  # the phase is `kick y`


@dataclass(frozen=True)
class Case:
    seed: int
    units: Units
    duration: float
    potential: tuple[Term, ...]
    initial: Term
    method: Mapping[str, Any]  # settings of the solver, which have no units
    phase: Term | None = None
    source: Term | None = None
    offset: float = 0.0  # added to the potential, in the user's units
    boundary: Literal["walls", "periodic"] | None = None
    absorber: tuple[float, float] | None = None
    normalize: bool = False
    breakpoints: tuple[float, ...] = ()  # declared ones, which leave the equation as it is
    time_breakpoints: tuple[float, ...] = ()
    style: Literal["text", "parameters", "function", "partial"] = "text"
    earlier: "Case | None" = None
    quadratic: Quadratic | None = None
    times: tuple[float, ...] = ()  # saved, besides the first and the last
    regions: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    observables: Mapping[str, Term] = field(default_factory=dict)
    overlaps: Mapping[str, Term] = field(default_factory=dict)
    momentum_regions: Mapping[str, tuple[float, float]] = field(default_factory=dict)  # wavenumbers
    spectra: tuple[str, ...] = ()
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)  # that texts read
    tables: Mapping[str, Table] = field(default_factory=dict)  # likewise
    is_stored: bool = False  # then what is checked is read back from a folder
    levels: int = 0  # how many are asked of `eigenstates`

    @property
    def is_ring(self) -> bool:
        return self.boundary == "periodic"

    @property
    def ends(self) -> tuple[float, float]:
        """Those that the user's rounded numbers state."""
        return self.rounded(-HALF_LENGTH), self.rounded(HALF_LENGTH)

    def rounded(self, y: float) -> float:
        return self.units.y(self.units.x(y))

    def __str__(self) -> str:
        units = self.units
        parts = {
            units.form: f"ε={units.eps:g} length={units.length:g} time={units.time:g}",
            "origin": units.origin / units.length,
            "offset": self.offset / units.energy,
            "duration": self.duration,
            "V": " + ".join(map(str, self.potential)),
            "v0": self.initial,
            **{name: getattr(self, name) for name in _DESCRIBED},
            **self.regions,
            **self.observables,
            **self.overlaps,
            "levels": self.levels,
            "earlier": self.earlier and f"[{self.earlier}]",
        }
        return f"seed {self.seed}: " + "; ".join(f"{k} {v}" for k, v in parts.items() if v)
