"""The lowest eigenpairs of a real banded matrix on a space, against its mass matrix."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackNoConvergence, eigsh, splu

from jaxschro.banded.product import multiply
from jaxschro.shapes import Band, Vector
from jaxschro.space.space import Space
from jaxschro.spectrum.dense import (
    Pairs,
    dense_pairs,
    entries_on_unknowns,
    polished,
    rows_and_unknowns,
)

# By so many e-folds the integral for a sign reaches below and above the scales of the energies.
_BELOW, _ABOVE = 8, 4
_STRIDE = 0.75  # e-folds between its points. It errs by about 2 exp(-π² / stride) of the mass.
_MOST_DENSE = 600  # unknowns; beyond them Lanczos is faster than a dense solve
_MOST_BISECTIONS = 40  # levels that these do not part are one cluster to Lanczos too
_RESTARTS, _LANCZOS_TOLERANCE = 30, 1e-7  # inverse iteration does the rest


def lowest_pairs(
    space: Space, band: Band, count: int, floor: float, guesses: np.ndarray | None
) -> Pairs:
    """`floor` lies below the spectrum. Good `guesses` save most of the work."""
    if guesses is not None:
        values, vectors = polished(space, band, guesses)
        cut = count - 2 + int(np.argmax(np.diff(values[-3:])))
        shifted = _sparse(space, band - values[cut - 1 : cut + 1].mean() * space.mass)
        if _negative_levels(shifted) == cut:
            return values, vectors
    rows, unknowns = rows_and_unknowns(space)
    found = None
    if unknowns.max() >= max(_MOST_DENSE, 8 * count):
        found = _by_lanczos(_sparse(space, band), _sparse(space, space.mass), count, floor)
    if found is None:
        return polished(space, band, dense_pairs(space, band, count, floor)[1])
    vectors = np.zeros((space.basis.rows, count))
    vectors[rows] = found[unknowns]
    return polished(space, band, vectors)


def mass_above(
    space: Space, band: Band, u: Vector, energy: float, scales: tuple[float, float]
) -> float:
    """The mass of `u` in the levels above an energy, to about 1e-5 of its own.

    `scales` are the least and the typical distance of its levels from that energy. The sign of
    `H - energy` is an integral of resolvents, taken here by the trapezoid rule in a logarithm.
    """
    load, terms = multiply(space.mass, u), []
    lowest, highest = np.log(scales[0]) - _BELOW, np.log(scales[1]) + _ABOVE
    for height in np.exp(np.arange(lowest, highest, _STRIDE)):
        system = space.factor(band - (energy + 1j * height) * space.mass, "host")
        terms.append(height * np.vdot(load, system.solve(load + 0j)).real)
    # Beyond both ends the terms fall geometrically.
    signed = 2 / np.pi * _STRIDE * (sum(terms) + (terms[0] + terms[-1]) / np.expm1(_STRIDE))
    return float(np.vdot(u, load).real + signed) / 2


def _by_lanczos(
    matrix: sparse.sparray, mass: sparse.sparray, count: int, floor: float
) -> np.ndarray | None:
    """The lowest eigenvectors, or None if it does not converge."""
    size = mass.shape[0]
    # Lanczos is fast only for levels near its shift, so far ones get a shift of their own.
    vectors, start = np.zeros((size, 0)), np.random.default_rng(0).standard_normal(size)
    while (known := vectors.shape[1]) < count:
        shift = _just_below(matrix, mass, floor, known, count)
        try:
            values, more = eigsh(
                matrix,
                count - known,
                mass,
                sigma=shift,
                which="LA",
                v0=start,
                maxiter=_RESTARTS,
                tol=_LANCZOS_TOLERANCE,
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
    while _negative_levels(matrix - high * mass) <= known:
        high += high - low
    for _ in range(_MOST_BISECTIONS):
        if _negative_levels(matrix - (2 * high - low) * mass) <= count:
            break
        middle = (low + high) / 2
        is_above = _negative_levels(matrix - middle * mass) > known
        low, high = (low, middle) if is_above else (middle, high)
    return low


def _negative_levels(matrix: sparse.sparray) -> int:
    """The number of negative eigenvalues. By Sylvester's law, it is that of negative pivots."""
    pivots = splu(matrix, "NATURAL", 0, options={"SymmetricMode": True}).U.diagonal()
    return int(np.count_nonzero(pivots < 0))


def _sparse(space: Space, band: Band) -> sparse.sparray:
    return sparse.csc_array(entries_on_unknowns(space, band))
