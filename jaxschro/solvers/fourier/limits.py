"""Why a row cannot go on, in a user's terms."""

from collections.abc import Iterator

import numpy as np

from jaxschro.formulas.features.survey import merged
from jaxschro.results.status import Ending, Status, failure, stop
from jaxschro.solvers.fourier.data import BatchData
from jaxschro.solvers.fourier.progress import Progress
from jaxschro.solvers.fourier.start import Started
from jaxschro.space.fourier_grid import fourier_grid, squares, wavenumbers_of

CRAWL = 3e8  # points times stages: with so many still to come, rough data are not worth it
_MOST_FOR_START = 0.5  # of the tolerance
_NUDGE, _SHORT_WAY = 1e-8, 0.02  # of the domain, for a slope; of a feature, over which it holds
_PROBED = 2000  # places at which the slope is taken
_SURELY = 2  # times the most points, from which that rough forecast is believed
_NEAR = 6  # cells, within which a misfit is put down to a rough place
_OVER_MEAN = 8  # times the wave's mean wavenumber, beyond which a grid serves only a rough place


def too_narrow(data: BatchData, row: int) -> Ending:
    cuts = merged(list(data.surveys[row])).x.cuts
    x = cuts[1 + np.argmin(cuts[2:] - cuts[:-2])]
    cause = f"a feature of the potential near x = {x:.4g} is too narrow for {_most(data, row)}"
    return Rough(data, 0, cause)


def too_large(data: BatchData, alone: Progress) -> Ending:
    return stop(alone.t[0], f"the wave needs more than {_most(data, alone.rows[0])}")


def poor_starts(data: BatchData, start: Started) -> Iterator[tuple[int, Ending]]:
    """The rows whose initial values take too much of their tolerances, or will outrun any grid."""
    tolerances = data.tolerances[start.rows]
    if tolerances.all() and not data.problem.time_dependent:
        points = _points_soon(data, start)
        for place in np.flatnonzero(points > _SURELY * data.most_points[start.rows]):
            row = int(start.rows[place])
            yield (
                row,
                stop(
                    0,
                    f"the potential speeds the wave up until it needs more than {_most(data, row)}",
                ),
            )
    for place in np.flatnonzero((tolerances > 0) & ~(start.error <= _MOST_FOR_START * tolerances)):
        row, error = int(start.rows[place]), start.error[place]
        x = data.cuts[0, row] + data.lengths[row] * start.worst_place[place]
        if start.carried[place] > error / 2:
            yield (
                row,
                stop(0, f"the initial value is known only to {error:.2g}. Loosen the tolerance"),
            )
        elif start.amplitudes.shape[-1] >= data.most_points[row]:
            yield row, stop(0, f"the initial value needs more than {_most(data, row)}")
        else:
            yield row, Rough(data, 0, f"the initial value is rough near x = {x:.4g}")


def _points_soon(data: BatchData, start: Started) -> np.ndarray:
    """For the wavenumber that half of the wave gains before it has moved far enough to matter."""
    grid, rows = fourier_grid(start.amplitudes.shape[-1], data.rows.first.periodic), start.rows
    lengths, alphas = data.lengths[rows], data.coefficients[0, rows]
    some = slice(None, None, 1 + grid.size // _PROBED)
    places = np.asarray(grid.places[0])[some, None] + np.array([0, _NUDGE])[:, None, None]
    x = data.cuts[0, rows] + lengths * places
    g = np.array([data.g(x, rows, entry=(j, j)).real for j in range(data.problem.surfaces)])
    slopes = abs(g[:, 1] - g[:, 0]).min(axis=0) / (_NUDGE * lengths)
    masses = squares(grid.values(start.amplitudes)[..., some]).sum(axis=1).T + 1e-300
    slope = np.quantile(slopes, 0.5, axis=0, weights=masses, method="inverted_cdf")
    on_the_way = np.sqrt(slope * _SHORT_WAY * data.widths[rows] * lengths / alphas)
    return np.minimum(slope * data.rows.final_times[rows], on_the_way) * lengths / np.pi


def stuck(t: float, is_finite: bool) -> Ending:
    if is_finite:
        causes = "rounding errors alone would exceed the tolerance, or the potential is too abrupt"
        return stop(t, f"{causes}. Loosen the tolerance")
    return failure(f"the potential is not finite, or far too large, just after t = {t:.6g}")


def roughness(data: BatchData, alone: Progress, worst_place: float) -> Ending | None:
    """If the largest misfit lies at a rough place, and the grid is so large only for that."""
    (row,), periodic = alone.rows, data.rows.first.periodic
    x, rough = (
        data.cuts[0, row] + data.lengths[row] * worst_place,
        data.features[data.kinds[row]].rough,
    )
    places = np.append(data.cuts[:, row], x if rough is None else rough)
    nearest = abs(places - x).argmin()
    power = squares(alone.amplitudes).sum(axis=(0, 1))
    mean = np.sqrt(power @ wavenumbers_of(alone.size, periodic) ** 2 / power.sum())
    if (
        abs(places[nearest] - x) > _NEAR * data.lengths[row] / alone.size
        or np.pi * alone.size < _OVER_MEAN * mean
    ):
        return None
    end = "the seam of the ring" if periodic else "the wall"
    cause = end if nearest < 2 else "a jump or a kink of the potential"
    return Rough(data, alone.t[0], f"the wave meets {cause} at x = {places[nearest]:.4g}")


class Rough(Ending):
    """Its `cause` makes the other bases costly too."""

    def __init__(self, data: BatchData, t: float, cause: str) -> None:
        advice = f'Use basis = "{"modes" if data.problem.is_coupled else "splines"}"'
        if data.rows.first.basis == "auto":  # Users then see this only if no basis serves.
            advice = "Loosen the tolerance, or make the data smooth there"
        detail = f" at t = {t:.6g}: {cause}, where a Fourier grid converges slowly. {advice}"
        super().__init__(Status.STOPPED, detail)
        self.cause = cause


def _most(data: BatchData, row: int) -> str:
    return f"max_unknowns = {data.most_points[row]:,} points"
