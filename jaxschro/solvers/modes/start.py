"""The initial values in a basis of modes."""

from typing import NamedTuple

import numpy as np

from jaxschro.backend.arrays import real_times
from jaxschro.inputs.starts import Starts
from jaxschro.problem.rows import in_tiles
from jaxschro.solvers.modes.basis import ModalBasis
from jaxschro.space.misfit import SAFETY, gauss_probes

_SAMPLES_AT_ONCE = 400_000  # so that they stay in the cache


class Projection(NamedTuple):
    """The rows' initial values in a basis. Errors are in L², after any normalising."""

    amplitudes: np.ndarray  # (modes, rows)
    cut: np.ndarray  # the part of the initial value that lies outside the basis
    misfit: np.ndarray  # what the quadrature misses of it
    carried: np.ndarray  # the error that it brings along
    at_walls: np.ndarray  # its value there, or its jump on a ring, over its largest
    cell_squares: np.ndarray  # (cells,): their largest shares in the square of any row's misfit


def project(basis: ModalBasis, rows: np.ndarray) -> Projection:
    parts = [_on_surface(basis, surface, rows) for surface in basis.family.surfaces]
    amplitudes = np.zeros((basis.count, rows.size), complex)
    for modes, part in zip(basis.on, parts, strict=True):
        amplitudes[modes] = part.amplitudes
    cut = np.linalg.norm([part.cut for part in parts], axis=0)
    carried = np.linalg.norm([part.carried for part in parts], axis=0)
    at_walls, peak = np.max([(part.at_walls, part.peak) for part in parts], axis=0)
    scale = doubled = np.ones(rows.size)
    if basis.family.problem.normalize:  # an error also moves the norm, which at most doubles it
        scale = 1 / np.hypot(np.linalg.norm(amplitudes, axis=0), cut)
        doubled = 2 * scale
    squares = np.sum([part.squares for part in parts], axis=0) * doubled**2
    return Projection(
        amplitudes=amplitudes * scale,
        cut=cut * scale,
        misfit=np.sqrt(squares.sum(axis=0)),
        carried=carried * doubled,
        at_walls=at_walls / (peak + 1e-300),
        cell_squares=np.nan_to_num(squares).max(axis=1),
    )


class _OnSurface(NamedTuple):
    """Like `Projection`, for one surface and before normalising."""

    amplitudes: np.ndarray
    cut: np.ndarray
    squares: np.ndarray  # (cells, rows), of the misfit
    carried: np.ndarray
    at_walls: np.ndarray
    peak: np.ndarray


def _on_surface(basis: ModalBasis, surface: int, rows: np.ndarray) -> _OnSurface:
    starts, grid = basis.family.initial.surfaces[surface], basis.operator.space.grid
    distinct, of_row = np.unique(starts.of_row[rows], return_inverse=True)
    vectors = basis.vectors[:, basis.on[surface]]
    tiles = in_tiles(distinct, _SAMPLES_AT_ONCE // grid.x.size)
    fields = zip(*(_projected(basis, starts, vectors, some) for some in tiles), strict=True)
    return _OnSurface(*(np.concatenate(field, axis=-1)[..., of_row] for field in fields))


def _projected(
    basis: ModalBasis, starts: Starts, vectors: np.ndarray, which: np.ndarray
) -> _OnSurface:
    family, operator = basis.family, basis.operator
    space, cells = operator.space, operator.cells
    weights, samples = np.ravel(space.grid.weights), starts.sample(np.asarray(space.grid.x), which)
    amplitudes = np.asarray(real_times(vectors.T, space.basis.load(space.grid, samples)))
    rest = samples - space.basis.evaluate(real_times(vectors, amplitudes))
    cut = np.sqrt(weights @ (rest.real**2 + rest.imag**2).reshape(weights.size, -1))
    probes = gauss_probes(np.unique(operator.nodes), starts.survey.x.cuts, samples.shape[1])
    probed = starts.sample(probes.at, which)
    squares = (SAFETY * probes.misfits(samples[cells[probes.cells]], probed)) ** 2
    ends = starts.sample(np.array(family.domain), which)
    at_walls = abs(np.diff(ends, axis=0) if family.first.periodic else ends).max(axis=0)
    peak = abs(samples[:, 0]).max(axis=0)
    return _OnSurface(amplitudes, cut, squares, starts.errors(which), at_walls, peak)
