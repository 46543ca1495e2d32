"""The problems of the benchmark `sweeps`, as a user states them and as the peers do."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxschro.api import solve_many
from jaxschro.bench.sweeps.peers import CoupledGridProblem, GridProblem
from jaxschro.problem.problem import Problem
from jaxschro.results.results import Results


@dataclass(frozen=True)
class Case:
    """A sweep to a tolerance.

    Attributes:
        statement: The arguments of its `Problem`, which is built within the timed call.
        known: For a column, its right values by the number of the row, as far as they are known.
    """

    name: str
    statement: Mapping[str, Any]
    tolerance: float
    over: Mapping[str, Sequence[float] | np.ndarray] = field(default_factory=dict)
    output: Mapping[str, Any] = field(default_factory=dict)
    known: Mapping[str, Mapping[int, float]] = field(default_factory=dict)

    @property
    def rows(self) -> np.ndarray:
        """The swept numbers, as `[row, name]`."""
        return np.array(list(product(*self.over.values())))

    @property
    def corners(self) -> list[int]:
        """The rows in which every swept number is at an end of its range."""
        rows = self.rows
        at_end = (rows == rows.min(axis=0)) | (rows == rows.max(axis=0))
        return np.flatnonzero(at_end.all(axis=1)).tolist()

    def thinned(self, count: int) -> "Case":
        """Keeps the middle value of each of `count` equal parts of every swept range."""
        middles = (np.arange(count) + 0.5) / count
        over = {
            name: np.take(values, (middles * len(values)).astype(int))
            for name, values in self.over.items()
        }
        return replace(self, over=over, known={})

    def solve(self, **settings: Any) -> Results:
        """The user's whole call."""
        first_row = {name: values[0] for name, values in self.over.items()}
        form: dict[str, Any] = {"eps": first_row.pop("eps")} if "eps" in first_row else {}
        parameters = {**self.statement.get("parameters", {}), **first_row}
        problem = Problem(**{**self.statement, **form, "parameters": parameters})
        settings |= {"tolerance": self.tolerance, "progress": False, **self.output}
        return solve_many(problem, self.over, **settings)


WELL_MAP = Case(
    "well-map",
    {
        "domain": (-4, 4),
        "final_time": 6,
        "eps": 0.1,
        "potential": "a * (x**2 - 1)**2 + b * x",
        "initial": "exp(-5 * (x + 1)**2)",
        "normalize": True,
    },
    1e-6,
    {"a": np.linspace(0.1, 0.5, 32), "b": np.linspace(0, 0.1, 32)},
)
WELL_MAP_ON_GRID = GridProblem(
    (-4, 4),
    6,
    eps=0.1,
    potential=lambda x, a, b: a * (x**2 - 1) ** 2 + b * x,
    initial=lambda x: (10 / np.pi) ** 0.25 * np.exp(-5 * (x + 1) ** 2),
    reaches_walls=False,
)

PULSE_MAP = Case(
    "pulse-map",
    {
        "domain": (-3.5, 14),
        "final_time": 40,
        "eps": 1,
        "potential": "12 * (1 - exp(-x / 2))**2 + field * x * sin(pi * t / 40)**2 * sin(omega * t)",
        "initial": "eigenstate(0)",
    },
    1e-5,
    {"field": np.linspace(0.1, 0.3, 32), "omega": np.linspace(1.8, 2.4, 32)},
    {"overlaps": {"first": "eigenstate(1)"}},
)
PULSE_MAP_ON_GRID = GridProblem(
    (-3.5, 14),
    40,
    eps=1,
    potential=lambda x, peak, omega: 12 * (1 - np.exp(-x / 2)) ** 2,
    field=lambda t, peak, omega: peak * jnp.sin(np.pi * t / 40) ** 2 * jnp.sin(omega * t),
)

BARRIER_HEIGHT, MOMENTUM_SPREAD = 8, 8**-0.5  # of the energy scan
ENERGY_SCAN = Case(
    "energy-scan",
    {
        "domain": (-32, 32),
        "final_time": 12,
        "eps": 1,
        "potential": f"{BARRIER_HEIGHT} / cosh(x)**2",
        "initial": "exp(-(x + 11)**2 / 8 + 1j * k * x)",
        "normalize": True,
        "absorber": 10,
    },
    1e-5,
    {"k": np.linspace(3, 5, 1024)},
)

SLOW_PACKETS = Case(
    "slow-packets",
    {
        "domain": (-60, 60),
        "final_time": 10,
        "eps": 1,
        "potential": "where((x > 0) & (x < 2), 2, 0)",
        "initial": "exp(-(x + 10)**2 / 98 + 1j * k * x)",
        "normalize": True,
    },
    1e-3,
    {"k": [0.5, 0.75, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5, 5.5, 6, 7, 8]},
    {"regions": {"transmitted": [2, 60]}},
    {"mass_transmitted": {0: 0.01459, 1: 0.01537, 2: 0.01711, 4: 0.23434}},
)

# An OH bond climbs five levels, in atomic units.
LADDER = Case(
    "ladder",
    {
        "domain": (0.7, 12),
        "final_time": "duration",
        "hbar": 1,
        "particle_mass": 1728.257,
        "potential": "0.1994 * (1 - exp(-1.189 * (x - 1.821)))**2"
        " - charge * x * exp(-x / reach) * field * sin(pi * t / duration)**2"
        " * cos(wavenumber / 219474.63 * (t - duration / 2))",
        "initial": "eigenstate(0)",
        "parameters": {
            "duration": 41341.37,
            "field": "328.5 / 5142.2067",
            "charge": "7.85 / 2.541746 * 0.52917721",
            "reach": "0.6 / 0.52917721",
        },
    },
    1e-2,
    {"wavenumber": [3418.19, 3424.19, 3430.19]},
    {"overlaps": {"fifth": "eigenstate(5)"}},
    {"population_fifth": {0: 0.748, 1: 0.999, 2: 0.781}},
)
LONG_LADDER = replace(
    LADDER,
    name="ladder, 32 rows",
    over={"wavenumber": np.linspace(3418.19, 3430.19, 32)},
    known={"population_fifth": {0: 0.748, 31: 0.781}},
)

# An electron passes between two quantum dots in 1 ns, in meV, nm and ps.
SHUTTLE = Case(
    "shuttle",
    {
        "domain": (-120, 120),
        "final_time": 1000,
        "hbar": 0.6582119569,
        "particle_mass": "0.19 * 5.6856301e-3",
        "potential": "-(21 - t / 500) * exp(-(x + 20)**2 / 450)"
        " - (19 + t / 500) * exp(-(x - 20)**2 / 450)",
        "initial": "eigenstate(0)",
    },
    1e-3,
    output={"regions": {"right": [0, 120]}},
    known={"mass_right": {0: 0.972}},
)

# An atom in a strong pulse.
HARMONICS = Case(
    "harmonics",
    {
        "domain": (-100, 100),
        "final_time": "8 * pi / omega",
        "eps": 1,
        "potential": "-1 / sqrt(x**2 + 2) + 0.07549 * x * sin(omega * t / 8)**2 * cos(omega * t)",
        "initial": "eigenstate(0)",
        "absorber": 40,
        "parameters": {"omega": 0.056954},
    },
    1e-2,
    output={
        "times": {"count": 4401},
        "observables": {"acceleration": "-x / (x**2 + 2)**1.5"},
        "overlaps": {"ground": "eigenstate(0)"},
    },
    known={"population_ground": {0: 0.4286}},
)

# Tully's single avoided crossing, in atomic units.
CROSSING = Case(
    "crossing",
    {
        "domain": (-25, 25),
        "final_time": 2400,
        "hbar": 1,
        "particle_mass": 2000,
        "potential": [
            ["0.01 * sign(x) * (1 - exp(-1.6 * abs(x)))", "0.005 * exp(-x**2)"],
            ["0.005 * exp(-x**2)", "-0.01 * sign(x) * (1 - exp(-1.6 * abs(x)))"],
        ],
        "initial": ["exp(-(x + 6)**2 + 1j * k * x)", "0"],
        "normalize": True,
    },
    1e-3,
    {"k": np.linspace(10, 20, 101)},
    known={"surface_1": {0: 0.847000, 50: 0.676937, 100: 0.507653}},
)


def _single_crossing(x: np.ndarray) -> np.ndarray:
    curve, coupling = 0.01 * np.sign(x) * (1 - np.exp(-1.6 * abs(x))), 0.005 * np.exp(-(x**2))
    return np.array([[curve, coupling], [coupling, -curve]])


CROSSING_ON_GRID = CoupledGridProblem(
    (-25, 25),
    2400,
    mass=2000,
    potential=_single_crossing,
    initial=lambda x, k: np.outer([(2 / np.pi) ** 0.25, 0], np.exp(-((x + 6) ** 2) + 1j * k * x)),
)

SHORT_WELL = Case("double well, T = 6", WELL_MAP.statement, 1e-5, {"a": [0.3], "b": [0.05]})
LONG_WELL = replace(
    SHORT_WELL, name="double well, T = 600", statement={**WELL_MAP.statement, "final_time": 600}
)

BOX = Case(
    "box",
    {
        "domain": (0, 1),
        "final_time": 0.5,
        "eps": 1,
        "initial": "sqrt(30) * x * (1 - x)",
        "boundary": "walls",
    },
    1e-5,
)

PACKET = Case(
    "smooth packet",
    {
        "domain": (-3, 3),
        "final_time": 1,
        "eps": 0.05,
        "potential": "x**2 / 2",
        "amplitude": "exp(-10 * (x - 1)**2)",
    },
    1e-8,
)
