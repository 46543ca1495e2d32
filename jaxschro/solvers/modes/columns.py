"""The basis functions of one surface as columns of samples, and the algebra on such columns."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxschro.banded.product import multiply
from jaxschro.formulas.rounding import UNIT_ROUNDOFF
from jaxschro.spectrum.dense import Pairs, best_combinations
from jaxschro.spectrum.hamiltonian import Hamiltonian

_MOST_RESPONSES = 24  # that enrich a basis
_FAINTEST_RESPONSE = 1e-5  # of the strongest; the Gram matrix that finds them is no sharper
_PROBES, _SAME_NORM = 4, 1e-11  # so many test a factor, to about a thousand times its rounding
_UNDERFLOW = 1e-150  # the squares of smaller numbers may vanish


class ModeSamples(NamedTuple):
    """Functions at the quadrature points, as `(cells, points, modes)`."""

    phi: np.ndarray
    gaps: np.ndarray  # w
    residuals: np.ndarray  # r


def columns_of(
    operator: Hamiltonian, energies: np.ndarray, vectors: np.ndarray, plain: int
) -> ModeSamples:
    """The first `plain` splines are eigenmodes, and the others are responses."""
    g, space = operator.g[..., None], operator.space
    values, gaps, projected = operator.reconstruct(vectors)
    if space.basis.periodic:  # a constant is free there, and would couple all modes
        weights = np.asarray(space.grid.weights)
        gaps = gaps - np.tensordot(weights / weights.sum(), gaps, 2)
    # A response must cancel a term's jumps, which its reconstruction would smooth away.
    gaps = gaps * (np.arange(energies.size) < plain)
    residuals = projected - energies * values + (g - energies) * gaps
    if plain < energies.size:
        residuals[..., plain:] = (g - energies[plain:]) * values[..., plain:]
        residuals[..., plain:] -= operator.alpha * space.basis.evaluate(vectors[:, plain:], 2)
    return ModeSamples(values + gaps, gaps, residuals)


def responses(
    operator: Hamiltonian, modes: np.ndarray, pushed: np.ndarray, energy: complex
) -> Pairs | None:
    """The responses to the strongest `pushed` forces at an energy, orthogonal to the `modes`."""
    space, grid = operator.space, operator.space.grid
    squares, mixtures = np.linalg.eigh(pushed.T @ pushed)
    strong = np.flatnonzero(squares > _FAINTEST_RESPONSE**2 * squares[-1])[-_MOST_RESPONSES:]
    if not strong.size:
        return None
    forces = (pushed @ mixtures[:, strong]).reshape(*grid.x.shape, -1)
    loads = space.basis.load(grid, forces / np.sqrt(grid.weights + 1e-300)[..., None])
    system, known = space.factor(operator.band - energy * space.mass, "host"), modes
    # A wave holds a range of energies, which the responses to the responses serve.
    for _ in range(max(1, _MOST_RESPONSES // strong.size)):
        new = np.stack([system.solve(load + 0j).real for load in loads.T], axis=1)
        for _ in range(2):
            new /= abs(new).max(axis=0) + 1e-300
            new -= known @ (known.T @ multiply(space.mass, new))
            masses, mixtures = np.linalg.eigh(new.T @ multiply(space.mass, new))
            is_kept = masses > 1e-10 * masses[-1]
            new = new @ (mixtures[:, is_kept] / np.sqrt(masses[is_kept]))
            if not new.size:
                return None
        known, loads = np.hstack([known, new]), multiply(space.mass, new)
    return best_combinations(space, operator.band, known[:, modes.shape[1] :])


def truncated_factor(columns: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Few rows that give `‖columns c‖` to within `‖c / scales‖`. It overwrites the `columns`."""
    if not scales.size:
        return np.zeros((0, 0))
    columns *= scales
    return compressed(columns, 1) / scales


def compressed(samples: np.ndarray, negligible: float = UNIT_ROUNDOFF) -> np.ndarray:
    """A matrix with few rows, whose products have the same norms."""
    if not samples.size:
        return samples
    # A Gram matrix of terms that cancel would lose half of the digits.
    _, sizes, directions = np.linalg.svd(np.linalg.qr(samples, mode="r"), full_matrices=False)
    factor = sizes[:, None] * directions
    require_same_norms(factor, samples)
    require_same_norms(directions.T, np.eye(sizes.size))
    return factor[abs(sizes) > negligible]


def require_same_norms(factor: np.ndarray, *stacked: np.ndarray) -> None:
    """Tests on random vectors that a library's factor acts as the matrices above one another do."""
    probes = _probes(factor.shape[1])
    found = np.linalg.norm(factor @ probes, axis=0)
    expected = np.linalg.norm(np.vstack([matrix @ probes for matrix in stacked]), axis=0)
    if not abs(found - expected).max() <= _SAME_NORM * expected.max() + _UNDERFLOW:
        raise np.linalg.LinAlgError("the linear algebra library factored a matrix wrongly")


@lru_cache(maxsize=16)
def _probes(size: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((size, _PROBES))


def column_bound(columns: np.ndarray) -> np.ndarray:
    """Weights `w` with `‖columns c‖ ≤ ‖w c‖`. Errors of different modes are nearly orthogonal."""
    gram = columns.T @ columns
    norms = np.sqrt(np.diag(gram)) + _UNDERFLOW
    gram /= np.outer(norms, norms)
    largest = np.linalg.eigvalsh(gram)[-1] + 1e-8
    np.linalg.cholesky(largest * np.eye(norms.size) - gram)  # It fails if an eigenvalue is larger.
    return norms * np.sqrt(largest)
