"""The initial values on grids that resolve them, with what that costs in the bound.

Each is interpolated on a grid that is fine enough, and then cut down to the modes that it needs.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxschro.inputs.starts import InitialValues
from jaxschro.problem.rows import groups, in_tiles, numbered
from jaxschro.results.status import failure, require_finite
from jaxschro.solvers.fourier.costs import OF_A_START, POINT
from jaxschro.solvers.interface import Tally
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
_SPREADS = 3.0  # times its mean slope, up to which the spectrum of a modulus should reach
_ROOM = 1.15  # on the modes of the start, since most waves soon need more
_PATIENCE, _FEWEST_GIVEN_UP = 16, 2**15  # times the guess, and points: beyond both it is rough
_SAMPLES_AT_ONCE = 2**17
_TIMES_THE_AIM, _WORTH_IT = 25, 1.3  # so much is cut off, unless so few more modes avoid that
_OF_WHAT_IS_CUT = 0.7  # A misfit below this part of what is cut off will do.


class Started(NamedTuple):
    """Each has a first axis of rows. Errors are in L², after any normalising."""

    rows: np.ndarray
    amplitudes: np.ndarray  # (rows, surfaces, modes)
    cut: np.ndarray  # what lies beyond those modes
    misfit: np.ndarray  # of the interpolant
    carried: np.ndarray  # the error that the initial value brings along
    worst_place: np.ndarray  # of the misfit, as a part of the domain

    @property
    def error(self) -> np.ndarray:
        return self.cut + self.misfit + self.carried

    def take(self, places: np.ndarray) -> "Started":
        return Started(*(field[places] for field in self))


def started(
    initial: InitialValues, rows: np.ndarray, aims: np.ndarray, sizes: np.ndarray, tally: Tally
) -> Iterator[Started]:
    """`aims` are for the errors. The `sizes` are given, or else they are the least that will do.

    Both have an entry for each row of `initial`. Rows that ask for the same get it from the first.
    """
    labels = (starts.of_row[rows].tolist() for starts in initial.surfaces)
    kinds = numbered(zip(*labels, aims[rows].tolist(), sizes[rows].tolist(), strict=True))
    firsts = rows[np.unique(kinds, return_index=True)[1]]
    for start in _distinct(initial, firsts, aims, sizes, tally):
        places, which = np.nonzero(firsts[kinds, None] == start.rows)
        for some in in_tiles(np.arange(places.size), _SAMPLES_AT_ONCE // start.amplitudes[0].size):
            yield start.take(which[some])._replace(rows=rows[places[some]])


def _distinct(
    initial: InitialValues, rows: np.ndarray, aims: np.ndarray, sizes: np.ndarray, tally: Tally
) -> Iterator[Started]:
    """The fine grid of a row is doubled until its misfit is small, or until it is given up."""
    probes, first = make_grid(initial.survey.x.cuts, 4), initial.rows.first
    guesses = 1.0 * sizes
    for some in in_tiles(rows, _SAMPLES_AT_ONCE // probes.x.size) if first.to_tolerance else ():
        guesses[some] = _guessed_sizes(initial, probes, some, aims[some])
    limits = initial.rows.setting(lambda row: row.most_points)
    most = np.minimum(size_for(np.maximum(_PATIENCE * guesses, _FEWEST_GIVEN_UP)), limits)
    fine = np.minimum(size_for(guesses), most)
    while rows.size:
        size = int(fine[rows].min())
        some = rows[fine[rows] == size][: 1 + _SAMPLES_AT_ONCE // max(size, probes.x.size)]
        tally.spend(
            POINT * OF_A_START * some.size * max(size, probes.x.size) * initial.problem.surfaces
        )
        whole, kept = _interpolated(initial, probes, some, size, aims[some]), sizes[some]
        if first.to_tolerance:
            needed = np.maximum(_needed(whole, aims[some], first.periodic), kept)
            kept = np.minimum(size_for(needed), limits[some])
        fine[some] = np.minimum(2 * size, most[some])
        for alike in groups(kept):
            start = _cut_to(whole.take(alike), int(kept[alike[0]]), first.periodic)
            harmless = np.maximum(aims[start.rows], _OF_WHAT_IS_CUT * start.cut)
            if (is_done := (start.misfit <= harmless) | (size >= most[start.rows])).any():
                rows = np.setdiff1d(rows, start.rows[is_done])
                yield start.take(is_done)


def at_walls(initial: InitialValues, rows: np.ndarray) -> np.ndarray:
    """The initial value there, or its jump on a ring, over its largest."""
    row, x = initial.rows.first, np.ravel(make_grid(initial.survey.x.cuts, 1).x)
    ends = initial.sample(np.array([row.cuts[0], row.cuts[-1]]), rows)
    largest = abs(np.diff(ends, axis=1) if row.periodic else ends).max(axis=(0, 1))
    return largest / (abs(initial.sample(x, rows)).max(axis=(0, 1)) + 1e-300)


def _guessed_sizes(
    initial: InitialValues, probes: Grid, rows: np.ndarray, aims: np.ndarray
) -> np.ndarray:
    """From the slopes of the phase where the wave matters, and from those of the modulus."""
    x, weights, length = np.ravel(probes.x), np.ravel(probes.weights)[:, None], np.ptp(probes.nodes)
    nudge = max(_NUDGE * length, 4 * np.spacing(abs(x).max()))
    here, beside = initial.sample(x, rows), initial.sample(x - nudge, rows)
    require_finite("initial value", here, np.broadcast_to(x[:, None], here.shape))
    masses, turns = weights * squares(here), abs(np.angle(here * beside.conj()))
    mass = masses.sum(axis=(0, 1))
    matters = masses > aims**2 * (mass if initial.problem.normalize else 1)
    of_modulus = np.sqrt((weights * (abs(here) - abs(beside)) ** 2).sum(axis=(0, 1)) / mass)
    radians = (turns * matters).max(axis=(0, 1)) + _SPREADS * of_modulus
    return np.nan_to_num(_ROOM * radians * length / (np.pi * nudge))


def _interpolated(
    initial: InitialValues, probes: Grid, rows: np.ndarray, size: int, aims: np.ndarray
) -> Started:
    """The shifted grids measure the misfit. So do the probes, which see what is narrow or fast."""
    row, domain = initial.rows.first, (probes.nodes[0].item(), probes.nodes[-1].item())
    grid, length = fourier_grid(size, row.periodic), domain[1] - domain[0]
    x = domain[0] + length * np.asarray(grid.places)
    samples = initial.sample(x, rows)
    require_finite("initial value", samples, np.broadcast_to(x[..., None], samples.shape))
    values = samples.transpose(1, 3, 0, 2) * (grid.signs * np.sqrt(length))[:, None, None]
    spectra = spectrum_of(values[0])
    amplitudes = np.asarray(grid.to_amplitudes(spectra))
    missed = squares(values[1:] - grid.shifted(spectra)).sum(axis=2)
    on_grids = missed.mean(axis=2).max(axis=0)
    norms = np.linalg.norm(amplitudes, axis=(1, 2))
    fineness = fineness_for(aims / (1 if initial.problem.normalize else norms)).max()
    at_probes = spline_of(amplitudes, domain, row.periodic, fineness)(np.ravel(probes.x))
    gaps = at_probes - initial.sample(np.ravel(probes.x), rows).swapaxes(0, 1)
    probed = np.ravel(probes.weights)[:, None] * squares(gaps).sum(axis=1)
    misfit = MISFIT_MARGIN * np.sqrt(np.maximum(on_grids, probed.sum(axis=0)))
    carried = np.linalg.norm(
        [starts.errors(starts.of_row[rows]) for starts in initial.surfaces], axis=0
    )
    # The grid locates a jump better, but only the probes find what it misses altogether.
    is_missed = probed.sum(axis=0) > MISFIT_MARGIN**2 * on_grids
    worst = np.where(
        is_missed, np.ravel(probes.x)[probed.argmax(axis=0)], x[1, missed[0].argmax(axis=1)]
    )
    scale = doubled = np.ones(rows.size)
    if initial.problem.normalize:  # An error also moves the norm, which at most doubles it.
        if not (norms + misfit).all():
            raise failure("the initial value has the norm 0, so it cannot be normalised")
        scale = 1 / np.maximum(norms, 1e-100 * misfit)
        doubled = 2 * scale
    return Started(
        rows=rows,
        amplitudes=amplitudes * scale[:, None, None],
        cut=np.zeros(rows.size),
        misfit=misfit * doubled,
        carried=carried * doubled,
        worst_place=(worst - domain[0]) / length,
    )


def _needed(whole: Started, aims: np.ndarray, periodic: bool) -> np.ndarray:
    """The sizes beyond which lies less than the aim; or more than that, if it would cost much."""
    wavenumbers = abs(wavenumbers_of(whole.amplitudes.shape[-1], periodic))
    order = np.argsort(-wavenumbers, kind="stable")
    tails = squares(whole.amplitudes).sum(axis=1)[:, order].cumsum(axis=1)
    ample, frugal = (
        wavenumbers[order][(tails > (times * aims[:, None]) ** 2).argmax(axis=1)]
        * (tails[:, -1] > aims**2)
        for times in (1, _TIMES_THE_AIM)
    )
    return _ROOM * np.minimum(ample, _WORTH_IT * frugal) / np.pi


def _cut_to(whole: Started, size: int, periodic: bool) -> Started:
    kept = regridded(whole.amplitudes, size, periodic)
    rest = whole.amplitudes - regridded(kept, whole.amplitudes.shape[-1], periodic)
    return whole._replace(amplitudes=kept, cut=np.linalg.norm(rest, axis=(1, 2)))
