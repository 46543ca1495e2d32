"""Splitting that bounds nothing, for any problem whose wave meets no wall, in NumPy or in JAX.

It shares the problem's formulas and the weights of the splittings with the solver, and no more.
"""

import math
from collections.abc import Callable
from functools import partial
from operator import mul
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft

from jaxschro.backend.arrays import library_for
from jaxschro.coordinates import by_axis, mesh_of, named
from jaxschro.formulas.formula import Formula
from jaxschro.inputs.starts import InitialValues
from jaxschro.problem.box import alphas_of
from jaxschro.problem.layers import POWER
from jaxschro.problem.rows import in_tiles
from jaxschro.solvers.fourier.kernel.splittings import Splitting, splitting_for

_POINTS_AT_ONCE = 2**13  # so that they stay in the cache


class Resolution(NamedTuple):
    order: int
    shape: tuple[int, ...]
    steps: int


class _TileSteps(NamedTuple):
    """The steps of one tile of rows. JAX traces all of it."""

    drifts: list[Any]  # a factor for each stage
    kicks: list[Any] | None  # likewise, if the potential is static
    values: dict[str, Any]  # of the names in the potential, but for `t`
    k: Any  # the length of a step
    scale: Any  # turns the potential into its angle in a step
    steps: Any


def bare_splitting(
    initial: InitialValues,
    rows: np.ndarray,
    resolution: Resolution,
    *,
    compiled: bool,
    strengths: np.ndarray,
) -> np.ndarray:
    """The final waves on the domain as rings, as `(surfaces, rows, *shape)`.

    A static single surface may have absorbers, which get these `strengths`.
    """
    problem, ends = initial.problem, initial.rows.first.ends
    order, shape, steps = resolution
    cells, axes = np.ptp(ends, axis=1) / shape, tuple(range(-len(shape), 0))
    lines = [a + cell * np.arange(n) for (a, _), cell, n in zip(ends, cells, shape, strict=True)]
    wavenumbers = [2 * np.pi * np.fft.fftfreq(n, h) for n, h in zip(shape, cells, strict=True)]
    x, squares = mesh_of(lines), by_axis(mesh_of([line**2 for line in wavenumbers]))
    losses = _losses(initial, strengths, x)
    splitting, entries = splitting_for(order, problem.surfaces), tuple(problem.entries.values())
    march = _compiled if compiled else partial(_marched, np)
    waves = []
    tiles = in_tiles(rows, _POINTS_AT_ONCE // (math.prod(shape) * problem.surfaces))
    for tile in tiles:
        some = np.resize(tile, tiles[0].size)  # so that one shape is compiled
        values = {
            name: column[some, *[None] * len(shape)] for name, column in initial.rows.values.items()
        }
        alphas, scale = alphas_of(values, len(shape)), 1 / problem.action(values)
        k, u = values["final_time"] / steps, np.moveaxis(initial.sample(x, some), -1, 1)
        if problem.normalize:
            u = u / np.sqrt(cells.prod() * (abs(u) ** 2).sum(axis=(0, *axes), keepdims=True))
        drifts = _for_each(splitting.drifts, partial(_turned, k * sum(map(mul, alphas, squares))))
        kicks = None
        if not problem.time_dependent:
            angles = np.array([entry.sample(values, x, 0 * k) * k * scale for entry in entries])
            kicks = _kicks(splitting, angles - 1j * k * losses if problem.has_absorber else angles)
        driven = entries[0] if problem.time_dependent else None
        tile_steps = _TileSteps(drifts, kicks, values | named(x), k, k * scale, steps)
        with jax.enable_x64(True):
            u = march(splitting, driven, u, tile_steps)
        waves.append(np.asarray(u)[:, : tile.size])
    return np.concatenate(waves, axis=1)


def _losses(initial: InitialValues, strengths: np.ndarray, x: Any) -> Any:
    axes = zip(initial.rows.first.spans, strengths.reshape(-1, 2), by_axis(x), strict=True)
    return sum(
        strength * np.maximum(1 - abs(line - wall) / width, 0) ** POWER
        for span, pair, line in axes
        for wall, width, strength in zip(span.ends, span.absorber, pair, strict=False)
        if width
    )


def _for_each(weights: tuple[float, ...], factor: Callable[[float], Any]) -> list[Any]:
    distinct = {weight: factor(weight) for weight in set(weights)}
    return [distinct[weight] for weight in weights]


def _turned(angles: np.ndarray, weight: float) -> np.ndarray:
    return np.exp(-1j * weight * angles)


def _joined_kicks(splitting: Splitting) -> tuple[float, ...]:
    """The last kick of a step is joined to the first of the next. The outer ones come last."""
    outer, *inner, _ = splitting.kicks
    return *inner, 2 * outer, outer


def _kicks(splitting: Splitting, angles: np.ndarray) -> list[np.ndarray]:
    """Returns each kick's matrix. `angles` has the potential's entries along its first axis."""
    weights, surfaces = _joined_kicks(splitting), round(len(angles) ** 0.5)
    if surfaces == 1:
        return _for_each(weights, partial(_turned, angles[None]))
    matrices = np.moveaxis(angles, 0, -1).reshape(*angles.shape[1:], surfaces, surfaces)
    levels, states = np.linalg.eigh(matrices)
    projectors = np.ascontiguousarray(np.einsum("...in,...jn->nij...", states, states.conj()))
    levels = np.moveaxis(levels, -1, 0)[:, None, None]
    return _for_each(weights, lambda b: (projectors * _turned(levels, b)).sum(axis=0))


def _marched(
    xp: Any, splitting: Splitting, driven: Formula | None, u: Any, tile_steps: _TileSteps
) -> Any:
    """A potential that is `driven` lives on a single surface."""
    drifts, kicks, values, k, scale, steps = tile_steps
    fft, weights = scipy.fft if xp is np else xp.fft, _joined_kicks(splitting)
    forth, back = fft.fft, fft.ifft
    if u.ndim > 3:
        axes = range(2, u.ndim)
        forth, back = partial(fft.fftn, axes=axes), partial(fft.ifftn, axes=axes)

    def factor(stage: int, t: Any) -> Any:
        if kicks is not None:
            return kicks[stage]
        assert driven is not None
        angle = -weights[stage] * scale * driven.evaluate(library_for(xp), values | {"t": t})
        phase = np.exp(1j * angle) if xp is np else jax.lax.complex(xp.cos(angle), xp.sin(angle))
        return phase[None, None]

    def kicked(matrix: Any, u: Any) -> Any:
        first, *others = (matrix[:, j] * u[j] for j in range(len(u)))
        return sum(others, first)

    def step(n: Any, u: Any) -> Any:
        for stage, (drift, delay) in enumerate(zip(drifts, splitting.times[1:], strict=True)):
            u = kicked(factor(stage, (n + delay) * k), back(drift * forth(u)))
        return u

    u = kicked(factor(-1, 0 * k), u)
    if xp is np:
        for n in range(steps):
            u = step(n, u)
    else:
        u = jax.lax.fori_loop(0, steps, step, u)
    last = factor(-1, steps * k)
    return kicked(1 / last if len(u) == 1 else last.conj().swapaxes(0, 1), u)


_compiled = jax.jit(partial(_marched, jnp), static_argnums=(0, 1))
