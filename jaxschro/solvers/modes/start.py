"""The initial values in a basis of modes."""

from typing import NamedTuple

import numpy as np

from jaxschro.backend.arrays import real_times
from jaxschro.solvers.modes.basis import Basis
from jaxschro.solvers.modes.family import in_tiles
from jaxschro.space.misfit import SAFETY, gauss_probes

_SAMPLES_AT_ONCE = 400_000  # so that they stay in the cache


class Start(NamedTuple):
    """Each array has a last axis of rows. Errors are in L², after any normalising."""

    amplitudes: np.ndarray  # (modes, rows)
    cut: np.ndarray  # the part of the initial value that lies outside the basis
    misfit: np.ndarray  # what the quadrature misses of it
    carried: np.ndarray  # the error that it brings along
    at_walls: np.ndarray  # its value there, or its jump on a ring, over its largest


def project(basis: Basis, rows: np.ndarray) -> tuple[Start, np.ndarray]:
    """Also returns the cells' largest shares in the square of a misfit."""
    starts, grid = basis.family.starts, basis.operator.space.grid
    distinct, of_row = np.unique(starts.of_row[rows], return_inverse=True)
    parts = [
        _projected(basis, some) for some in in_tiles(distinct, _SAMPLES_AT_ONCE // grid.x.size)
    ]
    fields = zip(*(start for start, _ in parts), strict=True)
    whole = Start(*(np.concatenate(field, axis=-1)[..., of_row] for field in fields))
    return whole, np.max([shares for _, shares in parts], axis=0)


def _projected(basis: Basis, which: np.ndarray) -> tuple[Start, np.ndarray]:
    family, operator = basis.family, basis.operator
    space, starts, cells = operator.space, family.starts, operator.cells
    weights, samples = np.ravel(space.grid.weights), starts.sample(np.asarray(space.grid.x), which)
    amplitudes = np.asarray(real_times(basis.vectors.T, space.basis.load(space.grid, samples)))
    rest = samples - space.basis.evaluate(real_times(basis.vectors, amplitudes))
    cut = np.sqrt(weights @ (rest.real**2 + rest.imag**2).reshape(weights.size, -1))
    probes = gauss_probes(np.unique(operator.nodes), starts.survey.x.cuts, samples.shape[1])
    probed = starts.sample(probes.at, which)
    squares = (SAFETY * probes.misfits(samples[cells[probes.cells]], probed)) ** 2
    ends = starts.sample(np.array(family.domain), which)
    at_walls = abs(np.diff(ends, axis=0) if family.first.periodic else ends).max(axis=0)
    at_walls = at_walls / (abs(samples[:, 0]).max(axis=0) + 1e-300)
    scale = doubled = np.ones(which.size)
    if family.problem.normalize:  # an error also moves the norm, which at most doubles it
        scale = 1 / np.hypot(np.linalg.norm(amplitudes, axis=0), cut)
        doubled = 2 * scale
    squares, carried = squares * doubled**2, starts.errors(which) * doubled
    start = Start(amplitudes * scale, cut * scale, np.sqrt(squares.sum(axis=0)), carried, at_walls)
    return start, np.nan_to_num(squares).max(axis=1)
