"""Takes the steps of rows on one grid side by side, until each has finished or must leave."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxschro.backend.arrays import power_of_two_from
from jaxschro.inputs.absorber import RADIANS
from jaxschro.results.status import FINISHED, Ending, stop
from jaxschro.solvers.fourier import limits
from jaxschro.solvers.fourier.control import (
    INSIDE,
    Charges,
    Verdict,
    charges_of,
    judged,
    needs_inside,
    next_steps,
    with_inside,
)
from jaxschro.solvers.fourier.costs import step_work
from jaxschro.solvers.fourier.data import BatchData
from jaxschro.solvers.fourier.kernel.splittings import Splitting
from jaxschro.solvers.fourier.kernel.step import Measures, Scheme, Stride, crossing, spread_of
from jaxschro.solvers.fourier.kernel.stepper import GridStepper
from jaxschro.solvers.fourier.progress import HISTORY, Progress
from jaxschro.solvers.fourier.sampling import equation_on
from jaxschro.solvers.interface import Tally
from jaxschro.space.fourier.grid import fourier_grid, most_crowded
from jaxschro.space.fourier.line import squares

_IDLE = 1 / 8  # of the rows, from which those that have left are dropped
_OF_A_NEW_GRID = 2  # steps take as long as its potential and its first factors
_OF_POPULATIONS = 3  # and as the populations of a saved wave
_TELLING = 0.02  # of the aliasing: so much at the top wavenumbers shows the axis that causes it
_TIMES = np.arange(HISTORY)
_BETWEEN_RADIANS = np.sqrt(RADIANS[1:] * RADIANS[:-1])


class Departure(NamedTuple):
    progress: Progress
    ending: Ending | None  # None for rows that need a larger grid


class March:
    def __init__(
        self, data: BatchData, splitting: Splitting, progress: Progress, backend: str, tally: Tally
    ) -> None:
        self.data, self.splitting = data, splitting
        width = len(progress)
        if backend != "host":  # Rows are repeated up to a power of 2, so few shapes are compiled.
            width = power_of_two_from(width)
        self.is_live = np.arange(width) < len(progress)
        self.tally, self.work = tally, 0.0  # of the last `advance`
        self.is_given = not data.rows.first.to_tolerance
        if width > len(progress):
            progress = progress.take(np.arange(width) % len(progress))
        grid = fourier_grid(progress.shape, data.rings)
        scheme = Scheme(splitting, grid, equation_on(data, grid, progress.rows))
        self.progress, self.stepper = progress, GridStepper(scheme, progress.amplitudes, backend)
        self._spend(_OF_A_NEW_GRID * len(progress))
        if not progress.wish.all():
            self._choose_first_steps(scheme)

    def advance(self) -> Iterator[Departure]:
        """Tries one step in each row, and yields the rows that leave after it."""
        data, progress, is_live = self.data, self.progress, self.is_live
        piece = data.timelines.piece(progress.rows, progress.t, self.splitting.reach)
        longest = np.where(progress.is_coasting, np.inf, progress.wish)
        longest = np.minimum(longest, data.longest_steps[progress.rows])
        if not self.is_given:
            longest = np.minimum(longest, piece.furthest - progress.t)
        k = np.where(is_live, next_steps(progress, piece, longest, self._ends), progress.k)
        stride = Stride(
            *np.array([progress.t, k, piece.earliest, piece.latest, self._errors])[..., None]
        )
        self.work = 0.0
        self._spend(is_live.sum())
        found = self.stepper.attempt(stride)
        charges, verdict, is_accepted = self._assessed(stride, found)
        order = self.splitting.order
        is_doubted = needs_inside(order, progress, k, found, is_driven=data.problem.time_dependent)
        if (places := np.flatnonzero(is_accepted & is_doubted)).size:
            self._spend(places.size)
            inside = self.stepper.sample(places, stride._replace(k=INSIDE * stride.k))
            found = with_inside(order, found, places, inside)
            charges, verdict, is_accepted = self._assessed(stride, found)
        if self.is_given:
            progress.is_hasty |= is_live & (progress.t + k > piece.furthest)
        lands = k == piece.next_break - progress.t
        end = np.where(is_accepted, np.where(lands, piece.next_break, progress.t + k), progress.t)
        self._save(stride, end)
        self.stepper.accept(is_accepted)
        self._record(is_accepted, k, end, found, charges)
        if verdict is not None:
            progress.wish, progress.is_coasting = verdict.wish, verdict.is_free & ~lands
        progress.time_rate[is_accepted & lands] = progress.space_rate[is_accepted & lands] = 0
        yield from self._leave(is_accepted & (end == self._ends), FINISHED)
        for place, ending in self._stops(is_accepted, found, verdict):
            yield from self._leave(np.arange(len(progress)) == place, ending)
        if verdict is not None and verdict.needs_points.any():
            # What the grid aliases to low wavenumbers does not show which axis lacks points.
            is_telling = found.crowding.sum(axis=0) > (_TELLING * found.in_space) ** 2
            progress.is_crowded = (most_crowded(found.crowding) | ~is_telling).T
            yield from self._leave(verdict.needs_points, None)
        if self.stepper.backend == "host" and 0 < is_live.sum() <= (1 - _IDLE) * is_live.size:
            places = np.flatnonzero(is_live)
            self.stepper.keep(places)
            self.progress, self.is_live = progress.take(places), is_live[places]

    def now(self, places: np.ndarray) -> Progress:
        progress = self.progress.take(places)
        progress.amplitudes = self.stepper.amplitudes(places)
        return progress

    @property
    def steps_left(self) -> np.ndarray:
        """The steps that each row has yet to take, if they keep their length."""
        return self.is_live * (self._ends - self.progress.t) / self.progress.wish

    @property
    def _ends(self) -> np.ndarray:
        return self.data.rows.final_times[self.progress.rows]

    @property
    def _errors(self) -> np.ndarray:
        if self.is_given:
            return np.asarray(self.progress.ledger.spent)
        return self.data.tolerances[self.progress.rows]

    def _spend(self, steps: int) -> None:
        points = steps * self.progress.amplitudes[0].size
        work = step_work(self.data.problem, self.splitting, points)
        self.work += work
        self.tally.spend(work)

    def _assessed(
        self, stride: Stride, found: Measures
    ) -> tuple[Charges, Verdict | None, np.ndarray]:
        """The last says which steps are accepted. On a given grid there is no verdict."""
        data, progress, k = self.data, self.progress, np.ravel(stride.k)
        charges = charges_of(data, self.splitting, progress, stride, found)
        if self.is_given:
            return charges, None, self.is_live & np.isfinite(sum(charges))
        verdict = judged(data, progress, k, found, charges, order=self.splitting.order)
        return charges, verdict, self.is_live & verdict.is_accepted

    def _choose_first_steps(self, scheme: Scheme) -> None:
        progress, is_new = self.progress, self.progress.wish == 0
        spread = spread_of(scheme.equation.g(np.zeros((len(progress), 1)))[0])
        # A drive may come on at once.
        spread = np.where(self.data.problem.time_dependent, np.inf, spread)
        power, k = squares(progress.amplitudes).sum(axis=1), self.data.longest_steps[progress.rows]
        longest, unfollowed = crossing(scheme, power, k, self._errors, spread)
        if self.is_given:
            progress.unfollowed[is_new] = unfollowed[is_new]
        else:
            k = np.fmin(k, longest)
        progress.wish[is_new] = progress.k[is_new] = k[is_new]

    def _save(self, stride: Stride, end: np.ndarray) -> None:
        """A saved time inside a step has the result of a shorter step, under the same bound."""
        progress, times = self.progress, self.data.saved_times[self.progress.rows]
        places, columns = np.nonzero((progress.t[:, None] < times) & (times <= end[:, None]))
        if places.size and self.data.problem.is_coupled:
            self._spend(_OF_POPULATIONS * places.size)
        if (is_end := times[places, columns] == end[places]).any():
            found = self.stepper.amplitudes(places[is_end], tried=True)
            progress.saved[places[is_end], columns[is_end]] = found
        if (places := places[~is_end]).size:
            self._spend(places.size)
            shorter, columns = Stride(*(part[places] for part in stride)), columns[~is_end]
            shorter = shorter._replace(k=times[places, columns, None] - shorter.t)
            progress.saved[places, columns] = self.stepper.amplitudes_after(places, shorter)

    def _record(
        self,
        is_accepted: np.ndarray,
        k: np.ndarray,
        end: np.ndarray,
        found: Measures,
        charges: Charges,
    ) -> None:
        progress, at = self.progress, np.flatnonzero(is_accepted)
        progress.in_time[at] += charges.in_time[at]
        progress.in_space[at] += charges.in_space[at]
        progress.rounding[at] += charges.rounding[at]
        progress.unfollowed[at] = np.maximum(progress.unfollowed, charges.unfollowed)[at]
        progress.near_walls[at] = np.maximum(progress.near_walls, found.near_walls)[at]
        progress.time_rate[at], progress.space_rate[at] = found.in_time[at], found.in_space[at]
        progress.k[at] = k[at]
        progress.steps[at] += 1
        progress.work[at] += progress.size
        if found.absorbed.size:
            self._record_layers(at, k, found)
        # Each time of the history has the state after the step in which it falls.
        passed = (HISTORY * np.array([progress.t, end]) / self._ends).astype(int)[..., None]
        places, columns = np.nonzero((passed[0] <= _TIMES) & (passed[1] > _TIMES))
        if places.size:
            state = k, progress.size + 0 * k, progress.ledger.spent, progress.of_steps
            progress.history[places, columns] = np.transpose(state)[places]
        progress.t = end

    def _record_layers(self, at: np.ndarray, k: np.ndarray, found: Measures) -> None:
        """A wave's curvature at the edge of a layer gives the wavenumber with which it arrives."""
        progress, data, rows = self.progress, self.data, self.progress.rows[at]
        progress.absorbed[at] += np.moveaxis(found.absorbed[..., at], -1, 0)
        counts = np.cumsum(progress.size // np.array(progress.shape))[:-1]
        for axis, (values, curved) in enumerate(np.split(found.at_edges[..., at], counts, axis=2)):
            wavenumbers = np.sqrt(np.fmax((curved / values).real, 0))
            flux = 2 * data.kinetic[axis, rows] * wavenumbers * squares(values)
            widths = data.layer_widths[2 * axis : 2 * axis + 2, rows] / data.lengths[axis, rows]
            bins = _BETWEEN_RADIANS.searchsorted(wavenumbers * widths[:, None, None])
            sides, _, surfaces, places = np.indices(flux.shape, sparse=True)
            index = at[places], 2 * axis + sides, surfaces, bins
            np.add.at(progress.arrived, index, np.nan_to_num(k[at] * flux))

    def _stops(
        self, is_accepted: np.ndarray, found: Measures, verdict: Verdict | None
    ) -> Iterator[tuple[int, Ending]]:
        progress, grid = self.progress, self.stepper.scheme.grid
        if verdict is None:
            is_stuck, is_slow = ~is_accepted, np.zeros_like(is_accepted)
        else:
            work = self.steps_left * progress.amplitudes[0].size * len(self.splitting.drifts)
            is_stuck, is_slow = verdict.is_drowned, verdict.is_spacious & (work > limits.CRAWL)
        most = self.data.most_steps[progress.rows]
        is_over = progress.steps >= most
        for place in np.flatnonzero(self.is_live & (is_stuck | is_slow | is_over)).tolist():
            t, worst = progress.t[place], grid.place_of(found.worst_place[place], 1)
            if is_stuck[place]:
                is_finite = np.isfinite(found.in_time + found.in_space)[place]
                yield place, limits.stuck(t, is_finite=is_finite)
            elif is_over[place]:
                yield place, stop(t, f"it needs more than max_steps = {most[place]:,.0f} steps")
            elif ending := limits.roughness(self.data, self.now(np.array([place])), worst):
                yield place, ending

    def _leave(self, is_leaving: np.ndarray, ending: Ending | None) -> Iterator[Departure]:
        if (places := np.flatnonzero(is_leaving & self.is_live)).size:
            self.is_live[places] = False
            yield Departure(self.now(places), ending)
