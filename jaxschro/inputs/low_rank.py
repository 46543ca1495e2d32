"""A real function of `x` and `t`, such as a bump that moves, as a short sum of products.

The factors are the singular vectors of its samples, as polynomials on its tame pieces.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxschro.formulas.features.survey import survey
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tables import Pieces
from jaxschro.formulas.tree import Node, apply, variable
from jaxschro.space.grid import gauss_rule, make_grid
from jaxschro.space.misfit import SAFETY

MOST_PRODUCTS = 64  # Each costs a matrix.
_SKETCH = MOST_PRODUCTS + 24  # So many random mixtures of the times span the leading vectors.
_POINTS = 12  # on each piece, which the search has cut for about that many
_MOST_SAMPLES = 30_000_000  # They take 8 bytes each, and a few copies are held.


class LowRank(NamedTuple):
    products: list[tuple[Node, Node]]  # each has a function of `t` and one of `x`
    misfit: float  # the most by which their sum differs from the function


@lru_cache(maxsize=16)
def low_rank(
    function: Formula, domain: tuple[float, float], end: float, allowed: float
) -> LowRank | None:
    """None if no short sum has the `allowed` misfit, or if the function is not finite."""
    found = survey(function, {}, domain, end)
    cuts = [found.x.cuts, found.t.cuts]
    while cuts[0].size * cuts[1].size * _POINTS**2 < _MOST_SAMPLES:
        x, t = (make_grid(axis, _POINTS).x.ravel() for axis in cuts)
        if (factors := _factors(function.sample({}, x[:, None], t), allowed / 2 / SAFETY)) is None:
            return None
        shapes, coefficients = map(_tables, "xt", cuts, factors)
        # These probes lie between the samples, and beyond the outer ones.
        x, t = (make_grid(axis, _POINTS + 1).x.ravel() for axis in cuts)
        in_x = np.array([Formula(shape).sample({}, x) for shape in shapes])
        in_t = np.array([Formula(a).sample({}, np.zeros(t.size), t) for a in coefficients])
        misfit = SAFETY * abs(function.sample({}, x[:, None], t) - in_x.T @ in_t).max()
        if misfit <= allowed:
            return LowRank(list(zip(coefficients, shapes, strict=True)), float(misfit))
        cuts = [np.union1d(axis, (axis[1:] + axis[:-1]) / 2) for axis in cuts]
    return None


def _factors(samples: np.ndarray, allowed: float) -> tuple[np.ndarray, np.ndarray] | None:
    """As `(places, rank)` and `(times, rank)`. The first are of size 1, as a shape's usually is."""
    if not np.isfinite(samples).all():
        return None
    mixtures = np.random.default_rng(0).standard_normal((samples.shape[1], _SKETCH))
    span = np.linalg.qr(samples @ mixtures)[0]
    left, sizes, right = np.linalg.svd(span.T @ samples, full_matrices=False)
    in_x, in_t = span @ left, right.T * sizes
    # What is left out is at most the sum of the later products' peaks.
    peaks = abs(in_x).max(axis=0)
    tails = np.cumsum((peaks * abs(in_t).max(axis=0))[::-1])[::-1]
    if (rank := max(1, int((tails > allowed).sum()))) > MOST_PRODUCTS:
        return None
    return (in_x / peaks)[:, :rank], (in_t * peaks)[:, :rank]


def _tables(name: str, cuts: np.ndarray, columns: np.ndarray) -> list[Node]:
    """For each column, the polynomials through its values at the pieces' Gauss points."""
    scale = 2.0 ** -np.frexp(np.ptp(cuts))[1]  # or high powers of SI units would overflow
    values = columns.reshape(cuts.size - 1, _POINTS, -1)
    local = np.linalg.solve(np.vander(gauss_rule(_POINTS)[0]), values)
    powers = np.diff(scale * cuts)[:, None] ** np.arange(_POINTS)[::-1]
    return [
        apply("table", variable(name) * scale, detail=Pieces.of_polynomials(scale * cuts, column))
        for column in (local / powers[..., None]).T
    ]
