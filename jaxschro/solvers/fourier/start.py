"""The initial values on grids that resolve them, with what that costs in the bound.

Each is interpolated on a grid that is fine enough, and then cut down to the modes that it needs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxschro.inputs.starts import InitialValues
from jaxschro.problem.rows import groups, in_tiles, numbered
from jaxschro.results.status import failure, require_finite
from jaxschro.space.fourier_grid import (
    MISFIT_MARGIN,
    fourier_grid,
    regridded,
    size_for,
    spectrum_of,
    squares,
    wavenumbers_of,
)
from jaxschro.space.fourier_spline import fineness_for, spline_of
from jaxschro.space.grid import Grid, make_grid

_NUDGE = 1e-9  # of the domain, over which the slope of an initial value is taken
_SPREADS = 3.0  # times its mean wavenumber, up to which a smooth wave is expected to reach
_ROOM = 1.15  # on the modes of the start, since most waves soon need more
_PATIENCE, _FEWEST_GIVEN_UP = 16, 2**15  # times the guess, and points: beyond both it is rough
_SAMPLES_AT_ONCE = 2**17
_OF_WHAT_IS_CUT = 0.1  # On a given grid, a misfit below this part of what is cut off will do.


class Started(NamedTuple):
    """Each has a first axis of rows. Errors are in L², after any normalising."""

    rows: np.ndarray
    amplitudes: np.ndarray  # (rows, surfaces, modes)
    cut: np.ndarray  # what lies beyond those modes
    misfit: np.ndarray  # of the interpolant
    carried: np.ndarray  # the error that the initial value brings along
    worst_place: np.ndarray  # of the misfit, as a part of the domain


def started(
    initial: InitialValues, rows: np.ndarray, aims: np.ndarray, sizes: np.ndarray, is_given: bool
) -> Iterator[Started]:
    """`aims` are for the errors. The `sizes` are given, or else they are the least that will do.

    Both have an entry for each row of `initial`.
    """
    labels = (starts.of_row[rows].tolist() for starts in initial.surfaces)
    kinds = numbered(zip(*labels, aims[rows].tolist(), sizes[rows].tolist(), strict=True))
    distinct = rows[np.unique(kinds, return_index=True)[1]]
    probes = make_grid(initial.survey.x.cuts, 4)
    tiles = in_tiles(distinct, _SAMPLES_AT_ONCE // probes.x.size)
    guesses = np.concatenate([_guessed_sizes(initial, probes, some, aims[some]) for some in tiles])
    guesses = np.maximum(guesses, sizes[distinct] * is_given)
    limits = initial.rows.setting(lambda row: row.most_points)[distinct]
    most = np.minimum(np.maximum(_PATIENCE * guesses, _FEWEST_GIVEN_UP), limits)
    fine = np.minimum(size_for(guesses), most).astype(int)
    while (size := fine[fine > 0].min(initial=np.iinfo(int).max)) <= most.max():
        for some in in_tiles(
            np.flatnonzero(fine == size), _SAMPLES_AT_ONCE // max(size, probes.x.size)
        ):
            first = distinct[some]
            whole = _interpolated(initial, probes, first, int(size), aims[first])
            least = sizes[first]
            if not is_given:
                needed = _needed(whole, aims[first], initial.rows.first.periodic)
                least = np.minimum(size_for(np.maximum(needed, least)), limits[some])
            is_done = whole.misfit <= aims[first]
            for alike in groups(least):
                part = _cut_to(
                    Started(*(field[alike] for field in whole)), int(least[alike[0]]), initial
                )
                is_done[alike] |= (size >= most[some[alike]]) | is_given & (
                    part.misfit <= _OF_WHAT_IS_CUT * part.cut
                )
                yield from _for_each_row(
                    part, rows, kinds, np.where(is_done[alike], some[alike], -1)
                )
            fine[some] = np.where(is_done, 0, np.minimum(2 * size, most[some]))


def at_walls(initial: InitialValues, rows: np.ndarray) -> np.ndarray:
    """The initial value there, or its jump on a ring, over its largest."""
    row, x = initial.rows.first, np.ravel(make_grid(initial.survey.x.cuts, 1).x)
    ends = initial.sample(np.array([row.cuts[0], row.cuts[-1]]), rows)
    largest = abs(np.diff(ends, axis=1) if row.periodic else ends).max(axis=(0, 1))
    return largest / (abs(initial.sample(x, rows)).max(axis=(0, 1)) + 1e-300)


def _guessed_sizes(
    initial: InitialValues, probes: Grid, rows: np.ndarray, aims: np.ndarray
) -> np.ndarray:
    """From the slopes of the phase where the wave matters, and from its mean wavenumber."""
    x, weights, length = np.ravel(probes.x), np.ravel(probes.weights)[:, None], np.ptp(probes.nodes)
    nudge = max(_NUDGE * length, 4 * np.spacing(abs(x).max()))
    here, beside = initial.sample(x, rows), initial.sample(x - nudge, rows)
    require_finite("initial value", here, np.broadcast_to(x[:, None], here.shape))
    masses = weights * squares(here)
    mass = masses.sum(axis=(0, 1))
    matters = masses > aims**2 * (mass if initial.problem.normalize else 1)
    fastest = (abs(np.angle(here * beside.conj())) * matters).max(axis=(0, 1))
    mean = np.sqrt((weights * squares(here - beside)).sum(axis=(0, 1)) / mass)
    spread = np.sqrt(
        np.maximum(
            mean**2 - (masses * np.angle(here * beside.conj()) ** 2).sum(axis=(0, 1)) / mass, 0
        )
    )
    return np.nan_to_num(_ROOM * (fastest + _SPREADS * spread) * length / (np.pi * nudge))


def _interpolated(
    initial: InitialValues, probes: Grid, rows: np.ndarray, size: int, aims: np.ndarray
) -> Started:
    """The shifted grid measures the misfit. So do the probes, which see what is narrow or fast."""
    row, domain = initial.rows.first, (probes.nodes[0].item(), probes.nodes[-1].item())
    grid, length = fourier_grid(size, row.periodic), domain[1] - domain[0]
    x = domain[0] + length * np.asarray(grid.places)
    samples = initial.sample(x, rows)
    require_finite("initial value", samples, np.broadcast_to(x[..., None], samples.shape))
    values, beside = samples.transpose(1, 3, 0, 2) * (grid.signs * np.sqrt(length))[:, None, None]
    spectra = spectrum_of(values)
    amplitudes = np.asarray(grid.to_amplitudes(spectra))
    missed = squares(beside - grid.shifted(spectra)).sum(axis=1)
    norms = np.linalg.norm(amplitudes, axis=(1, 2))
    fineness = fineness_for(aims / (1 if initial.problem.normalize else norms)).max()
    at_probes = spline_of(amplitudes, domain, row.periodic, fineness)(np.ravel(probes.x))
    gaps = at_probes - initial.sample(np.ravel(probes.x), rows).swapaxes(0, 1)
    probed = np.ravel(probes.weights)[:, None] * squares(gaps).sum(axis=1)
    misfit = MISFIT_MARGIN * np.sqrt(np.maximum(missed.mean(axis=1), probed.sum(axis=0)))
    carried = np.linalg.norm([s.errors(s.of_row[rows]) for s in initial.surfaces], axis=0)
    unseen = (np.ravel(probes.x)[probed.argmax(axis=0)] - domain[0]) / length
    is_seen = missed.sum(axis=1) / size >= probed.sum(axis=0) / MISFIT_MARGIN**2
    place = np.where(is_seen, grid.places[1][missed.argmax(axis=1)], unseen)
    if initial.problem.normalize:  # An error also moves the norm, which at most doubles it.
        if not initial.given_norms[:, rows].any(axis=0).all():
            raise failure("the initial value has the norm 0, so it cannot be normalised")
        norms = np.maximum(norms, 1e-100 * misfit)
        amplitudes, misfit, carried = (
            amplitudes / norms[:, None, None],
            2 * misfit / norms,
            2 * carried / norms,
        )
    return Started(rows, amplitudes, 0 * misfit, misfit, carried, place)


def _needed(whole: Started, aims: np.ndarray, periodic: bool) -> np.ndarray:
    """The sizes beyond which lies less than the aim, or than the misfit."""
    size, harmless = whole.amplitudes.shape[-1], np.maximum(aims, whole.misfit)
    is_filled = squares(whole.amplitudes).sum(axis=1) > harmless[:, None] ** 2 / size
    return _ROOM * (is_filled * abs(wavenumbers_of(size, periodic))).max(axis=1) / np.pi


def _cut_to(whole: Started, size: int, initial: InitialValues) -> Started:
    periodic, old = initial.rows.first.periodic, whole.amplitudes.shape[-1]
    kept = regridded(whole.amplitudes, size, periodic)
    cut = np.linalg.norm(whole.amplitudes - regridded(kept, old, periodic), axis=(1, 2))
    return whole._replace(amplitudes=kept, cut=cut)


def _for_each_row(
    part: Started, rows: np.ndarray, kinds: np.ndarray, of_part: np.ndarray
) -> Iterator[Started]:
    """`part` holds the initial values of these kinds, and each goes to all rows of its kind."""
    places, which = np.nonzero(kinds[:, None] == of_part)
    for some in in_tiles(np.arange(places.size), _SAMPLES_AT_ONCE // part.amplitudes.shape[-1]):
        yield Started(*(field[which[some]] for field in part))._replace(rows=rows[places[some]])
