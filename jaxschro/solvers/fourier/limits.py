"""Why a row cannot go on, in a user's terms."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxschro.coordinates import LETTERS, point_text
from jaxschro.formulas.features.survey import merged
from jaxschro.results.status import Ending, Status, failure, stop
from jaxschro.solvers.fourier.data import BatchData
from jaxschro.solvers.fourier.progress import Progress
from jaxschro.solvers.fourier.start import Started
from jaxschro.space.fourier.grid import fourier_grid
from jaxschro.space.fourier.line import squares

CRAWL = 3e8  # points times stages: with so many still to come, rough data are not worth it
_MOST_FOR_START = 0.5  # of the tolerance
_NUDGE, _SHORT_WAY = 1e-8, 0.02  # of the domain, for a slope; of a feature, over which it holds
_PROBED = 2000  # places at which the slope is taken
SURELY = 2  # times the most points, from which that rough forecast is believed
_NEAR = 6  # cells, within which a misfit is put down to a rough place
_OVER_MEAN = 8  # times the wave's mean wavenumber, beyond which a grid serves only a rough place
_AT_ENDS = "Loosen the tolerance, widen the domain, or put wider absorbers at both of its ends"
_AT_EDGES = (
    "Loosen the tolerance, or soften the data there: for a condition such as (x < a), write "
    "(1 - tanh((x - a) / w)) / 2, with a width w that suits the problem"
)


def too_narrow(data: BatchData, row: int) -> Ending:
    every = (axis.cuts for axis in merged(list(data.surveys[row])).axes)
    point = np.array([cuts[1 + np.argmin(cuts[2:] - cuts[:-2])] for cuts in every])
    place = point_text(point * (abs(point) > _NUDGE * data.lengths[:, row]) + 0.0, 4)
    cause = f"a feature of the potential near {place} is too narrow for {_most(data, row)}"
    return RoughEnding(data, 0, cause)


def too_large(data: BatchData, alone: Progress) -> Ending:
    return stop(alone.t[0], f"the wave needs more than {_most(data, alone.rows[0])}")


def start_too_large(data: BatchData, row: int) -> Ending:
    return stop(0, f"the initial value needs more than {_most(data, row)}")


def out_of_memory(shape: Sequence[int], needed: float, memory: float) -> Ending:
    points = " × ".join(f"{size:,}" for size in shape)
    unit, size = ("GB", 1e9) if memory >= 1e9 else ("MB", 1e6)
    need, limit = (f"{amount / size:,.1f} {unit}" for amount in (needed, memory))
    detail = f": a grid of {points} points needs about {need}, but memory allows {limit}"
    return Ending(Status.OUT_OF_MEMORY, detail)


def poor_starts(data: BatchData, start: Started) -> Iterator[tuple[int, Ending]]:
    """The rows whose initial values take too much of their tolerances, or will outrun any grid."""
    tolerances = data.tolerances[start.rows]
    if tolerances.all() and not data.problem.time_dependent and data.problem.dimensions == 1:
        points = _points_soon(data, start)
        for place in np.flatnonzero(points > SURELY * data.most_points[start.rows]):
            row = int(start.rows[place])
            cause = f"the potential speeds the wave up until it needs more than {_most(data, row)}"
            yield row, stop(0, cause)
    for place in np.flatnonzero((tolerances > 0) & ~(start.error <= _MOST_FOR_START * tolerances)):
        row, error = int(start.rows[place]), start.error[place]
        if start.carried[place] > error / 2:
            cause = f"the initial value is known only to {error:.2g}"
            yield row, stop(0, f"{cause}. Loosen the tolerance")
        elif np.prod(start.shapes[place] + 1) > data.most_points[row]:
            yield row, start_too_large(data, row)
        else:
            x = data.point_at(row, start.worst_place[place])
            yield row, RoughEnding(data, 0, f"the initial value is rough near {point_text(x, 4)}")


def _points_soon(data: BatchData, start: Started) -> np.ndarray:
    """The points for the wavenumber that half of the wave gains before it has moved far."""
    grid, rows = fourier_grid(start.shape, data.rings), start.rows
    lengths, alphas = data.lengths[0, rows], data.rows.alphas[0, rows]
    some = slice(None, None, 1 + grid.size // _PROBED)
    places = np.asarray(grid.lines[0].places[0])[some, None] + np.array([0, _NUDGE])[:, None, None]
    x = data.ends[0, 0, rows] + lengths * places
    g = np.array([data.g(x, rows, entry=(j, j)).real for j in range(data.problem.surfaces)])
    slopes = abs(g[:, 1] - g[:, 0]).min(axis=0) / (_NUDGE * lengths)
    masses = squares(grid.values(start.amplitudes)[..., some]).sum(axis=1).T + 1e-300
    slope = np.quantile(slopes, 0.5, axis=0, weights=masses, method="inverted_cdf")
    on_the_way = np.sqrt(slope * _SHORT_WAY * data.widths[0, rows] * lengths / alphas)
    return np.minimum(slope * data.rows.final_times[rows], on_the_way) * lengths / np.pi


def stuck(t: float, *, is_finite: bool) -> Ending:
    if is_finite:
        causes = "rounding errors alone would exceed the tolerance, or the potential is too abrupt"
        return stop(t, f"{causes}. Loosen the tolerance")
    return failure(f"the potential is not finite, or far too large, just after t = {t:.6g}")


def roughness(data: BatchData, alone: Progress, worst_place: np.ndarray) -> Ending | None:
    """An ending if the largest misfit lies at a rough place, for which alone the grid has grown."""
    (row,), grid = alone.rows, fourier_grid(alone.shape, data.rings)
    point = data.point_at(row, worst_place)
    rough, power = data.features[data.kinds[row]].rough, squares(alone.amplitudes).sum(axis=(0, 1))
    for axis, (line, x) in enumerate(zip(grid.lines, point, strict=True)):
        places = np.append(data.ends[:, axis, row], x if rough is None else rough[axis])
        nearest = abs(places - x).argmin()
        mean = np.sqrt(grid.marginal(axis, power) @ line.wavenumbers**2 / power.sum())
        is_near = abs(places[nearest] - x) <= _NEAR * data.lengths[axis, row] / line.size
        if is_near and np.pi * line.size >= _OVER_MEAN / len(point) * mean:
            end = "the seam of the ring" if line.periodic else "the wall"
            cause = end if nearest < 2 else "a jump or a kink of the potential"
            if rough is None:
                place = point_text(point, 4)
            else:
                place = f"{LETTERS[axis]} = {places[nearest]:.4g}"
            return RoughEnding(data, alone.t[0], f"the wave meets {cause} at {place}")
    return None


class RoughEnding(Ending):
    """Its `cause` makes the other bases costly too."""

    def __init__(self, data: BatchData, t: float, cause: str) -> None:
        advice = f'Use basis = "{"modes" if data.problem.is_coupled else "splines"}"'
        if data.rows.first.basis == "auto":  # Users then see this only if no basis serves.
            advice = "Loosen the tolerance, or make the data smooth there"
        if data.problem.dimensions > 1:
            advice = _AT_ENDS if "wall" in cause or "seam" in cause else _AT_EDGES
        detail = f" at t = {t:.6g}: {cause}, where a Fourier grid converges slowly. {advice}"
        super().__init__(Status.STOPPED, detail)
        self.cause = cause


def _most(data: BatchData, row: int) -> str:
    return f"max_unknowns = {data.most_points[row]:,} points"
