"""The spline that stands for a sum of sines or of plane waves, wherever it is not on its grid.

It lives on a mesh with `fineness` cells in each cell of the grid. A uniform B-spline has the
transform `sinc` to a power, so dividing the amplitudes by that leaves only their aliases as errors.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxschro.space.fourier.line import modes_of, values_of
from jaxschro.space.wave import Wave

_DEGREE = 9
_FINENESSES = np.array([2, 3, 4, 6, 12])  # The last leaves an error of 4e-14.


@dataclass(frozen=True)
class FourierSpline(Wave):
    fineness: int = 1

    @property
    def places(self) -> np.ndarray:
        """The ends of the grid's cells."""
        return self.nodes[:: self.fineness]


def spline_error(fineness: Any) -> Any:
    """The L² error as a part of the wave's norm. The highest mode has two aliases of this size."""
    return 1.5 * (2.0 * fineness - 1) ** -(_DEGREE + 1)


def fineness_for(errors: np.ndarray) -> np.ndarray:
    """The least that keeps `spline_error` within each of these, as far as any does."""
    return _FINENESSES[(spline_error(_FINENESSES[:-1, None]) > errors).sum(axis=0)]


def spline_of(
    amplitudes: np.ndarray, domain: tuple[float, float], periodic: bool, fineness: int
) -> FourierSpline:
    """The `amplitudes` are `(…, modes)`, and the coefficients have these axes in reverse."""
    size, length = amplitudes.shape[-1], domain[1] - domain[0]
    fineness = max(fineness, -(-2 * _DEGREE // size))  # so that the two ends share no spline
    cells, modes = fineness * size, modes_of(size, periodic)
    period = cells if periodic else 2 * cells
    spectrum = np.zeros((*amplitudes.shape[:-1], period), complex)
    scaled = amplitudes / (np.sinc(modes / period) ** (_DEGREE + 1) * np.sqrt(length))
    if periodic:
        spectrum[..., modes] = scaled
    else:
        spectrum[..., modes], spectrum[..., -modes] = np.multiply.outer([-1j, 1j], scaled / 2**0.5)
    centres = np.arange(cells + _DEGREE) - _DEGREE // 2
    coefficients = np.asarray(values_of(spectrum)).T[centres % period]
    if not periodic:
        _clamp(coefficients)
        _clamp(coefficients[::-1])
    return FourierSpline(np.linspace(*domain, cells + 1), coefficients, periodic, fineness=fineness)


def _clamp(coefficients: np.ndarray) -> None:
    """Rewrites them for knots that pile up at the first node, by inserting that node again."""
    for count in range(_DEGREE - 1, 0, -1):
        share = (np.arange(1, count + 1) / (count + 1)).reshape(-1, *[1] * (coefficients.ndim - 1))
        later = coefficients[1 : count + 1]
        coefficients[:count] = later + share * (coefficients[:count] - later)
    coefficients[0] = 0
