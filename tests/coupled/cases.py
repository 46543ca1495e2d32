"""Seeded random sweeps on two or three surfaces, whose rows differ by `a` and `b` in (0, 1)."""

from dataclasses import dataclass, replace
from itertools import combinations
from random import Random

import numpy as np
from scipy.interpolate import make_interp_spline

from jaxschro import Problem, Tabulated, solve_many

HALF_LENGTH = 6
REGION = (-0.5, 1.25)
OBSERVABLE = "tanh(x) + 0.5"
TARGET = "exp(-(x - 0.3)**2 + 1j * x)"
TABLE_PLACES = np.linspace(-HALF_LENGTH, HALF_LENGTH, 25)
_ANGLE = f"(pi * x / {HALF_LENGTH})"
_FUNCTIONS = {name: getattr(np, name) for name in ("exp", "sin", "cos", "tanh", "pi")}


@dataclass(frozen=True)
class Table:
    """The samples of an expression, joined by splines of this degree."""

    text: str
    degree: int


@dataclass(frozen=True)
class Ground:
    """The lowest state of a surface."""

    surface: int


def sample(datum, x, t=0.0, **values):
    if isinstance(datum, Table):
        samples = sample(datum.text, TABLE_PLACES)
        return make_interp_spline(TABLE_PLACES, samples, datum.degree)(x) + 0 * t
    return eval(datum, _FUNCTIONS | values | {"x": x, "t": t}) + 0 * (x + t)


@dataclass(frozen=True)
class Case:
    potential: list[list[str | Table]]
    initial: list[str | Ground]
    eps: float
    times: tuple[float, ...]  # from the start to the end
    is_ring: bool
    absorber: tuple[float, float] | None
    normalize: bool
    has_kinks: bool  # the last surface is a linear table
    rows: list[dict[str, float]]
    tolerance: float

    @property
    def problem(self):
        return Problem(
            (-HALF_LENGTH, HALF_LENGTH),
            self.times[-1],
            eps=self.eps,
            potential=[list(map(_stated, row)) for row in self.potential],
            initial=list(map(_stated, self.initial)),
            parameters=self.rows[0],
            boundary="periodic" if self.is_ring else "walls",
            absorber=self.absorber,
            normalize=self.normalize,
        )

    @property
    def settings(self):
        return {"tolerance": self.tolerance, "times": list(self.times[1:])}

    def solve(self, **resources):
        others = len(self.initial) - 1
        return solve_many(
            self.problem,
            {name: [row[name] for row in self.rows] for name in "ab"},
            together=[["a", "b"]],
            regions={"middle": REGION},
            observables={"step": OBSERVABLE},
            overlaps={"last": [0] * others + [TARGET], "all": [TARGET] * (1 + others)},
            progress=False,
            **self.settings,
            **resources,
        )


def _stated(datum):
    if isinstance(datum, Table):
        interpolation = "linear" if datum.degree == 1 else "cubic"
        return Tabulated(TABLE_PLACES, sample(datum.text, TABLE_PLACES), interpolation)
    return f"eigenstate(0, surface={datum.surface})" if isinstance(datum, Ground) else datum


class _Dice(Random):
    def number(self, low, high):
        return round(self.uniform(low, high), 3)

    def chance(self, probability):
        return self.random() < probability


def draw(seed):
    """The seed's last bits decide the drive, the layers and the number of surfaces."""
    dice, count = _Dice(seed), 2 + (seed // 4 + seed) % 2
    is_driven, has_layers, is_ring = bool(seed & 1), bool(seed & 2), dice.chance(0.15)
    x = f"(2 * sin{_ANGLE})" if is_ring else "x"
    is_confined = not is_ring and not has_layers
    curves = [_curve(dice, x, is_confined) for _ in range(count)]
    curves[-1] = curves[0] if dice.chance(0.15) else curves[-1]
    matrix = [[curves[i] if i == j else "0" for j in range(count)] for i in range(count)]
    for i, j in combinations(range(count), 2):
        if (i, j) == (0, 1) or dice.chance(0.5):
            matrix[i][j], matrix[j][i] = _couplings(dice, x, is_driven, may_tabulate=j == 2)
        elif dice.chance(0.6):  # Entries that hold the same term share its matrix.
            matrix[i][j], matrix[j][i] = matrix[0][1], matrix[1][0]
    if is_driven and dice.chance(0.4):
        for i in dice.sample(range(count), dice.randint(1, count)):
            matrix[i][i] += f" + 0.5 * b * (1 + {x}) * cos(3 * t)"
    if dice.chance(0.25):
        matrix[1][1] += f" - 1j * (0.2 + b) * exp(-({x} - {dice.number(-1, 1)})**2)"
    if dice.chance(0.15):  # A loss on both surfaces makes up for a coupling that is one-sided.
        matrix[0][0] += " - 0.3j"
        matrix[1][1] += " - 0.2j"
        matrix[1][0] += f" + 0.4 * cos({x})"
    initial = [_packet(dice, is_ring, has_layers) if dice.chance(0.4) else "0" for _ in matrix]
    initial[dice.randrange(count)] = _packet(dice, is_ring, has_layers)
    if is_confined and dice.chance(0.35):
        initial[dice.randrange(count)] = Ground(0)
    elif not is_ring and "j" not in matrix[-1][-1] and dice.chance(0.3):
        matrix[-1][-1] = Table(_curve(dice, x, is_confined), dice.choice([1, 3, 3]))
    matrix[0][0] += f" + 0.5 * b * sin({x})"
    has_kinks = any(isinstance(entry, Table) and entry.degree == 1 for entry in matrix[-1])
    # Layers need many more modes, so those problems are shorter, fewer and looser.
    end, most_rows = (dice.number(0.5, 0.9), 2) if has_layers else (dice.number(0.6, 1.5), 3)
    return Case(
        matrix,
        initial,
        dice.choice([0.5, 0.7, 1.0]),
        (0.0, round(end * dice.uniform(0.2, 0.8), 3), end),
        is_ring,
        (3.0 if is_ring else 2.5, 3.0) if has_layers else None,
        dice.chance(0.5),
        has_kinks,
        [{name: dice.number(0, 1) for name in "ab"} for _ in range(dice.randint(1, most_rows))],
        10 ** dice.uniform(-3.7 if has_kinks or has_layers else -6, -3),
    )


def draw_moving(seed):
    """With a bump that moves in a coupling, and perhaps one on the diagonal."""
    case, dice = draw(seed), _Dice(-1 - seed)
    x, matrix = f"(2 * sin{_ANGLE})" if case.is_ring else "x", list(map(list, case.potential))

    def bump():
        path = dice.choice(["2 * t", "sin(3 * t)", "(1 + b) * t", "t**2"])
        return dice.choice([f"exp(-({x} - {path})**2)", f"0.5 / (1 + ({x} + {path})**2)"])

    coupling = dice.choice(["0.5", "a", "a * cos(2 * t + b)"]) + f" * {bump()}"
    matrix[0][1] += f" + {coupling}"
    matrix[1][0] += f" + {coupling}"
    matrix[0][0] += dice.choice(["", f" - {bump()}", f" - 0.5j * {bump()}"])
    return replace(case, potential=matrix, tolerance=max(case.tolerance, 1e-4))


def _curve(dice, x, is_confined):
    place, height = dice.number(-1, 1), dice.number(-1, 1)
    bump = dice.choice([f"tanh({x} - {place})", f"exp(-({x} - {place})**2)", "1"])
    well = f"{dice.number(0.3, 0.7)} * ({x} - {dice.number(-0.7, 0.7)})**2 + " * is_confined
    return f"{well}{height} * {bump}"


def _couplings(dice, x, is_driven, may_tabulate):
    """A conjugate pair. Its strength follows `a`."""
    shape = dice.choice(["1", f"exp(-({x} - {dice.number(-1, 1)})**2)", f"0.5 * {x}"])
    if may_tabulate and x == "x" and dice.chance(0.3):
        return (Table(f"0.4 * exp(-(x - {dice.number(-1, 1)})**2 / 2)", 3),) * 2
    phases = [None, None, "0.7", "3 * b", x]
    if is_driven:
        omega = dice.number(1, 4)
        shape += dice.choice([f" * cos({omega} * t + b)", " * exp(-20 * (t - 0.4)**2)", " * t"])
        phases += [f"{omega} * t", f"{x} - 2 * b * t"]
    size, phase = f"({dice.number(0.1, 0.5)} + a / 2) * {shape}", dice.choice(phases)
    if phase is None:
        return size, size
    return f"{size} * exp(1j * ({phase}))", f"{size} * exp(-1j * ({phase}))"


def _packet(dice, is_ring, is_fast):
    place, height = dice.number(-1, 1), dice.number(0.5, 1.2)
    if is_ring:
        turns = dice.randint(-4, 4)
        return f"{height} * exp(6 * cos({_ANGLE} - {place}) - 6 + {turns}j * {_ANGLE})"
    wavenumber = dice.number(-1, 1) * (3 if is_fast else 1.5)
    return (
        f"{height} * exp(-{dice.number(0.9, 1.5)} * (x - {place})**2 + 1j * ({wavenumber} + a) * x)"
    )
