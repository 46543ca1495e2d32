"""Rows with a static, Hermitian potential. Each is diagonalised, and is then exact in time."""

from itertools import groupby
from typing import NamedTuple

import numpy as np

from jaxschro.backend.arrays import namespace, real_times
from jaxschro.backend.kernels import call
from jaxschro.problem.rows import in_tiles
from jaxschro.shapes import Array
from jaxschro.solvers.modes.basis import ModalBasis
from jaxschro.solvers.modes.evolution.evolved import Evolved, alike, deviations, nothing_yet, padded

# Entries of the matrices in one call: they should stay in a CPU's cache, but fill a card.
_ENTRIES_ON_HOST, _ENTRIES_COMPILED = 150_000, 20_000_000
_SLOW_BEAT = 1e-3  # radians over the run, below which two levels count as one
_GRAM_MARGIN = 1e-3  # of the triangle inequality's bound: it covers that, and the rounding


class Diagonalised(NamedTuple):
    """Each has a first axis of matrices."""

    levels: Array
    states: Array
    outside: Array  # the factor of `E`, on the states
    skew: Array  # at least the norm of the part that is not Hermitian, which is left out
    residuals: Array  # by how much each state fails to be an eigenvector


class Exact(NamedTuple):
    """The run of some rows under each of some matrices, which are the first axis."""

    amplitudes: Array  # at the saved times
    envelope: Array  # a bound of their moduli at any time
    integrals: Array  # of the norm of `E c`, and of `c` times each rate, along a further first axis
    dropped: Array  # the norm of the states that were left out
    at_walls: Array  # the mean mass near them
    defect: Array  # what the errors of the diagonalisation can do
    skew: Array  # see `Diagonalised`


def diagonalise(energies: Array, matrices: Array, outside: Array, strays: Array) -> Diagonalised:
    """`strays` is `(matrices, terms)`."""
    xp = namespace(energies, strays)
    matrix = xp.tensordot(strays, matrices, 1)
    skew = (matrix - _adjoint(matrix)) / 2
    hermitian = xp.diag(energies) + (matrix - skew)
    levels, states = xp.linalg.eigh(hermitian)
    residuals = xp.linalg.norm(hermitian @ states - states * levels[:, None], axis=1)
    pushed = (outside[0] + xp.tensordot(strays, outside[1:], 1)) @ states
    return Diagonalised(levels, states, pushed, xp.linalg.norm(skew, axis=(1, 2)), residuals)


def _adjoint(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2).conj()


def evolve_exactly(
    diagonal: Diagonalised, near_walls: Array, rates: Array, starts: Array, times: Array
) -> Exact:
    """`starts` is `(matrices, modes, rows)`. `times` is `(matrices, times)`, with the end last."""
    xp, (levels, states, outside, skew, residuals) = namespace(starts), diagonal
    weights = real_times(_adjoint(states), starts)
    # This holds for any states and levels, however a library found them.
    defect = xp.linalg.norm(starts - real_times(states, weights), axis=1)
    defect += (residuals[..., None] * xp.abs(weights)).sum(axis=1) * times[:, -1:]
    # A state whose residual would add up to more than itself is cheaper to leave out.
    is_kept = xp.linalg.norm(outside, axis=1)[..., None] * times[:, -1:, None] < 1
    dropped = xp.linalg.norm(real_times(states, weights * ~is_kept), axis=1)
    weights = weights * is_kept
    turned = weights[..., None] * xp.exp(-1j * levels[:, :, None] * times[:, None])[:, :, None]
    amplitudes = real_times(states, turned.reshape(*levels.shape, -1)).reshape(turned.shape)
    # The mean of exp(i (μ - μ') t) over the run is a sinc, times the phase at half time.
    angles = levels * times[:, -1:] / 2
    sines, cosines = xp.sin(angles), xp.cos(angles)
    beats = angles[:, :, None] - angles[:, None]
    crossed = xp.stack([sines, -cosines], axis=2) @ xp.stack([cosines, sines], axis=1)
    is_slow = abs(beats) < _SLOW_BEAT
    means = xp.where(is_slow, 1, crossed / xp.where(is_slow, 1, beats))
    halfway = weights * (cosines - 1j * sines)[..., None]

    def mean_square(factor: Array) -> Array:
        gram = (_adjoint(factor) @ factor) * means
        return abs((halfway.conj() * real_times(gram, halfway)).real.sum(axis=1))

    def integral(factor: Array) -> Array:
        triangle = (xp.linalg.norm(factor, axis=1)[..., None] * abs(weights)).sum(axis=1)
        return (xp.sqrt(mean_square(factor)) + _GRAM_MARGIN * triangle) * times[:, -1:]

    pushed = integral(outside)
    at_walls = mean_square(near_walls @ states) if near_walls.size else 0 * pushed
    return Exact(
        amplitudes=amplitudes,
        envelope=xp.abs(states) @ xp.abs(weights),
        integrals=xp.stack([pushed, *(integral(rate[:, None] * states) for rate in rates)]),
        dropped=dropped,
        at_walls=at_walls,
        defect=defect,
        skew=skew,
    )


def _diagonalise_and_evolve(matrices: tuple[Array, ...], *given: Array) -> Exact:
    """As one kernel, so that the eigenvectors stay on the device."""
    return evolve_exactly(diagonalise(*matrices), *given)


def evolve_static(basis: ModalBasis, rows: np.ndarray, starts: np.ndarray, backend: str) -> Evolved:
    """`starts` is `(modes, rows)`."""
    result, ends = nothing_yet(basis, rows.size), basis.family.ends[rows]
    strays, phases = deviations(basis, rows, np.zeros(()))
    strays = strays if strays.imag.any() else strays.real
    # A coupling mixes so many modes that their moduli's bound is far above their mean.
    rates = np.array(basis.weights)[: 2 if len(basis.on) > 1 else 0]
    skews, integrals = np.zeros(rows.size), np.zeros((1 + len(rates), rows.size))
    groups, times = sorted(alike(basis, rows, strays), key=len), basis.family.saved_times[rows]
    most = (_ENTRIES_ON_HOST if backend == "host" else _ENTRIES_COMPILED) // basis.count**2
    matrices = basis.energies, basis.matrices, basis.outside
    known: tuple[bytes, Diagonalised] | None = None
    for _, same in groupby(groups, len):
        table = np.array(list(same))
        for tile in in_tiles(np.arange(len(table)), most):
            places = table[padded(tile, backend)][:, padded(np.arange(table.shape[1]), backend)]
            stray, saved = strays.T[places[:, 0]], times[places[:, 0]]
            given = basis.near_walls, rates, starts[:, places].swapaxes(0, 1), saved
            if backend == "host":
                # Rows that differ only in their times share the diagonalisation.
                distinct, which = np.unique(stray, axis=0, return_inverse=True)
                if known is None or known[0] != distinct.tobytes() or not distinct.size:
                    known = distinct.tobytes(), diagonalise(*matrices, distinct)
                diagonal = Diagonalised(*(part[np.ravel(which)] for part in known[1]))
                run = evolve_exactly(diagonal, *given)
            else:
                kernel, outputs = _diagonalise_and_evolve, len(Exact._fields)
                run = Exact(*call(backend, kernel, outputs, (*matrices, stray), *given))
            turns = np.exp(-1j * (basis.shift + phases[places])[..., None] * saved[:, None])
            result.amplitudes[:, places] = run.amplitudes.swapaxes(0, 1) * turns
            result.occupation[places] = run.envelope.swapaxes(1, 2)
            result.wall_mass[places] = run.at_walls
            result.dropped[places] = basis.norm * run.dropped
            result.defect[places] = basis.norm * run.defect
            integrals[:, places], skews[places] = run.integrals, run.skew[:, None]
    residual, misfit, result.gap = np.sqrt(np.square(basis.weights) @ result.occupation.T**2)
    result.outside, *of_mesh = integrals
    result.residual, result.misfit = of_mesh or (residual * ends, misfit * ends)
    result.residual += basis.norm * skews * np.linalg.norm(starts, axis=0) * ends
    return result
