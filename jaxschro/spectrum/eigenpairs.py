"""The lowest eigenpairs of a real banded matrix on a space, against its mass matrix."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackNoConvergence, eigsh, splu

from jaxschro.banded.product import multiply
from jaxschro.shapes import Band, Vector
from jaxschro.space.ends import degree_of, unknown_of_rows
from jaxschro.space.space import Space

Pairs = tuple[np.ndarray, np.ndarray]  # the values, and the vectors as `(rows, count)`

_E_FOLDS = 10  # by which the integral for a sign reaches beyond the scales of the energies
_MOST_DENSE = 600  # unknowns; beyond them Lanczos is faster than a dense solve
_FEW_OF_ALL = 0.2  # of the levels; for more of them, it is faster to find all
_MOST_BISECTIONS = 40  # levels that these do not part are one cluster to Lanczos too
_RESTARTS, _LANCZOS_TOLERANCE = 30, 1e-7  # inverse iteration does the rest


def lowest_pairs(
    space: Space, band: Band, count: int, floor: float, guesses: np.ndarray | None
) -> Pairs:
    """`floor` lies below the spectrum. Good `guesses` save most of the work."""
    spread, matrix, mass = _on_unknowns(space, band)
    if guesses is not None:
        values, vectors = polished(space, band, guesses)
        cut = count - 2 + int(np.argmax(np.diff(values[-3:])))
        if _count_below(matrix, mass, values[cut - 1 : cut + 1].mean()) == cut:
            return values, vectors
    return polished(space, band, spread @ _from_scratch(matrix, mass, count, floor))


def dense_pairs(space: Space, band: Band, count: int, floor: float) -> Pairs:
    """Likewise, by a dense solve alone, which is the faster for many levels on few cells."""
    spread, matrix, mass = _on_unknowns(space, band)
    return best_combinations(space, band, spread @ _dense(matrix, mass, count, floor))


def mass_above(
    space: Space, band: Band, u: Vector, energy: float, scales: tuple[float, float]
) -> float:
    """The mass of `u` in the levels above an energy, to about 1e-4 of its own.

    `scales` are the least and the typical distance of its levels from that energy. The sign of
    `H - energy` is an integral of resolvents, taken here by the trapezoid rule in a logarithm.
    """
    load, signed = multiply(space.mass, u), 0.0
    loads = np.stack([load.real, load.imag], axis=1)
    for height in np.exp(np.arange(np.log(scales[0]) - _E_FOLDS, np.log(scales[1]) + _E_FOLDS)):
        system = space.factor(band - (energy + 1j * height) * space.mass, "host")
        signed += 2 / np.pi * height * sum(part @ system.solve(part + 0j).real for part in loads.T)
    return float(np.vdot(u, load).real + signed) / 2


def _on_unknowns(space: Space, band: Band) -> tuple[sparse.sparray, sparse.sparray, sparse.sparray]:
    """The map from the unknowns to the rows, then the matrix and the mass matrix on them."""
    cells = space.grid.widths.size
    rows, unknowns = unknown_of_rows(
        cells, degree_of(cells, space.basis.rows), space.basis.periodic
    )
    spread = sparse.csr_array(
        (np.ones(rows.size), (rows, unknowns)), (space.basis.rows, unknowns.max() + 1)
    )
    matrix, mass = (spread.T @ _sparse(np.asarray(own)) @ spread for own in (band, space.mass))
    return spread, matrix, mass


def _dense(matrix: sparse.sparray, mass: sparse.sparray, count: int, floor: float) -> np.ndarray:
    # Inverted, so that the huge eigenvalues of short cells do not swamp the low ones.
    size, pencil = mass.shape[0], (mass.toarray(), (matrix - floor * mass).toarray())
    if count > _FEW_OF_ALL * size:
        return linalg.eigh(*pencil, check_finite=False)[1][:, -count:]
    return linalg.eigh(*pencil, subset_by_index=(size - count, size - 1))[1]


def _from_scratch(
    matrix: sparse.sparray, mass: sparse.sparray, count: int, floor: float
) -> np.ndarray:
    size, lowest = mass.shape[0], floor
    if size <= max(_MOST_DENSE, 8 * count):
        return _dense(matrix, mass, count, floor)
    # Lanczos is fast only for levels near its shift, so far ones get a shift of their own.
    vectors, start = np.zeros((size, 0)), np.random.default_rng(0).standard_normal(size)
    while (known := vectors.shape[1]) < count:
        shift = _just_below(matrix, mass, floor, known, count)
        try:
            values, more = eigsh(
                matrix, count - known, mass, shift, "LA", start, None, _RESTARTS, _LANCZOS_TOLERANCE
            )
        except ArpackNoConvergence as some:
            if not (values := some.eigenvalues).size:
                return _dense(matrix, mass, count, lowest)
            more = some.eigenvectors
        vectors, floor = np.hstack([vectors, more]), values.max() + 1e-9 * (values.max() - floor)
    return vectors


def _just_below(
    matrix: sparse.sparray, mass: sparse.sparray, low: float, known: int, count: int
) -> float:
    """An energy from `low` on that is nearer to the level `known` than the level `count` is."""
    high = low + abs(float((matrix.diagonal() / mass.diagonal()).min()) - low)
    while _count_below(matrix, mass, high) <= known:
        high += high - low
    for _ in range(_MOST_BISECTIONS):
        if _count_below(matrix, mass, 2 * high - low) <= count:
            break
        middle = (low + high) / 2
        low, high = (low, middle) if _count_below(matrix, mass, middle) > known else (middle, high)
    return low


def _count_below(matrix: sparse.sparray, mass: sparse.sparray, energy: float) -> int:
    """By Sylvester's law, the pivots' signs count the eigenvalues below a number."""
    shifted = sparse.csc_array(matrix - energy * mass)
    pivots = splu(shifted, "NATURAL", 0, options={"SymmetricMode": True}).U.diagonal()
    return int(np.count_nonzero(pivots < 0))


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
        values, vectors = best_combinations(space, band, vectors / abs(vectors).max(axis=0))
    return values, vectors


def best_combinations(space: Space, band: Band, vectors: np.ndarray) -> Pairs:
    values, weights = linalg.eigh(
        *(vectors.T @ multiply(own, vectors) for own in (band, space.mass))
    )
    return values, vectors @ weights


def _sparse(band: np.ndarray) -> sparse.sparray:
    lower = sparse.diags_array(
        [band[d, d:] for d in range(1, len(band))], offsets=-np.arange(1, len(band))
    )
    return sparse.diags_array(band[0]) + lower + lower.T
