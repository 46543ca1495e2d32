"""Eigenpairs by dense algebra. It leaves out SciPy's sparse solvers, which are slow to import."""

import numpy as np
from scipy import linalg

from jaxschro.banded.product import multiply
from jaxschro.shapes import Band
from jaxschro.space.ends import degree_of, unknown_of_rows
from jaxschro.space.space import Space

Pairs = tuple[np.ndarray, np.ndarray]  # the values, and the vectors as `(rows, count)`

_FEW_OF_ALL = 0.2  # of the levels; for more of them, it is faster to find all


def dense_pairs(space: Space, band: Band, count: int, floor: float) -> Pairs:
    """The `count` lowest pairs. `floor` lies below the spectrum."""
    rows, unknowns = rows_and_unknowns(space)
    size = unknowns.max() + 1

    def on_unknowns(banded: Band) -> np.ndarray:
        entries, places = entries_on_unknowns(space, banded)
        matrix = np.zeros((size, size))
        np.add.at(matrix, places, entries)
        return matrix

    # Inverted, so that the huge eigenvalues of short cells do not swamp the low ones.
    pencil = on_unknowns(space.mass), on_unknowns(band - floor * space.mass)
    subset = (size - count, size - 1) if count < _FEW_OF_ALL * size else None
    vectors = np.zeros((space.basis.rows, count))
    vectors[rows] = linalg.eigh(*pencil, subset_by_index=subset)[1][unknowns, -count:]
    return best_combinations(space, band, vectors)


def rows_and_unknowns(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are in use, and the unknown of each."""
    cells = space.grid.widths.size
    return unknown_of_rows(cells, degree_of(cells, space.basis.rows), space.basis.periodic)


def entries_on_unknowns(
    space: Space, band: Band
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """The matrix's entries, with their rows and columns. On a ring, those in one place add up."""
    rows, unknowns = rows_and_unknowns(space)
    width = band.shape[0] - 1
    unknown_of = np.full(space.basis.rows + width, -1)  # the spare ones lie beyond both ends
    unknown_of[rows] = unknowns
    beside = rows[:, None] + np.arange(-width, width + 1)
    row, place = np.nonzero(unknown_of[beside] >= 0)
    first, second = rows[row], beside[row, place]
    entries = np.asarray(band)[abs(first - second), np.maximum(first, second)]
    return entries, (unknown_of[first], unknown_of[second])


def polished(space: Space, band: Band, vectors: np.ndarray, rounds: int = 2) -> Pairs:
    """Inverse iteration, with the best combinations taken between, which keeps clusters apart."""
    values, vectors = best_combinations(space, band, vectors)
    for _ in range(rounds):
        loads, width = multiply(space.mass, vectors), 1e-7 * np.ptp(values)
        systems = (
            space.factor(band - (value + 1j * width) * space.mass, "host") for value in values
        )
        vectors = np.stack(
            [system.solve(load + 0j).imag for system, load in zip(systems, loads.T, strict=True)],
            axis=1,
        )
        shifts = values
        values, vectors = best_combinations(space, band, vectors / abs(vectors).max(axis=0))
        # A shift this near its level has damped the other levels to rounding.
        if abs(values - shifts).max() <= width:
            break
    return values, vectors


def best_combinations(space: Space, band: Band, vectors: np.ndarray) -> Pairs:
    """The Ritz pairs within the span of the `vectors`."""
    matrix, mass = vectors.T @ multiply(band, vectors), vectors.T @ multiply(space.mass, vectors)
    values, weights = linalg.eigh(matrix, mass)
    return values, vectors @ weights


def skewness(space: Space, vectors: np.ndarray) -> float:
    """At least the norm of their Gram matrix less the identity. No eigensolver is trusted."""
    gram = vectors.T @ multiply(space.mass, vectors)
    return float(np.linalg.norm(gram - np.eye(len(gram))))
