"""An initial value on one adiabatic surface: a function times an eigenvector of the potential.

The first component that holds nearly the largest share of the wave is the *leading* one. A real
eigenvector is followed from where that first gets large and is positive: along `x`, then along `y`
and `z`. In a complex one, it is real and positive everywhere. The product is no formula, so it is
fitted, and the misfit joins the bound.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.polynomial.chebyshev import chebfit

from jaxschro.coordinates import Domain, Positions, by_axis, named, point_text, shape_at
from jaxschro.formulas.features.survey import merged, survey
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import UNIT_ROUNDOFF, with_rounding
from jaxschro.formulas.tables import Pieces
from jaxschro.formulas.tree import Node, apply, variable
from jaxschro.inputs.states import KnownState
from jaxschro.results.status import failure, require_finite
from jaxschro.space.fourier.grid import MISFIT_MARGIN, Rings
from jaxschro.space.fourier.line import size_for
from jaxschro.space.fourier.series import interpolants
from jaxschro.space.probes import probes_on

_DEGREE = 9  # of the pieces on a line
_NODES = (1 - np.cos(np.linspace(0, np.pi, _DEGREE + 1))) / 2  # on each piece, with both its ends
_ON_A_LINE = 1e-13  # the misfit at which a piece is no longer halved, over the wave's peak
_HALVINGS, _MOST_PIECES, _MOST_POINTS = 36, 50_000, 2**20
_TAIL_MARGIN = 4  # on a piece's last two coefficients, which stand for its misfit
_NEARLY = 0.8  # of the largest share. Shares that are equal by symmetry must not compete.
_IN_A_BOX = 0.001  # of the tolerance, which the misfit may take
_OF_EIGH = 16 * UNIT_ROUNDOFF  # of a matrix's norm: the change for which its vectors are exact
_ALIKE = 0.8  # the least overlap of two neighbouring eigenvectors that continue one another
_DIP = 2  # A double zero between two samples makes a dip of 4 or more; a Gaussian tail makes none.


class Eigenvectors(NamedTuple):
    """One level's eigenvectors on a mesh. The `vectors` have a first axis of surfaces."""

    vectors: np.ndarray
    rounding: np.ndarray
    is_broken: np.ndarray  # they may not continue to some neighbour
    is_doubted: np.ndarray  # they are broken, or got their sign through a place that is


class Gauge(NamedTuple):
    """The choice of a sign. It is made before any fit, so that no tolerance can change it."""

    leading: int
    place: list[float]  # where the leading component is positive


class AdiabaticStart(NamedTuple):
    """One row's data at t = 0, as formulas in the places alone."""

    matrix: tuple[Formula, ...]  # row by row
    function: Formula
    level: int
    domain: Domain
    rings: Rings
    tolerance: float  # over the wave's peak: where it is fainter, the eigenvector may jump


@lru_cache(maxsize=64)
def components_of(start: AdiabaticStart) -> list[KnownState]:
    """The initial value on each surface. The errors of all together are charged to each."""
    found = merged(
        [survey(formula, {}, start.domain, 1.0) for formula in (*start.matrix, start.function)]
    )
    fit = _on_a_line if len(start.rings) == 1 else _in_a_box
    trees, error, tame = fit(start, _gauge_of(start, found.tame), found.tame)
    return [KnownState(tree, error, tame, found.unseen) for tree in trees]


def _gauge_of(start: AdiabaticStart, tame: Positions) -> Gauge:
    probes = probes_on(tame, 4)
    sizes = np.nan_to_num(abs(start.function.sample({}, probes.x)))
    vectors = np.linalg.eigh(_matrices(start, probes.x)[0])[1][..., start.level]
    parts = sizes[..., None] * abs(vectors)
    shares = probes.integral(parts**2)
    leading = int((shares >= _NEARLY * shares.max()).argmax())
    first = (parts[..., leading] >= parts[..., leading].max() / 2).argmax()
    return Gauge(leading, [np.broadcast_to(x, sizes.shape).flat[first] for x in by_axis(probes.x)])


def _on_a_line(
    start: AdiabaticStart, gauge: Gauge, cuts: np.ndarray
) -> tuple[list[Node], float, Positions]:
    """The eigenvector alone is fitted, so the function may be rough or oscillate."""
    for halvings in range(_HALVINGS + 1):
        widths = np.diff(cuts)
        x = cuts[:-1, None] + widths[:, None] * _NODES
        sizes = np.nan_to_num(abs(start.function.sample({}, x)))
        found, peaks = _eigenvectors(start, gauge, x.ravel()), sizes.max(axis=1)
        vectors, rounding, is_broken, is_doubted = (
            part.reshape(*part.shape[:-1], *x.shape) for part in found
        )
        samples = vectors.reshape(-1, _NODES.size).T
        series = chebfit(2 * _NODES - 1, samples, _DEGREE).reshape(_NODES.size, len(vectors), -1)
        tails, noise = _TAIL_MARGIN * np.linalg.norm(series[-2:], axis=(0, 1)), rounding.max(axis=1)
        # A sign is carried through faint stretches too, if there is more of the wave beyond.
        stakes = np.minimum(np.maximum.accumulate(peaks), np.maximum.accumulate(peaks[::-1])[::-1])
        is_coarse = (tails * peaks > _ON_A_LINE * peaks.max()) & (tails > noise)
        may_be_mended = is_broken.any(axis=1) & (rounding.min(axis=1) < 1)
        is_coarse |= may_be_mended & (stakes > _ON_A_LINE * peaks.max())
        if not is_coarse.any() or cuts.size > _MOST_PIECES or halvings == _HALVINGS:
            break
        cuts = np.union1d(cuts, cuts[:-1][is_coarse] + widths[is_coarse] / 2)
    _require_continuous(start, x, sizes, is_broken, is_doubted)
    misfits = np.where(is_doubted.any(axis=1), _TAIL_MARGIN, tails)
    powers = np.zeros((_NODES.size, _NODES.size))
    for n in range(_NODES.size):
        powers[: n + 1, n] = Chebyshev.basis(n, (0, 1)).convert(kind=Polynomial).coef
    scales = widths ** np.arange(_NODES.size)[:, None, None]
    polynomials = (np.tensordot(powers, series, 1) / scales)[::-1]

    def table(coefficients: np.ndarray) -> Node:
        if np.iscomplexobj(coefficients):
            return table(coefficients.real) + 1j * table(coefficients.imag)
        return apply("table", variable("x"), detail=Pieces.of_polynomials(cuts, coefficients))

    trees = [start.function.tree({}) * table(part) for part in polynomials.swapaxes(0, 1)]
    return trees, float(np.sqrt(widths @ ((misfits + noise) * peaks) ** 2)), cuts


def _in_a_box(
    start: AdiabaticStart, gauge: Gauge, tame: Positions
) -> tuple[list[Node], float, Positions]:
    """The product is fitted, since the eigenvector alone does not vanish at the walls."""

    def values_at(x: Positions) -> np.ndarray:
        require_finite("initial value", values := start.function.sample({}, x), x)
        return values

    def product(x: Positions) -> np.ndarray:
        return values_at(x) * _eigenvectors(start, gauge, x).vectors

    finest = [np.ptp(cuts) / np.diff(cuts).min() for cuts in tame]
    shape = tuple(size_for(np.minimum(finest, _MOST_POINTS ** (1 / len(tame)))).tolist())
    ends = np.array(start.domain)
    for wave, on_grids in interpolants(product, ends, start.rings, shape, _MOST_POINTS):
        # A narrow feature may lie between the grid's points, but not between these.
        probes = probes_on(tuple(map(np.union1d, wave.places, tame)), 1)
        values, found = values_at(probes.x), _eigenvectors(start, gauge, probes.x)
        sizes, gaps = abs(values), np.linalg.norm(wave(probes.x) - values * found.vectors, axis=0)
        misfit = max(on_grids, MISFIT_MARGIN * np.sqrt(probes.integral(gaps**2)))
        is_close = misfit <= _IN_A_BOX * start.tolerance * min(1, float(np.linalg.norm(wave.flat)))
        if is_close and not (found.is_doubted & (sizes > start.tolerance * sizes.max())).any():
            break
    _require_continuous(start, probes.x, sizes, found.is_broken, found.is_doubted)
    doubts = sizes * np.where(found.is_doubted, 2, found.rounding)
    error = misfit + np.sqrt(probes.integral(doubts**2))
    parts = [
        wave.on_surface(surface).as_state(0.0, None) for surface in range(len(wave.amplitudes))
    ]
    error += sum(part.error for part in parts)
    return [part.tree({}) for part in parts], float(error), wave.places


def _matrices(start: AdiabaticStart, x: Positions) -> tuple[np.ndarray, np.ndarray]:
    """The potential's Hermitian part without its trace at each place, and its rounding's norm."""
    count = round(len(start.matrix) ** 0.5)
    samples = np.stack([entry.sample({}, x) for entry in start.matrix], axis=-1)
    matrices = np.nan_to_num(samples, posinf=0, neginf=0).reshape(*shape_at(x), count, count)
    noise = _OF_EIGH * np.linalg.norm(matrices, axis=(-2, -1))
    noise += sum(with_rounding(entry, named(x))[1] for entry in start.matrix)
    matrices = (matrices + matrices.conj().swapaxes(-1, -2)) / 2
    matrices -= np.eye(count) * np.einsum("...ii", matrices)[..., None, None] / count
    imaginary = np.linalg.norm(matrices.imag, axis=(-2, -1))
    return (matrices, noise) if (imaginary > noise).any() else (matrices.real, noise + imaginary)


def _eigenvectors(start: AdiabaticStart, gauge: Gauge, x: Positions) -> Eigenvectors:
    """The mesh ascends along each axis."""
    matrices, noise = _matrices(start, x)
    levels, every = np.linalg.eigh(matrices)
    anchor = [
        abs(np.ravel(line) - at).argmin() for line, at in zip(by_axis(x), gauge.place, strict=True)
    ]
    spacings = np.diff(levels, prepend=-np.inf, append=np.inf)
    gaps = spacings[..., start.level : start.level + 2].min(axis=-1)
    vectors = _aligned(every[..., start.level], gauge.leading, anchor)
    rounding = noise / gaps
    if np.iscomplexobj(vectors):  # A small leading component leaves the phase in doubt.
        rounding += 2 * rounding / abs(vectors[..., gauge.leading])
    is_broken = ~(rounding < 1)
    for axis, is_ring in enumerate(start.rings):
        overlaps = np.vecdot(vectors, np.roll(vectors, 1, axis)).real
        changes = np.linalg.norm(matrices - np.roll(matrices, 1, axis), axis=(-2, -1))
        # Where the matrix changes by a gap, the eigenvector may turn and return unseen.
        is_apart = (overlaps < _ALIKE) | (changes > np.minimum(gaps, np.roll(gaps, 1, axis)))
        np.moveaxis(is_apart, axis, 0)[0] &= is_ring
        is_broken |= is_apart | np.roll(is_apart, -1, axis)
    is_doubted = _beyond(is_broken, anchor)
    if np.iscomplexobj(vectors):  # The phase is set place by place, so a dip spoils no other.
        is_dip = _dips(abs(vectors[..., gauge.leading]), start.rings)
        is_broken, is_doubted = is_broken | is_dip, is_doubted | is_dip
    return Eigenvectors(np.moveaxis(vectors, -1, 0), np.fmin(rounding, 2), is_broken, is_doubted)


def _dips(leading: np.ndarray, rings: Rings) -> np.ndarray:
    """Where the leading component may vanish between samples, so that the phase turns unseen."""
    is_dip = np.zeros(leading.shape, bool)
    for axis, is_ring in enumerate(rings):
        is_low = np.roll(leading, 1, axis) * np.roll(leading, -1, axis) > _DIP * leading**2
        np.moveaxis(is_low, axis, 0)[[0, -1]] &= is_ring
        is_dip |= is_low
    return is_dip


def _beyond(is_broken: np.ndarray, anchor: Sequence[Any]) -> np.ndarray:
    """The broken places, and those that get their sign from the anchor through one of them."""
    is_doubted = is_broken
    for axis in range(len(anchor)):
        before, after = (np.moveaxis(is_doubted, axis, 0)[anchor[axis] :: way] for way in (-1, 1))
        outward = [np.logical_or.accumulate(side) for side in (before, after)]
        spread = np.moveaxis(np.concatenate([outward[0][:0:-1], outward[1]]), 0, axis)
        # Along this axis, only the line or the plane through the anchor carries signs on.
        is_carrying = np.zeros(spread.shape, bool)
        is_carrying[(slice(None),) * (axis + 1) + tuple(anchor[axis + 1 :])] = True
        is_doubted = is_doubted | (spread & is_carrying)
    return is_doubted


def _aligned(vectors: np.ndarray, leading: int, anchor: Sequence[Any]) -> np.ndarray:
    """With the signs or the phases that the head of this file describes."""
    phases = np.sign(vectors[..., leading, None])
    vectors = vectors * np.where(phases == 0, 1, phases.conj())
    if np.iscomplexobj(vectors):
        return vectors
    for axis in range(len(anchor)):
        # Each axis carries the sign on from the line or the plane that the earlier ones have set.
        is_flipped = np.vecdot(vectors, np.roll(vectors, 1, axis)) < 0
        flips = np.cumsum(is_flipped, axis)
        is_odd = (flips - flips.take([anchor[axis]], axis)) % 2 == 1
        vectors = np.where(is_odd[..., None], -vectors, vectors)
    return vectors


def _require_continuous(
    start: AdiabaticStart,
    x: Positions,
    sizes: np.ndarray,
    is_broken: np.ndarray,
    is_doubted: np.ndarray,
) -> None:
    if (sizes * is_doubted).max() > start.tolerance * sizes.max():
        worst = np.where(is_broken, sizes, -1)
        place = [np.broadcast_to(part, sizes.shape).flat[worst.argmax()] for part in by_axis(x)]
        raise failure(
            f"the eigenvector of the adiabatic surface {start.level} cannot be continuous across "
            f"the initial wave: it breaks near {point_text(place, 3)}. Surfaces cross there, or "
            "the wave surrounds a conical intersection, or the eigenvector turns too sharply, or "
            "it is complex and its leading component vanishes. Move the wave, or give it on each "
            "diabatic surface"
        )
