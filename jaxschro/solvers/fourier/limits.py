"""Why a row cannot go on, in a user's terms."""

from collections.abc import Iterator

import numpy as np

from jaxschro.formulas.features.survey import merged
from jaxschro.results.status import Ending, failure, stop
from jaxschro.solvers.fourier.data import BatchData
from jaxschro.solvers.fourier.progress import Progress
from jaxschro.solvers.fourier.start import Started
from jaxschro.space.fourier_grid import squares, wavenumbers_of

CRAWL = 3e8  # points times stages: with so many still to come, rough data are not worth it
_MOST_FOR_START = 0.5  # of the tolerance
_NEAR = 6  # cells, within which a misfit is put down to a rough place
_OVER_MEAN = 8  # times the wave's mean wavenumber, beyond which a grid serves only a rough place


def too_narrow(data: BatchData, row: int) -> Ending:
    cuts = merged(list(data.surveys[row])).x.cuts
    x = cuts[1 + np.argmin(cuts[2:] - cuts[:-2])]
    cause = f"a feature of the potential near x = {x:.4g} is too narrow for {_most(data, row)}"
    return _slow(data, 0, cause)


def too_large(data: BatchData, alone: Progress) -> Ending:
    return stop(alone.t[0], f"the wave needs more than {_most(data, alone.rows[0])}")


def poor_starts(data: BatchData, start: Started) -> Iterator[tuple[int, Ending]]:
    """The rows whose initial values alone take too much of their tolerances."""
    tolerances = data.tolerances[start.rows]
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
            yield row, _slow(data, 0, f"the initial value is rough near x = {x:.4g}")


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
    return _slow(data, alone.t[0], f"the wave meets {cause} at x = {places[nearest]:.4g}")


def _slow(data: BatchData, t: float, cause: str) -> Ending:
    other = "modes" if data.problem.is_coupled else "splines"
    advice = f'Use basis = "{other}"'
    if data.rows.first.basis == "auto":  # Then the other bases have failed too.
        advice = "Loosen the tolerance, or make the data smooth there"
    return stop(t, f"{cause}, where a Fourier grid converges slowly. {advice}")


def _most(data: BatchData, row: int) -> str:
    return f"max_unknowns = {data.most_points[row]:,} points"
