"""The initial values on grids that resolve them, with what that costs in the bound.

Each is interpolated on a grid that is fine enough, and then cut down to the modes that it needs.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxschro.coordinates import Positions, by_axis, mesh_of, with_last_axis
from jaxschro.inputs.starts import InitialValues
from jaxschro.problem.rows import groups, in_tiles, numbered
from jaxschro.results.status import failure, require_finite
from jaxschro.solvers.fourier.costs import OF_A_START, POINT
from jaxschro.solvers.interface import Tally
from jaxschro.space.fourier.grid import MISFIT_MARGIN, Rings, Shape, fourier_grid, regridded
from jaxschro.space.fourier.line import size_for, squares
from jaxschro.space.fourier.series import Series
from jaxschro.space.fourier.spline import fineness_for, spline_of
from jaxschro.space.probes import Probes, probes_on

_SPREADS = 3.0  # times its mean slope, up to which the spectrum of a modulus should reach
_ROOM = 1.15  # on the modes of the start, since most waves soon need more
# By the number of axes: times the guess, and points along each. Beyond both, the start is rough.
_PATIENCE, _FEWEST_GIVEN_UP = (16, 4, 3), (2**15, 1024, 96)
_SAMPLES_AT_ONCE = 2**17
_TIMES_THE_AIM, _WORTH_IT = 25, 1.3  # so much is cut off, unless so few more modes avoid that
_OF_WHAT_IS_CUT = 0.7  # A misfit below this part of what is cut off will do.


class StartRequest(NamedTuple):
    """What is asked of some initial values. The arrays have an entry for each of their rows."""

    initial: InitialValues
    aims: np.ndarray  # for the errors
    shapes: np.ndarray  # They are given, or else are the least that will do.

    def distinct(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows that ask for the same get it from the first. Returns the firsts, and each row's."""
        labels = [starts.of_row[rows].tolist() for starts in self.initial.surfaces]
        labels += [self.aims[rows].tolist(), *self.shapes[rows].T.tolist()]
        kinds = numbered(zip(*labels, strict=True))
        return rows[np.unique(kinds, return_index=True)[1]], kinds


class Started(NamedTuple):
    """Initial values on a grid, with a first axis of rows. Errors are in L², after normalising."""

    rows: np.ndarray
    shapes: np.ndarray  # (rows, axes), which are all the same
    amplitudes: np.ndarray  # (rows, surfaces, modes)
    cut: np.ndarray  # what lies beyond those modes
    misfit: np.ndarray  # of the interpolant
    carried: np.ndarray  # the error that the initial value brings along
    worst_place: np.ndarray  # (rows, axes): that of the misfit, as a part of the domain

    @property
    def error(self) -> np.ndarray:
        return self.cut + self.misfit + self.carried

    @property
    def shape(self) -> Shape:
        return tuple(self.shapes[0].tolist())

    def take(self, places: np.ndarray) -> "Started":
        return Started(*(field[places] for field in self))


def guessed_shapes(request: StartRequest, rows: np.ndarray) -> np.ndarray:
    """The shapes of the `request`. To a tolerance, these `rows` get those they seem to need."""
    initial, guesses = request.initial, request.shapes.astype(float)
    if initial.rows.first.to_tolerance:
        probes = probes_on(initial.survey.tame, 4)
        firsts, kinds = request.distinct(rows)
        for some in in_tiles(firsts, _SAMPLES_AT_ONCE // probes.size):
            guesses[some] = _from_slopes(initial, probes, some, request.aims[some])
        guesses[rows] = guesses[firsts[kinds]]
    return guesses


def started(
    request: StartRequest, rows: np.ndarray, guesses: np.ndarray, tally: Tally
) -> Iterator[Started]:
    """The initial values of these `rows`, in groups that share a grid."""
    firsts, kinds = request.distinct(rows)
    for start in _resolved(request, firsts, guesses, tally):
        places, which = np.nonzero(firsts[kinds, None] == start.rows)
        for some in in_tiles(np.arange(places.size), _SAMPLES_AT_ONCE // start.amplitudes[0].size):
            yield start.take(which[some])._replace(rows=rows[places[some]])


def _resolved(
    request: StartRequest, rows: np.ndarray, guesses: np.ndarray, tally: Tally
) -> Iterator[Started]:
    """The points of a row's fine grid are doubled until its misfit is small, or it is given up."""
    initial, aims, shapes = request
    probes, first, axes = probes_on(initial.survey.tame, 4), initial.rows.first, shapes.shape[1]
    limits, growth = initial.rows.setting(lambda row: row.most_points), 2 ** (1 / axes)
    # A box that is given may already fill the memory.
    patience = _PATIENCE[axes - 1] if first.to_tolerance or axes == 1 else 1
    most = _within(size_for(np.maximum(patience * guesses, _FEWEST_GIVEN_UP[axes - 1])), limits)
    fine = np.minimum(size_for(guesses), most)
    while rows.size:
        shape = tuple(fine[rows[fine[rows].prod(axis=1).argmin()]].tolist())
        points = max(math.prod(shape), probes.size)
        some = rows[(fine[rows] == shape).all(axis=1)][: 1 + _SAMPLES_AT_ONCE // points]
        tally.spend(POINT * OF_A_START * some.size * points * initial.problem.surfaces)
        whole, kept = _interpolated(initial, probes, some, shape, aims[some]), shapes[some]
        if first.to_tolerance:
            needed = np.maximum(_needed(whole, aims[some], first.rings), kept)
            kept = _within(size_for(needed), limits[some])
        fine[some] = np.minimum(size_for(growth * fine[some]), most[some])
        for alike in groups(*kept.T):
            start = _cut_to(whole.take(alike), tuple(kept[alike[0]].tolist()), first.rings)
            harmless = np.maximum(aims[start.rows], _OF_WHAT_IS_CUT * start.cut)
            is_given_up = (shape >= most[start.rows]).all(axis=1)
            if (is_done := (start.misfit <= harmless) | is_given_up).any():
                rows = np.setdiff1d(rows, start.rows[is_done])
                yield start.take(is_done)


def _within(shapes: np.ndarray, most_points: np.ndarray) -> np.ndarray:
    """Those with too many points shrink alike along all axes."""
    scales = np.minimum(most_points / shapes.prod(axis=1, dtype=float), 1) ** (1 / shapes.shape[1])
    return np.maximum(shapes * scales[:, None] + 1e-6, 1).astype(int)


def at_walls(initial: InitialValues, rows: np.ndarray) -> np.ndarray:
    """For each axis: the initial value at its ends, or its jump on a ring, over its largest."""
    x, largest = probes_on(initial.survey.tame, 1).x, []

    def peaks(samples: np.ndarray) -> np.ndarray:
        return abs(samples).reshape(-1, rows.size).max(axis=0)

    for axis, span in enumerate(initial.rows.first.spans):
        lines = list(map(np.ravel, by_axis(x)))
        lines[axis] = np.array(span.ends)
        ends = initial.sample(mesh_of(lines), rows)
        largest.append(peaks(np.diff(ends, axis=1 + axis) if span.periodic else ends))
    return largest / (peaks(initial.sample(x, rows)) + 1e-300)


def _sampled(initial: InitialValues, x: Positions, rows: np.ndarray) -> np.ndarray:
    """The initial values, as `(rows, surfaces, places)`."""
    samples = initial.sample(x, rows)
    require_finite("initial value", samples, with_last_axis(x))
    return _by_row(samples)


def _by_row(samples: np.ndarray) -> np.ndarray:
    return samples.reshape(len(samples), -1, samples.shape[-1]).transpose(2, 0, 1)


def _from_slopes(
    initial: InitialValues, probes: Probes, rows: np.ndarray, aims: np.ndarray
) -> np.ndarray:
    """Guesses shapes from the slopes of the modulus, and of the phase where the wave matters."""
    here, weights, sizes = _sampled(initial, probes.x, rows), probes.weights.ravel(), []
    masses = weights * squares(here)
    mass = masses.sum(axis=(1, 2))
    least = aims**2 * (mass if initial.problem.normalize else 1)
    nudged = initial.nudged(probes.x, rows)
    for ends, (nudge, samples) in zip(initial.rows.first.ends, nudged, strict=True):
        beside = _by_row(samples)
        turns = abs(np.angle(here * beside.conj()))
        of_modulus = np.sqrt(((abs(here) - abs(beside)) ** 2).sum(axis=1) @ weights / mass)
        radians = (turns * (masses > least[:, None, None])).max(axis=(1, 2)) + _SPREADS * of_modulus
        sizes.append(np.nan_to_num(_ROOM * radians * np.ptp(ends) / (np.pi * nudge)))
    return np.transpose(sizes)


def _interpolated(
    initial: InitialValues, probes: Probes, rows: np.ndarray, shape: Shape, aims: np.ndarray
) -> Started:
    """The shifted grids measure the misfit. So do the probes, which see what is narrow or fast."""
    row = initial.rows.first
    grid, lengths = fourier_grid(shape, row.rings), np.ptp(row.ends, axis=1)

    def values(n: int) -> np.ndarray:
        scale = grid.signs(n) * lengths.prod() ** 0.5
        return _sampled(initial, grid.places(row.ends, n), rows) * scale

    spectra, on_grids = grid.spectrum_of(values(0)), np.zeros(rows.size)
    for n in reversed(range(1, grid.grids)):
        missed = squares(values(n) - grid.shifted(spectra, n)).sum(axis=1)
        on_grids = np.maximum(on_grids, missed.mean(axis=1))
    amplitudes = grid.to_amplitudes(spectra)
    norms = np.linalg.norm(amplitudes, axis=(1, 2))
    if len(shape) == 1:
        fineness = fineness_for(aims / (1 if initial.problem.normalize else norms)).max()
        at_probes = spline_of(amplitudes, row.domain, row.periodic, fineness)(probes.x).T
    else:
        series = Series(amplitudes.reshape(rows.size, -1, *shape), row.ends, row.rings)
        at_probes = grid.flat(series(probes.x))
    gaps = at_probes - _by_row(initial.sample(probes.x, rows))
    probed = probes.weights.ravel() * squares(gaps).sum(axis=1)
    misfit = MISFIT_MARGIN * np.sqrt(np.maximum(on_grids, probed.sum(axis=1)))
    errors = [starts.errors(starts.of_row[rows]) for starts in initial.surfaces]
    carried = np.linalg.norm(errors, axis=0)
    # The grid locates a jump better, but only the probes find what it misses altogether.
    indices = np.unravel_index(probed.argmax(axis=1), probes.weights.shape)
    probe = np.transpose([x.ravel()[at] for x, at in zip(by_axis(probes.x), indices, strict=True)])
    is_missed = probed.sum(axis=1, keepdims=True) > MISFIT_MARGIN**2 * on_grids[:, None]
    on_grid = grid.place_of(missed.argmax(axis=1), 1).T
    worst = np.where(is_missed, (probe - row.ends[:, 0]) / lengths, on_grid)
    scale = doubled = np.ones(rows.size)
    if initial.problem.normalize:  # An error also moves the norm, which at most doubles it.
        if not (norms + misfit).all():
            raise failure("the initial value has the norm 0, so it cannot be normalised")
        scale = 1 / np.maximum(norms, 1e-100 * misfit)
        doubled = 2 * scale
    return Started(
        rows=rows,
        shapes=np.tile(shape, (rows.size, 1)),
        amplitudes=amplitudes * scale[:, None, None],
        cut=np.zeros(rows.size),
        misfit=misfit * doubled,
        carried=carried * doubled,
        worst_place=worst,
    )


def _needed(whole: Started, aims: np.ndarray, rings: Rings) -> np.ndarray:
    """The shapes beyond which lies less than the aim; or more than that, if it would cost much."""
    grid, sizes = fourier_grid(whole.shape, rings), []
    power, allowed = squares(whole.amplitudes).sum(axis=1), aims**2 / len(rings)
    for axis, line in enumerate(grid.lines):
        wavenumbers = abs(np.asarray(line.wavenumbers))
        order = np.argsort(-wavenumbers, kind="stable")
        tails = grid.marginal(axis, power)[:, order].cumsum(axis=1)
        ample, frugal = (
            wavenumbers[order][(tails > times**2 * allowed[:, None]).argmax(axis=1)]
            * (tails[:, -1] > allowed)
            for times in (1, _TIMES_THE_AIM)
        )
        sizes.append(_ROOM * np.minimum(ample, _WORTH_IT * frugal) / np.pi)
    return np.transpose(sizes)


def _cut_to(whole: Started, shape: Shape, rings: Rings) -> Started:
    kept = regridded(whole.amplitudes, whole.shape, shape, rings)
    rest = whole.amplitudes - regridded(kept, shape, whole.shape, rings)
    cut = np.linalg.norm(rest, axis=(1, 2))
    return whole._replace(shapes=np.full_like(whole.shapes, shape), amplitudes=kept, cut=cut)
