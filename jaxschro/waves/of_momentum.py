"""The expectations of functions of the momentum, as sums over a lattice of wavenumbers.

Around a ring the lattice is that of the allowed momenta, and the sum is exact. Between walls it
stands for an integral, and a second lattice between its points shows how well.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import numpy as np

from jaxschro.backend.arrays import power_of_two_up_to
from jaxschro.coordinates import as_positions, by_axis, mesh_of
from jaxschro.formulas.features.lowering import Unsearchable, real_trees
from jaxschro.formulas.features.search import Search
from jaxschro.formulas.features.survey import Survey, rectangle_of, survey
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import UNIT_ROUNDOFF
from jaxschro.space.fourier.grid import MISFIT_MARGIN
from jaxschro.space.fourier.series import Series
from jaxschro.space.transforms import masses_on_lattice
from jaxschro.waves.bundle import Bundle
from jaxschro.waves.bundled import BundledWaves
from jaxschro.waves.integrals import bar_of_expectation
from jaxschro.waves.interface import Waves
from jaxschro.waves.momenta import without_faint_ends

_IN_A_FEATURE = 4  # points of the lattice across the narrowest feature of a function
_FOR_ROUGH = 64  # times as many points for a function with jumps or kinks, if they fit
_MOST_POINTS = 2**18, 2**22  # of a lattice: on a line, and in a box
_BEYOND, _LEAST_BEYOND = 0.02, 1e-13  # of a bound, and of the mass: it may lie past a lattice's end
_ROUNDING = 256 * UNIT_ROUNDOFF  # of a sum's terms, with the transforms before it
_FAR, _PIECES = 1e30, (400, 60, 20)  # momenta, over those of the lattice; and pieces up to there


class Lattice(NamedTuple):
    lines: list[np.ndarray]  # of wavenumbers, along each axis
    masses: np.ndarray  # at each point, with a last axis of waves


class Spectra(NamedTuple):
    """Some waves' transforms. `lattice` takes a division of each axis, and a shift in spacings."""

    lattice: Callable[[np.ndarray, float], Iterator[Lattice]]
    reach: np.ndarray  # (axes, 2): the ends of the lattices
    spacings: np.ndarray  # before they are divided
    finest: np.ndarray  # a division that gives the allowed momenta of a ring; infinite for walls
    most: float  # the product of the divisions that fits into memory
    totals: np.ndarray  # the masses of the waves
    bounds: np.ndarray


def expectations(
    function: Formula, waves: Waves, bounds: np.ndarray, circumference: float | None
) -> np.ndarray:
    """The values and their bars, as `(2, rows, times)`. The function's places are wavenumbers."""
    rows, times = waves.times.shape
    if not isinstance(waves.wave(0, 0), Series):
        parts = []
        for count, bundle in cast(BundledWaves, waves).bundles():
            repeated = bounds.repeat(count)
            splines = bundle.as_splines(np.arange(repeated.size))
            sums = [
                _sums(function, _of_splines(some, repeated[which], circumference))
                for which, some in splines
            ]
            parts.append(np.hstack(sums).reshape(2, rows, count))
        return np.concatenate(parts, axis=2)
    every = (
        _of_series(cast(Series, waves.wave(row, time)), bounds[row])
        for row, time in np.ndindex(rows, times)
    )
    return np.hstack([_sums(function, spectra) for spectra in every]).reshape(2, rows, times)


def _sums(function: Formula, spectra: Spectra) -> np.ndarray:
    """The values and their bars. A bar is infinite if the function is not bounded."""
    domain = as_positions([tuple(ends) for ends in spectra.reach.tolist()])
    found = survey(function, {}, domain, 1.0)
    divisions, is_resolved = _divisions(found, spectra)
    is_exact = divisions == spectra.finest
    sums = []
    for shift in [0.0] if is_exact.all() else [0.0, 0.5]:
        parts = []
        for lines, masses in spectra.lattice(divisions, shift):
            samples = function.sample({}, mesh_of(lines))
            swings = _swings(samples, ~is_exact) if found.is_rough else 0 * samples
            weights = [samples, samples**2, np.ones_like(samples), swings]
            parts.append(np.tensordot(weights, masses, samples.ndim))
        sums.append(np.hstack(parts))
    values, squares, held, swings = np.mean(sums, axis=0)
    peak = _peak(function, spectra.reach)
    beyond = abs(spectra.totals - held) + _ROUNDING * spectra.totals
    missed = MISFIT_MARGIN * abs(sums[0][0] - sums[-1][0]) + swings + peak * beyond
    weighted = np.sqrt(squares + peak * (missed + abs(sums[0][1] - sums[-1][1]) / (peak or 1)))
    bars = bar_of_expectation(weighted, peak, spectra.bounds) + missed
    return np.array([values, bars if is_resolved and not found.unseen else np.inf * bars])


def _divisions(found: Survey, spectra: Spectra) -> tuple[np.ndarray, bool]:
    """The division of each axis, and whether no feature of the function fits between the points."""
    needed = np.minimum(np.ceil(_IN_A_FEATURE * spectra.spacings / found.narrowest), spectra.finest)
    if needed.prod() > spectra.most:
        return np.minimum(1, spectra.finest), False
    spare = np.floor((spectra.most / needed.prod()) ** (1 / needed.size)) if found.is_rough else 1
    return np.minimum(needed * min(spare, _FOR_ROUGH), spectra.finest), True


def _swings(samples: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """How far a function may differ, near each point, from its value there."""
    swings = np.zeros(samples.shape)
    for axis in np.flatnonzero(axes):
        steps = np.moveaxis(abs(np.diff(samples, axis=axis)), axis, 0)
        np.moveaxis(swings, axis, 0)[1:] += steps
        np.moveaxis(swings, axis, 0)[:-1] += steps
    return swings


def _peak(function: Formula, reach: np.ndarray) -> float:
    """A bound on the function at all momenta. It is infinite if the values still grow far away."""
    count = _PIECES[len(reach) - 1]
    half = np.append(np.linspace(0, 1, count, endpoint=False), np.geomspace(1, _FAR, count))
    lines = [abs(ends).max() * np.union1d(-half, half) for ends in reach]
    rectangle = rectangle_of(tuple(line[[0, -1]] for line in lines), 1)
    try:
        search = Search(real_trees(function.tree({})), rectangle)
    except Unsearchable:
        return np.inf
    lows, highs = (
        np.broadcast_arrays(*by_axis(mesh_of([line[part] for line in lines])), 0.0)
        for part in (slice(-1), slice(1, None))
    )
    pieces = np.stack([lows, highs], axis=1)
    sizes = search.sizes(pieces.reshape(*pieces.shape[:2], -1)).reshape(pieces.shape[2:])
    nearer = sizes[(slice(count // 2, -count // 2),) * len(lines)].max()
    return float(sizes.max()) if sizes.max() <= 1.01 * nearer else np.inf


def _of_splines(bundle: Bundle, bounds: np.ndarray, circumference: float | None) -> Spectra:
    wave, carrier = bundle.splines, bundle.splines.frame.wavenumber
    nodes, totals, cut_off = without_faint_ends(bundle, bounds)
    span, length = (nodes[0], nodes[-1]), nodes[-1] - nodes[0]
    period = min(2 * length, circumference or np.inf)
    aims = np.fmax((_BEYOND * bounds) ** 2, _LEAST_BEYOND * totals)
    size = power_of_two_up_to(max(32, nodes.size / 2))
    while size < _MOST_POINTS[0] // 2:
        parts = masses_on_lattice(wave, span, period, size)
        held = np.hstack([masses.sum(axis=0) for _, masses in parts])
        if (totals - held <= aims).all():
            break
        size *= 2

    def lattice(divisions: np.ndarray, shift: float) -> Iterator[Lattice]:
        spacing = 2 * np.pi / (period * divisions.item())
        count = 2 * math.ceil(size * divisions.item() / 2)
        first = (np.round(carrier / spacing) + shift) * spacing
        line = first + spacing * (np.arange(count) - count // 2)
        for _, masses in masses_on_lattice(wave, span, 2 * np.pi / spacing, count, first - carrier):
            yield Lattice([line], masses)

    spacing = 2 * np.pi / period
    return Spectra(
        lattice,
        reach=carrier + spacing * (size / 2 + 2) * np.array([[-1, 1]]),
        spacings=np.array([spacing]),
        finest=np.array([(circumference or np.inf) / period]),
        most=max(1, _MOST_POINTS[0] / size),
        totals=totals,
        bounds=bounds + np.sqrt(cut_off),
    )


def _of_series(wave: Series, bound: float) -> Spectra:
    """Between walls a transform has tails, which the lattice follows to a little past the modes."""
    rings, total = np.array(wave.rings), np.vecdot(wave.flat, wave.flat).real
    spacings = np.where(rings, 2, 1) * np.pi / wave.lengths
    counts = np.where(rings, np.add(wave.shape, 1) // 2, np.add(wave.shape, 2))

    def lattice(divisions: np.ndarray, shift: float) -> Iterator[Lattice]:
        steps = spacings / divisions
        lines = [
            step * (np.arange(-count * division, count * division) + (0 if ring else shift))
            for step, count, division, ring in zip(steps, counts, divisions, rings, strict=True)
        ]
        yield Lattice(lines, abs(wave.transform(mesh_of(lines)))[..., None] ** 2 * steps.prod())

    return Spectra(
        lattice,
        reach=np.outer(spacings * (counts + 1), [-1, 1]),
        spacings=spacings,
        finest=np.where(rings, 1, np.inf),
        most=max(1, _MOST_POINTS[1] / (2 * counts).prod()),
        totals=np.array([total]),
        bounds=np.array([bound]),
    )
