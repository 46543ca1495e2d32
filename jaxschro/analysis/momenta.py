"""The masses in regions of momentum, with error bars.

The Fourier transform keeps the norm, so the bound gives them the bar of a region's mass. Such a
mass is a weighted sum over a lattice of wavenumbers. On a ring the lattice is that of the allowed
momenta. On a line, the squared transform of a wave of length `L` is fixed by its values at the
spacing `π / L`, and the weights are the integrals of Shannon's sinc functions. No quadrature is
needed, and Parseval's identity gives the mass that lies past the lattice's ends.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxschro.analysis.groups import Rows
from jaxschro.analysis.populations import by_surface
from jaxschro.formulas.rounding import UNIT_ROUNDOFF
from jaxschro.problem import checks
from jaxschro.results.answers import bar_of_mass
from jaxschro.results.description import Description
from jaxschro.results.observed import Answer
from jaxschro.results.outcome import Outcome
from jaxschro.results.status import Status
from jaxschro.space.bundle import Bundle, bundles_of, joined
from jaxschro.space.fourier import masses_on_lattice
from jaxschro.space.grid import make_grid
from jaxschro.space.wave import Wave

_SHARE = 0.02  # of a bar, which the wave's faint ends may take, and so may the lattice's ends
_WITHOUT_BOUND = 1e-8  # of the norm and of the mass, at which a row without a bound aims
_LEAST_CELLS = 32  # of the FFT across the wave; fewer would save no time
_MOST_POINTS = 2**18  # of a lattice, which bounds the memory
_LARGEST_WEIGHT = 1.2  # Gibbs's overshoot, from both ends of a region
_SPECK = 1e-3  # A wave on less of its ring has so many allowed momenta that they are integrated.
_UNSEEN = 1e-4  # of the mass, which an outline may leave out
_ON_AN_END = 1e-9  # of their spacing: an allowed momentum so near a region's end lies on it


class _Masses(NamedTuple):
    """Each has a last axis of waves."""

    values: np.ndarray  # in each region
    missed: np.ndarray  # the most by which the values differ from those of the wave as it was cut
    cut_off: np.ndarray  # the squared norm of the faint ends that were left out


def momentum_masses(
    outcomes: Sequence[Outcome | None], description: Description
) -> list[list[Answer]]:
    """At the final time, of the rows that reached it."""
    answers: list[list[Answer]] = [[] for _ in outcomes]
    rows = {i: row for i, row in enumerate(outcomes) if row and row.status == Status.OK}
    if not (rows and description.momentum_regions):
        return answers
    parts = by_surface(rows, description.surfaces) if description.surfaces else [rows]
    found = [_of_rows(part, list(description.momentum_regions.values())) for part in parts]
    if description.surfaces:
        found.insert(0, _Masses(*(np.sum(terms, axis=0) for terms in zip(*found, strict=True))))
    bounds = np.array([row.assured_bound for row in rows.values()])
    bars = [
        bar_of_mass(values + missed, bounds + np.sqrt(cut_off)) + missed
        for values, missed, cut_off in found
    ]
    # The columns go region by region, each with its total and then its surfaces.
    table = np.array([[own.values.clip(0) for own in found], bars]).T.reshape(len(rows), -1, 2)
    for i, own in zip(rows, table.tolist(), strict=True):
        answers[i] = [
            Answer(name, *pair) for name, pair in zip(description.momenta, own, strict=True)
        ]
    return answers


def outline(wave: Wave) -> tuple[np.ndarray, np.ndarray]:
    """Wavenumbers that resolve the transform and hold nearly all of it, and the mass at each."""
    wave = replace(wave, coefficients=wave.coefficients.reshape(len(wave.coefficients), -1))
    nodes, totals, _ = _without_faint_ends(Bundle(wave), np.array(np.nan))
    span, period, size = (nodes[0], nodes[-1]), 2 * (nodes[-1] - nodes[0]), _LEAST_CELLS
    while True:
        masses = sum(own.sum(axis=1) for _, own in masses_on_lattice(wave, span, period, size))
        if np.sum(masses) >= (1 - _UNSEEN) * totals.sum() or size >= _MOST_POINTS:
            lattice = 2 * np.pi / period * (np.arange(size) - size // 2)
            return wave.frame.wavenumber + lattice, np.asarray(masses)
        size *= 2


def _of_rows(rows: Rows, regions: Sequence[Sequence[float | str]]) -> _Masses:
    """Rows with one mesh, or one basis, are transformed together."""
    alike: dict[tuple, list[tuple[int, Bundle]]] = defaultdict(list)
    ends = np.empty((2, len(regions), len(rows)))
    for place, row in enumerate(rows.values()):
        own = row.configuration
        momenta = [[checks.end(end, own.values) for end in region] for region in regions]
        ends[..., place] = np.transpose(momenta) / own.hbar
        ((_, bundle),) = bundles_of(row.waves, row.times[-1:])
        alike[bundle.kind, own.circumference].append((place, bundle))
    bounds = np.array([row.assured_bound for row in rows.values()])
    found = _Masses(np.empty(ends.shape[1:]), np.empty(len(rows)), np.empty(len(rows)))
    for (_, circumference), members in alike.items():
        places = np.array([place for place, _ in members])
        for part in joined([bundle for _, bundle in members]).as_splines(np.arange(places.size)):
            chosen, places = np.split(places, [part.splines.coefficients.shape[1]])
            if chosen.size:
                own_masses = _of_bundle(part, ends[..., chosen], bounds[chosen], circumference)
                for whole, some in zip(found, own_masses, strict=True):
                    whole[..., chosen] = some
    return found


def _of_bundle(
    bundle: Bundle, ends: np.ndarray, bounds: np.ndarray, circumference: float | None
) -> _Masses:
    """`ends` are wavenumbers. The lattice doubles for the waves that have mass past its ends."""
    wave, carrier = bundle.splines, bundle.splines.frame.wavenumber
    nodes, totals, cut_off = _without_faint_ends(bundle, bounds)
    span, length = (nodes[0], nodes[-1]), nodes[-1] - nodes[0]
    period, offset, is_line, smoothing = 2 * length, 0.0, True, 0.0
    if circumference is None:
        ends = (ends - carrier) * period / (2 * np.pi)
    else:
        # The ends move to halfway between allowed momenta, in units of their spacing.
        spacing = 2 * np.pi / circumference
        ends = ends / spacing
        ends = np.ceil(ends * (1 - 8 * UNIT_ROUNDOFF * np.sign(ends)) - _ON_AN_END) - 0.5
        if is_line := length < _SPECK * circumference:
            ends = (ends - carrier / spacing) * period / circumference
            # The kernels of the sum and the integral differ by z / sin z, with z < π `_SPECK`.
            smoothing = (length / circumference) ** 2
        else:
            middle = np.round(carrier / spacing)
            period, offset, ends = circumference, middle * spacing - carrier, ends - middle
    values, missed = np.empty(ends.shape[1:]), np.empty(bounds.size)
    size = 2 ** int(np.log2(min(max(_LEAST_CELLS, nodes.size / 2) * period / length, _MOST_POINTS)))
    left = np.arange(bounds.size)
    while left.size:
        cells, beyond = size * length / period, np.empty(left.size)
        unfinished = replace(wave, coefficients=wave.coefficients[:, left])
        for some, masses in masses_on_lattice(unfinished, span, period, size, offset):
            values[:, left[some]] = _sums(masses, ends[..., left[some]], is_line)
            beyond[some] = abs(totals[left[some]] - masses.sum(axis=0))
        # Places and wavenumbers are rounded, and their products reach these many radians.
        rounding = 4 * UNIT_ROUNDOFF * (np.pi * cells + abs(carrier) * length) * totals[left]
        missed[left] = _LARGEST_WEIGHT * beyond + rounding + smoothing * totals[left]
        aims = _SHARE * bar_of_mass(values[:, left].min(axis=0), bounds[left])
        aims = np.where(np.isnan(aims), _WITHOUT_BOUND * totals[left], aims)
        left, size = left[(beyond > aims + rounding) & (size < _MOST_POINTS)], 2 * size
    return _Masses(values, missed, cut_off)


def _without_faint_ends(
    bundle: Bundle, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes that are kept, and the masses within and without. The work grows with the span."""
    grid = make_grid(np.unique(bundle.splines.nodes), bundle.splines.degree + 1)
    samples = bundle.splines.basis_on(grid).evaluate(bundle.splines.coefficients)
    masses = np.einsum("cp,cpw->cw", grid.weights, samples.real**2 + samples.imag**2)
    totals = masses.sum(axis=0)
    faint = np.where(np.isnan(bounds), _WITHOUT_BOUND**2 * totals, (_SHARE * bounds) ** 2 / 2)
    faint = np.minimum(faint, _SHARE * totals)
    first, last = (
        (own.cumsum(axis=0) > faint).any(axis=1).argmax() for own in (masses, masses[::-1])
    )
    last = len(masses) - last
    cut_off = masses[:first].sum(axis=0) + masses[last:].sum(axis=0)
    return np.asarray(grid.nodes)[first : last + 1], masses[first:last].sum(axis=0), cut_off


def _sums(masses: np.ndarray, ends: np.ndarray, is_line: bool) -> np.ndarray:
    """For each region and wave. The `ends` count spacings from the middle of the lattice."""
    from scipy.special import sici

    lattice, sums = np.arange(len(masses))[:, None] - len(masses) // 2, []
    for own in ends.reshape(-1, ends.shape[-1]):
        distinct, kinds = np.unique(own, return_inverse=True)
        gaps = distinct - lattice
        below = sici(np.pi * gaps)[0] / np.pi if is_line else np.sign(gaps) / 2
        sums.append(np.einsum("kw,kw->w", below[:, kinds], masses))
    lower, upper = np.reshape(sums, ends.shape)
    return upper - lower
