"""How a sweep is solved without jaxschro: by splitting under `vmap`, or by diagonalising each row.

Neither method estimates its error, and neither shares any code with the solver.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# Blanes and Moan's symmetric splitting of order 4, with six stages (J. Comput. Appl. Math. 142).
_OUTER_KICKS = [0.0792036964311957, 0.353172906049774, -0.0420650803577195]
_OUTER_DRIFTS = [0.209515106613362, -0.143851773179818]
_KICKS = np.array([*_OUTER_KICKS, 1 - 2 * sum(_OUTER_KICKS), *_OUTER_KICKS[::-1]])
_DRIFTS = np.array([*_OUTER_DRIFTS, *2 * [0.5 - sum(_OUTER_DRIFTS)], *_OUTER_DRIFTS[::-1]])
_ROWS_AT_ONCE = 64  # keeps the waves of one `vmap` in the cache


@dataclass(frozen=True)
class GridProblem:
    """The equation `iε u_t = -ε²/2 u_xx + (potential(x, *row) + x field(t, *row)) u`.

    Attributes:
        potential: A NumPy function that broadcasts over the row's numbers.
        initial: The initial value, of norm 1. None is the ground state, which all rows must share.
        field: A `jax.numpy` function, or None for a static problem.
        reaches_walls: If the wave does not, splitting takes the domain as a ring, at half the cost.
    """

    domain: tuple[float, float]
    final_time: float
    eps: float
    potential: Callable[..., np.ndarray]
    initial: Callable[[np.ndarray], np.ndarray] | None = None
    field: Callable[..., Any] | None = None
    reaches_walls: bool = True

    @property
    def length(self) -> float:
        return self.domain[1] - self.domain[0]


@dataclass(frozen=True)
class CoupledGridProblem:
    """The equation `i u_t = -u_xx / (2 mass) + potential(x) u`, for a wave that meets no wall.

    Attributes:
        potential: A NumPy function that gives the Hermitian matrix, as `[row, column, place]`.
        initial: A NumPy function of `x` and the row's numbers, as `[surface, place]`, of norm 1.
    """

    domain: tuple[float, float]
    final_time: float
    mass: float
    potential: Callable[[np.ndarray], np.ndarray]
    initial: Callable[..., np.ndarray]


@dataclass(frozen=True)
class RingWaves:
    """Each row's final wave, at equally spaced points of a ring that begins at `start`."""

    start: float
    period: float
    values: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The trigonometric interpolants, as `[row, place]` or `[row, surface, place]`."""
        k = _wavenumbers(self.values.shape[-1], self.period)
        return np.fft.fft(self.values, norm="forward") @ np.exp(1j * np.outer(k, x - self.start))


def diagonalise(problem: GridProblem, rows: np.ndarray, points: int) -> RingWaves:
    """Solves a static problem exactly in time, on the sine grid of `points` intervals."""
    assert problem.field is None
    x, kinetic = _sine_grid(problem, points)
    u0, waves = _initial(problem, rows, points), []
    for row in rows:
        energies, states = np.linalg.eigh(kinetic + np.diag(problem.potential(x, *row)))
        amplitudes = np.exp(-1j * energies * problem.final_time / problem.eps) * (u0 @ states)
        waves.append(states @ amplitudes.real + 1j * (states @ amplitudes.imag))
    return RingWaves(problem.domain[0], 2 * problem.length, _oddly_extended(np.array(waves)))


def split(problem: GridProblem, rows: np.ndarray, points: int, steps: int) -> RingWaves:
    """Splitting of order 4 on `points` intervals. It compiles once for each shape."""
    x = np.linspace(*problem.domain, points + 1)
    u0 = _initial(problem, rows, points)
    if problem.reaches_walls:
        period, u0 = 2 * problem.length, _oddly_extended(u0)
    else:
        period, u0, x = problem.length, np.pad(u0, (1, 0)), x[:-1]
    potentials = np.broadcast_to(problem.potential(x, *rows.T[..., None]), (len(rows), x.size))
    kinetic = problem.eps / 2 * _wavenumbers(u0.size, period) ** 2
    with jax.enable_x64(True):
        waves = _split_rows(
            problem, rows, potentials, x=x, kinetic=kinetic, u0=u0 + 0j, steps=steps
        )
    return RingWaves(problem.domain[0], period, np.asarray(waves))


@partial(jax.jit, static_argnums=0)
def _split_rows(
    problem: GridProblem,
    rows: jax.Array,
    potentials: jax.Array,
    *,
    x: jax.Array,
    kinetic: jax.Array,
    u0: jax.Array,
    steps: jax.Array,
) -> jax.Array:
    step = problem.final_time / steps
    drifts = jnp.exp(-1j * step * _DRIFTS[:, None] * kinetic)
    # The last kick of a step is joined to the first of the next. Time passes in the drifts.
    weights = np.array([*_KICKS[1:-1], 2 * _KICKS[0]])
    fractions = np.cumsum(_DRIFTS)

    def solve_row(data: tuple[jax.Array, jax.Array]) -> jax.Array:
        row, static = data

        def kick(weight: Any, t: Any) -> jax.Array:
            potential = static + x * problem.field(t, *row) if problem.field else static
            angle = -weight * step / problem.eps * potential
            phase = jax.lax.complex(jnp.cos(angle), jnp.sin(angle))
            return jnp.concatenate([phase, phase[-2:0:-1]]) if problem.reaches_walls else phase

        static_kicks = [kick(weight, 0.0) for weight in weights]

        def advance(n: jax.Array, u: jax.Array) -> jax.Array:
            for stage, (weight, fraction) in enumerate(zip(weights, fractions, strict=True)):
                u = jnp.fft.ifft(drifts[stage] * jnp.fft.fft(u))
                u *= kick(weight, (n + fraction) * step) if problem.field else static_kicks[stage]
            return u

        u = jax.lax.fori_loop(0, steps, advance, u0 * kick(_KICKS[0], 0.0))
        return u * kick(-_KICKS[0], problem.final_time)

    return jax.lax.map(solve_row, (rows, potentials), batch_size=min(len(rows), _ROWS_AT_ONCE))


def strang(problem: CoupledGridProblem, rows: np.ndarray, points: int, steps: int) -> RingWaves:
    """Strang's splitting on coupled surfaces. The rows share the exponential of the matrix."""
    (start, end), step = problem.domain, problem.final_time / steps
    x = np.linspace(start, end, points, endpoint=False)
    levels, states = np.linalg.eigh(np.moveaxis(problem.potential(x), -1, 0))
    kick = np.einsum("xin,xn,xjn->ijx", states, np.exp(-1j * step * levels), states.conj())
    half_drift = np.exp(-0.25j * step / problem.mass * _wavenumbers(points, end - start) ** 2)
    u0 = np.array([problem.initial(x, *row) for row in rows], complex)
    with jax.enable_x64(True):
        return RingWaves(start, end - start, np.asarray(_strang_rows(kick, half_drift, u0, steps)))


@jax.jit
def _strang_rows(
    kick: jax.Array, half_drift: jax.Array, u0: jax.Array, steps: jax.Array
) -> jax.Array:
    drift = half_drift**2

    def advance(_: jax.Array, spectrum: jax.Array) -> jax.Array:
        u = jnp.fft.ifft(spectrum)
        # Written out, the sum over a few surfaces joins the products in one loop.
        return drift * jnp.fft.fft(sum(kick[:, j] * u[j] for j in range(len(kick))))

    def solve_row(u: jax.Array) -> jax.Array:
        spectrum = jax.lax.fori_loop(0, steps, advance, half_drift * jnp.fft.fft(u))
        return jnp.fft.ifft(spectrum / half_drift)

    return jax.lax.map(solve_row, u0, batch_size=min(len(u0), _ROWS_AT_ONCE))


def _sine_grid(problem: GridProblem, points: int) -> tuple[np.ndarray, np.ndarray]:
    """The inner points, and the matrix of the kinetic energy on them."""
    n = np.arange(1, points)
    sines = np.sqrt(2 / points) * np.sin(np.pi / points * np.outer(n, n))
    energies = (problem.eps * np.pi * n / problem.length) ** 2 / 2
    return problem.domain[0] + problem.length * n / points, sines * energies @ sines


def _initial(problem: GridProblem, rows: np.ndarray, points: int) -> np.ndarray:
    """Returns the initial value at the inner points of the sine grid."""
    x, kinetic = _sine_grid(problem, points)
    if problem.initial is not None:
        return problem.initial(x)
    ground = np.linalg.eigh(kinetic + np.diag(problem.potential(x, *rows[0])))[1][:, 0]
    return np.sign(ground.sum()) * np.sqrt(points / problem.length) * ground


def _oddly_extended(inner: np.ndarray) -> np.ndarray:
    wall = np.zeros((*inner.shape[:-1], 1))
    return np.concatenate([wall, inner, wall, -inner[..., ::-1]], axis=-1)


def _wavenumbers(points: int, period: float) -> np.ndarray:
    return 2 * np.pi * np.fft.fftfreq(points, period / points)
