"""Splitting that bounds nothing, for any problem whose wave meets no wall, in NumPy or in JAX.

It shares the problem's formulas and the weights of the splittings with the solver, and no more.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

from jaxschro.backend.arrays import library_for
from jaxschro.formulas.formula import Formula
from jaxschro.inputs.starts import InitialValues
from jaxschro.problem.rows import in_tiles
from jaxschro.solvers.fourier.kernel.splittings import Splitting, splitting_for

_POINTS_AT_ONCE = 2**13  # so that they stay in the cache


class Resolution(NamedTuple):
    order: int
    points: int
    steps: int


def bare_splitting(
    initial: InitialValues, rows: np.ndarray, resolution: Resolution, *, compiled: bool
) -> np.ndarray:
    """The final waves on the domain as a ring, as `(surfaces, rows, points)`."""
    problem, (left, *_, right) = initial.problem, initial.rows.first.cuts
    order, points, steps = resolution
    x, cell = np.linspace(left, right, points, endpoint=False, retstep=True)
    squares, waves = (2 * np.pi * np.fft.fftfreq(points, cell)) ** 2, []
    splitting, entries = splitting_for(order, problem.surfaces), tuple(problem.entries.values())
    tiles = in_tiles(rows, _POINTS_AT_ONCE // (points * problem.surfaces))
    for tile in tiles:
        some = np.resize(tile, tiles[0].size)  # so that one shape is compiled
        values = {name: column[some, None] for name, column in initial.rows.values.items()}
        alpha, scale = problem.coefficients(values)
        k, u = values["final_time"] / steps, initial.sample(x, some).swapaxes(1, 2)
        if problem.normalize:
            u = u / (np.sqrt(cell) * np.linalg.norm(u, axis=(0, 2))[:, None])
        drifts = _for_each(splitting.drifts, partial(_turned, k * alpha * squares))
        kicks = None if problem.time_dependent else _kicks(splitting, entries, values, x, k * scale)
        driven = entries[0] if problem.time_dependent else None
        with jax.enable_x64(True):
            march = _compiled if compiled else partial(_marched, np)
            u = march(splitting, driven, u, drifts, kicks, values | {"x": x}, k, k * scale, steps)
        waves.append(np.asarray(u)[:, : tile.size])
    return np.concatenate(waves, axis=1)


def _for_each(weights: tuple[float, ...], factor: Callable[[float], Any]) -> list[Any]:
    distinct = {weight: factor(weight) for weight in set(weights)}
    return [distinct[weight] for weight in weights]


def _turned(angles: np.ndarray, weight: float) -> np.ndarray:
    return np.exp(-1j * weight * angles)


def _joined_kicks(splitting: Splitting) -> tuple[float, ...]:
    """The last kick of a step is joined to the first of the next. The outer ones come last."""
    outer, *inner, _ = splitting.kicks
    return *inner, 2 * outer, outer


def _kicks(
    splitting: Splitting, entries: tuple[Formula, ...], values: dict, x: np.ndarray, scale: Any
) -> list[np.ndarray]:
    places, weights = x + 0 * scale, _joined_kicks(splitting)
    angles = np.array([entry.sample(values, places) * scale for entry in entries])
    if len(entries) == 1:
        return _for_each(weights, partial(_turned, angles[None]))
    surfaces = round(len(entries) ** 0.5)
    levels, states = np.linalg.eigh(angles.T.reshape(*places.T.shape, surfaces, surfaces))
    projectors = np.ascontiguousarray(np.einsum("xrin,xrjn->nijrx", states, states.conj()))
    levels = levels.T[:, None, None]
    return _for_each(weights, lambda b: (projectors * _turned(levels, b)).sum(axis=0))


def _marched(
    xp: Any,
    splitting: Splitting,
    driven: Formula | None,
    u: Any,
    drifts: list[Any],
    kicks: list[Any] | None,
    values: dict[str, Any],
    k: Any,
    scale: Any,
    steps: Any,
) -> Any:
    """A potential that is `driven` lives on a single surface."""
    fft, weights = scipy.fft if xp is np else xp.fft, _joined_kicks(splitting)

    def factor(stage: int, t: Any) -> Any:
        if kicks is not None:
            return kicks[stage]
        assert driven is not None
        angle = -weights[stage] * scale * driven.evaluate(library_for(xp), values | {"t": t})
        return (np.exp(1j * angle) if xp is np else jax.lax.complex(xp.cos(angle), xp.sin(angle)))[
            None, None
        ]

    def kicked(matrix: Any, u: Any) -> Any:
        first, *others = (matrix[:, j] * u[j] for j in range(len(u)))
        return sum(others, first)

    def step(n: Any, u: Any) -> Any:
        for stage, (drift, delay) in enumerate(zip(drifts, splitting.times[1:], strict=True)):
            u = kicked(factor(stage, (n + delay) * k), fft.ifft(drift * fft.fft(u)))
        return u

    u = kicked(factor(-1, 0 * k), u)
    if xp is np:
        for n in range(steps):
            u = step(n, u)
    else:
        u = jax.lax.fori_loop(0, steps, step, u)
    return kicked(factor(-1, steps * k).conj().swapaxes(0, 1), u)


_compiled = jax.jit(partial(_marched, jnp), static_argnums=(0, 1))
