"""The lowest eigenpairs of a real banded matrix on a space, against its mass matrix."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, eigsh, splu

from jaxschro.banded.product import multiply
from jaxschro.shapes import Band, Vector
from jaxschro.space.space import Space
from jaxschro.spectrum.dense import Pairs, dense_pairs, polished, rows_and_unknowns

_E_FOLDS = 10  # by which the integral for a sign reaches beyond the scales of the energies
_MOST_DENSE = 600  # unknowns; beyond them Lanczos is faster than a dense solve
_MOST_BISECTIONS = 40  # levels that these do not part are one cluster to Lanczos too
_RESTARTS, _LANCZOS_TOLERANCE = 30, 1e-7  # inverse iteration does the rest


def lowest_pairs(
    space: Space, band: Band, count: int, floor: float, guesses: np.ndarray | None
) -> Pairs:
    """`floor` lies below the spectrum. Good `guesses` save most of the work."""
    rows, unknowns = rows_and_unknowns(space)
    spread = sparse.csr_array(
        (np.ones(rows.size), (rows, unknowns)), (space.basis.rows, unknowns.max() + 1)
    )
    matrix, mass = (spread.T @ _sparse(np.asarray(own)) @ spread for own in (band, space.mass))
    if guesses is not None:
        values, vectors = polished(space, band, guesses)
        cut = count - 2 + int(np.argmax(np.diff(values[-3:])))
        if _count_below(matrix, mass, values[cut - 1 : cut + 1].mean()) == cut:
            return values, vectors
    if (found := _by_lanczos(matrix, mass, count, floor)) is None:
        return polished(space, band, dense_pairs(space, band, count, floor)[1])
    return polished(space, band, spread @ found)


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


def _by_lanczos(
    matrix: sparse.sparray, mass: sparse.sparray, count: int, floor: float
) -> np.ndarray | None:
    """None if a dense solve is the better."""
    if (size := mass.shape[0]) <= max(_MOST_DENSE, 8 * count):
        return None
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
                return None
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


def _sparse(band: np.ndarray) -> sparse.sparray:
    lower = sparse.diags_array(
        [band[d, d:] for d in range(1, len(band))], offsets=-np.arange(1, len(band))
    )
    return sparse.diags_array(band[0]) + lower + lower.T
