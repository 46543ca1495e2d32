"""A packet in a harmonic well with one narrow feature hidden in its data, and its solution by
methods that share no code with the solver."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.fft import dst
from scipy.integrate import solve_ivp
from scipy.linalg import eigh

from jaxschro import Problem

EPS, HALF, MODES = 0.5, 6.0, 800
# Each has the height 1 or so, and the width 1.
SHAPES = {
    "square": ("where(abs(S) < 1, 1, 0)", lambda xp, s: xp.where(abs(s) < 1, 1.0, 0.0)),
    "Gaussian": ("exp(-S**2)", lambda xp, s: xp.exp(-(s**2))),
    "sech²": ("sech(S)**2", lambda xp, s: 1 / xp.cosh(s) ** 2),
    "tanh pair": ("(tanh(4 * (S + 1)) - tanh(4 * (S - 1))) / 2", lambda xp, s: (xp.tanh(4 * (s + 1)) - xp.tanh(4 * (s - 1))) / 2),
    "Lorentzian": ("1 / (1 + S**2)", lambda xp, s: 1 / (1 + s**2)),
}  # fmt: skip
KINDS = ["potential in x", "potential in t", "source in x", "source in t", "initial value"]


class Case(NamedTuple):
    kind: str
    description: str
    problem: Problem
    error_of: object  # takes a solution


def quadrature(start, end, pieces, centre=None, width=1.0):
    cuts = np.linspace(start, end, pieces + 1)
    if centre is not None:
        offsets = width * np.append(np.arange(0, 4, 0.25), 4 * 1.5 ** np.arange(40))
        cuts = np.unique(
            np.concatenate([cuts, centre - offsets, centre + offsets]).clip(start, end)
        )
    points, weights = np.polynomial.legendre.leggauss(10)
    half = np.diff(cuts)[:, None] / 2
    return (cuts[:-1, None] + half * (points + 1)).ravel(), (half * weights).ravel(), cuts


def sines(x):
    return np.sin(np.outer(x + HALF, np.arange(1, MODES + 1) * np.pi / (2 * HALF))) / np.sqrt(HALF)


@cache
def well():
    x, weights, _ = quadrature(-HALF, HALF, 500)
    table = sines(x)
    kinetic = EPS / 2 * (np.arange(1, MODES + 1) * np.pi / (2 * HALF)) ** 2
    matrix = np.diag(kinetic) + (table.T * weights * x**2 / (2 * EPS)) @ table
    return x, weights, table, matrix, eigh(matrix)


def kicked(force, cuts, q, p):
    """The classical path and its action give the Gaussian in `x² / 2 + x force(t)`."""

    def rates(t, y):
        return [y[1], -y[0] - force(t), y[1] ** 2 / 2 - y[0] ** 2 / 2 - y[0] * force(t)]

    state = [q, p, 0]
    for start, end in zip(cuts[:-1], cuts[1:], strict=True):
        margin = 1e-9 * (end - start)
        state = solve_ivp(
            rates, (start + margin, end - margin), state, "DOP853", rtol=1e-11, atol=1e-13
        ).y[:, -1]
    q, p, action = state
    return lambda x: np.exp(
        -((x - q) ** 2) / (2 * EPS) + 1j * (p * (x - q) + action) / EPS - 0.5j * cuts[-1]
    )


def in_many_modes(initial, end, cells=2**14, samples=2**22, steps=2000):
    """By Strang splitting in sines: the places, the final wave, and the mass that the sines miss."""
    x, fine = (np.linspace(-HALF, HALF, n + 1)[1:-1] for n in (cells, samples))
    kept, missed = np.split(dst(initial(fine), 1, norm="ortho"), [x.size])
    u, k = dst(kept, 1, norm="ortho") * np.sqrt(cells / samples), end / steps
    kick = np.exp(-0.25j * k * x**2 / EPS)
    drift = np.exp(-0.5j * k * EPS * (np.arange(1, cells) * np.pi / (2 * HALF)) ** 2)
    for _ in range(steps):
        u = kick * dst(drift * dst(kick * u, 1, norm="ortho"), 1, norm="ortho")
    return x, u, missed @ missed * 2 * HALF / samples


def hidden_case(seed):
    rng = np.random.default_rng([11, seed])
    kind, name, as_text = KINDS[seed % 5], list(SHAPES)[seed // 5 % 5], bool(rng.integers(2))
    end, q, p = rng.uniform([0.3, -0.7, -0.5], [1, 0.7, 0.5]).tolist()
    in_time = kind.endswith("t")
    width = float((end if in_time else 2 * HALF) * 10 ** rng.uniform(-6, -2))
    centre = float(rng.uniform(0.1, 0.9) * end if in_time else rng.uniform(-1.5, 1.5))
    # The area is what moves the solution, but for the initial value, where it is the height.
    size = float(rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 0))
    height = size if kind == "initial value" else size * (0.25 if in_time else 0.05) / width
    text, shape = SHAPES[name]
    text = f"{height!r} * " + text.replace(
        "S", f"(({'t' if in_time else 'x'} - {centre!r}) / {width!r})"
    )
    packet_text = f"exp(-(x - {q!r})**2 / (2 * eps) + 1j * {p!r} * (x - {q!r}) / eps)"

    def feature(s, xp=np):
        with np.errstate(over="ignore"):
            return height * shape(xp, (s - centre) / width)

    def packet(x, xp=np):
        return xp.exp(-((x - q) ** 2) / (2 * EPS) + 1j * p * (x - q) / EPS)

    key, given_text, function = {
        "potential in x": ("potential", f"x**2 / 2 + {text}", lambda x: x**2 / 2 + feature(x, jnp)),
        "potential in t": (
            "potential",
            f"x**2 / 2 + x * {text}",
            lambda x, t: x**2 / 2 + x * feature(t, jnp),
        ),
        "source in x": (
            "source",
            f"{text} * exp(-0.3j * t)",
            lambda x, t: feature(x, jnp) * jnp.exp(-0.3j * t),
        ),
        "source in t": (
            "source",
            f"{text} * exp(-4 * (x - 1)**2)",
            lambda x, t: feature(t, jnp) * jnp.exp(-4 * (x - 1) ** 2),
        ),
        "initial value": (
            "initial",
            f"{packet_text} + {text}",
            lambda x: packet(x, jnp) + feature(x, jnp),
        ),
    }[kind]
    data = {
        "potential": "x**2 / 2",
        "initial": packet_text,
        key: given_text if as_text else function,
    }

    def error_of(solution):
        (x, weights, *_), (exact, beyond) = well(), truth()
        error = np.sqrt(weights @ abs(solution.u(x) - exact) ** 2 + beyond)
        if kind == "initial value" and error > solution.bound:
            # A solver may hold more modes than `truth`, which would count them as an error.
            x, spread, beyond = in_many_modes(feature, end)
            exact = kicked(lambda t: 0, [0, end], q, p)(x) + spread
            error = np.sqrt((x[1] - x[0]) * (abs(solution.u(x) - exact) ** 2).sum() + beyond)
        return error

    @cache
    def truth():
        """The final wave, and the mass of it that the sines miss."""
        x, weights, table, matrix, (energies, states) = well()
        t, t_weights, t_cuts = quadrature(0, end, 40, centre, width)
        if kind == "potential in t":
            return kicked(feature, t_cuts, q, p)(x), 0
        start, added, beyond = (weights * packet(x)) @ table, 0, 0
        if not in_time:
            y, y_weights, _ = quadrature(-HALF, HALF, 500, centre, width)
            y_table = sines(y)
            moments = (y_weights * feature(y)) @ y_table
        if kind == "potential in x":
            energies, states = eigh(matrix + (y_table.T * y_weights * feature(y) / EPS) @ y_table)
        elif kind == "initial value":
            start, beyond = start + moments, max(y_weights @ feature(y) ** 2 - moments @ moments, 0)
        elif kind == "source in x":
            added = (
                moments @ states * np.expm1(1j * (energies - 0.3) * end) / (1j * (energies - 0.3))
            )
        else:
            profile = (weights * np.exp(-4 * (x - 1) ** 2)) @ table @ states
            added = profile * (np.exp(1j * np.outer(energies, t)) @ (t_weights * feature(t)))
        exact = table @ (states @ (np.exp(-1j * energies * end) * (start @ states + added)))
        return exact, beyond

    description = f"{seed}: {name} in the {kind}, width {width:.1e}, size {size:.1e}, {'text' if as_text else 'function'}"
    return Case(kind, description, Problem((-HALF, HALF), end, eps=EPS, **data), error_of)
