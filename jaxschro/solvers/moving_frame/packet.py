"""Finds the position, momentum and spread of an initial value, without resolving its phase."""

from typing import NamedTuple

import numpy as np

from jaxschro.formulas.features.survey import shortest_between
from jaxschro.inputs.row_data import RowData
from jaxschro.space.grid import make_grid

# The start is rounded by up to this part of its spread, so that rows of a sweep share one path,
# and with it their compiled code.
_NEAR_ENOUGH = 0.02
_POINTS = 12  # Gauss points on each tame piece of the initial value
_FAINT = 1e-10  # below this part of the largest mass, a point's phase is not trusted


class Packet(NamedTuple):
    position: float
    wavenumber: float
    covariance: np.ndarray  # of the position and the wavenumber
    reach: float  # the distance from `position` beyond which the packet is negligible

    @property
    def spread(self) -> float:
        """The standard deviation Δx of the position."""
        return float(np.sqrt(self.covariance[0, 0]))

    @property
    def size(self) -> float:
        """The product Δx Δk, which is at least 1/2, the value for a Gaussian."""
        return float(np.sqrt(np.prod(np.diag(self.covariance))))


def find_packet(data: RowData, negligible: float, per_momentum: float) -> Packet | None:
    """Returns None if the initial value is zero or not finite.

    The norm beyond the packet's reach is at most `negligible`. The wavenumber is chosen so that the
    momentum, `wavenumber / per_momentum`, is a round number.
    """
    cuts = data.surveys["initial value"].x.cuts
    grid = make_grid(cuts, _POINTS)
    x, values = np.ravel(grid.x), data.initial(grid.x).ravel()
    masses = np.ravel(grid.weights) * abs(values) ** 2
    if not 0 < masses.sum() < np.inf:
        return None
    position = masses @ x / masses.sum()
    spread = np.sqrt(masses @ (x - position) ** 2 / masses.sum())
    position = shortest_between(position - _NEAR_ENOUGH * spread, position + _NEAR_ENOUGH * spread)
    order = np.argsort(-abs(x - position))
    reach = abs(x - position)[order][np.searchsorted(np.cumsum(masses[order][:-1]), negligible**2)]
    present = masses > _FAINT * masses.max()
    x, values, weights = x[present], values[present], masses[present] / masses.sum()
    # A tiny step finds even a fast carrier wave. A longer one then corrects its rounding.
    wavenumber = 0.0
    tiny = max(1e-12 * np.ptp(cuts), 2 * np.spacing(abs(cuts).max()))
    for length in (tiny, max(1e-4 * spread, tiny)):
        step = (x + length) - x
        slopes = (data.initial(x + step) / values * np.exp(-1j * wavenumber * step) - 1) / step
        wavenumber += float(weights @ slopes.imag)
    local = slopes - 1j * (weights @ slopes.imag)
    mixed, variance = weights @ ((x - position) * local.imag), weights @ abs(local) ** 2
    if not np.isfinite(variance):
        return None
    low, high = (wavenumber + sign * _NEAR_ENOUGH * np.sqrt(variance) for sign in (-1, 1))
    wavenumber = shortest_between(low / per_momentum, high / per_momentum) * per_momentum
    covariance = np.array([[spread**2, mixed], [mixed, variance]])
    return Packet(position, wavenumber, covariance, float(reach))


def norm_beyond(data: RowData, left: float, right: float) -> float:
    grid = make_grid(np.union1d(data.surveys["initial value"].x.cuts, [left, right]), _POINTS)
    is_beyond = (grid.x < left) | (grid.x > right)
    return float(np.sqrt(np.sum(grid.weights * is_beyond * np.abs(data.initial(grid.x)) ** 2)))
