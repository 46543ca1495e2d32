"""Where an initial value is, and how it moves. Its fast phase is never resolved."""

from typing import NamedTuple

import numpy as np

from jaxschro.formulas.features.survey import shortest_between
from jaxschro.inputs.row_data import RowData
from jaxschro.space.grid import make_grid

_NEAR_ENOUGH = 0.02  # of a spread: rows of a sweep then share one path, and so their compiled code


class Packet(NamedTuple):
    position: float
    wavenumber: float
    covariance: np.ndarray  # of those two
    reach: float  # from its position, beyond which it is negligible

    @property
    def size(self) -> float:
        """In phase space; a Gaussian has 1/2, the least there is."""
        return float(np.sqrt(np.prod(np.diag(self.covariance))))


def find_packet(data: RowData, negligible: float, per_momentum: float) -> Packet | None:
    """`negligible` is a norm. The momentum, and not the wavenumber, is made a round number."""
    cuts = data.surveys["initial value"].x.cuts
    grid = make_grid(cuts, 12)
    x, values = np.ravel(grid.x), data.initial(grid.x).ravel()
    masses = np.ravel(grid.weights) * abs(values) ** 2
    if not 0 < masses.sum() < np.inf:
        return None
    position = masses @ x / masses.sum()
    spread = np.sqrt(masses @ (x - position) ** 2 / masses.sum())
    position = shortest_between(position - _NEAR_ENOUGH * spread, position + _NEAR_ENOUGH * spread)
    order = np.argsort(-abs(x - position))
    reach = abs(x - position)[order][np.searchsorted(np.cumsum(masses[order][:-1]), negligible**2)]
    present = masses > 1e-10 * masses.max()
    x, values, weights = x[present], values[present], masses[present] / masses.sum()
    # A tiny step finds the carrier despite its speed, and a longer one the rest despite rounding.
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
    return Packet(
        position, wavenumber, np.array([[spread**2, mixed], [mixed, variance]]), float(reach)
    )


def norm_beyond(data: RowData, left: float, right: float) -> float:
    grid = make_grid(np.union1d(data.surveys["initial value"].x.cuts, [left, right]), 12)
    is_beyond = (grid.x < left) | (grid.x > right)
    return float(np.sqrt(np.sum(grid.weights * is_beyond * np.abs(data.initial(grid.x)) ** 2)))
