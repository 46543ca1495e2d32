"""The Wigner and Husimi functions of a wave in one dimension.

Both are exact sums over the wave's Fourier series. A wave between walls gets one by lying on a ring
of at least twice its length. Momenta are wavenumbers here, and densities are per wavenumber.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxschro.backend.arrays import power_of_two_up_to
from jaxschro.problem.rows import in_tiles
from jaxschro.space.grid import make_grid
from jaxschro.space.wave import Wave

_LEAST_POINTS, _MOST_POINTS = 64, 2**18  # The mesh may need more, but a rough wave gets no more.
_AT_ONCE = 2**21  # entries of a table, which bounds the memory
_GAUSSIAN_REACH = 9  # widths, beyond which a coherent state is lost in the rounding


@dataclass(frozen=True)
class PhaseSpace:
    """The wave is `Σ amplitude exp(i k (x - start))` on each surface."""

    amplitudes: np.ndarray  # (surfaces, modes), for ascending wavenumbers; the outer half is empty
    carrier: float  # the wavenumber of the middle one
    start: float
    period: float
    span: tuple[float, float]  # beyond which the wave is zero

    @classmethod
    def of(cls, wave: Wave, accuracy: float, margin: float = 0.0) -> Self:
        """To an `accuracy` relative to the norm. Its next copy is at least the `margin` away."""
        position, carrier, _ = wave.frame
        nodes = _occupied(wave, accuracy)
        span = (-np.inf, np.inf) if wave.periodic else (nodes[0] + position, nodes[-1] + position)
        length = nodes[-1] - nodes[0]
        period = length if wave.periodic else length + max(length, margin)
        points = power_of_two_up_to(max(_LEAST_POINTS, nodes.size * period / length))
        while True:
            y = nodes[0] + period * np.arange(points) / points
            samples = np.zeros((wave.coefficients[0].size, points), complex)
            samples[:, y <= nodes[-1]] = wave.spline(y[y <= nodes[-1]]).T
            amplitudes = np.fft.fftshift(np.fft.fft(samples, norm="forward"), -1)
            outer = np.roll(amplitudes, points // 4, -1)[:, : points // 2]
            is_resolved = np.linalg.norm(outer) <= accuracy * np.linalg.norm(amplitudes)
            if is_resolved or points >= _MOST_POINTS:
                return cls(amplitudes, carrier, nodes[0] + position, period, span)
            points *= 2

    @property
    def offsets(self) -> np.ndarray:
        """The modes' wavenumbers, less the carrier."""
        count = self.amplitudes.shape[1]
        return 2 * np.pi / self.period * (np.arange(count) - count // 2)

    def wigner(self, x: np.ndarray, k: np.ndarray) -> np.ndarray:
        """`∫ u(x + y) ū(x - y) exp(-2iky) dy / π` over half a period, as `(surfaces, x, k)`."""
        offsets, count = self.offsets, self.amplitudes.shape[1]
        result = np.zeros((len(self.amplitudes), x.size, k.size))
        inside = np.flatnonzero((x > self.span[0]) & (x < self.span[1]))
        for some in in_tiles(inside, _AT_ONCE // count):
            turns = np.exp(1j * np.outer(x[some] - self.start, offsets))
            shifted = np.fft.ifftshift(self.amplitudes[:, None] * turns, -1)
            ahead = np.fft.ifft(shifted, norm="forward")
            product = ahead * np.roll(ahead[..., ::-1], 1, -1).conj()
            modes = np.fft.fftshift(np.fft.fft(product, norm="forward").real, -1)
            for columns in in_tiles(np.arange(k.size), _AT_ONCE // count):
                gaps = offsets[:, None] - 2 * (k[columns] - self.carrier)
                sincs = np.sinc(gaps * self.period / (4 * np.pi))
                result[:, some[:, None], columns] = modes @ sincs
        return result * self.period / (2 * np.pi)

    def husimi(self, x: np.ndarray, k: np.ndarray, width: float) -> np.ndarray:
        """The squared overlap with a coherent state of this width, over 2π, likewise."""
        spacing, count = 2 * np.pi / self.period, self.amplitudes.shape[1]
        band = np.arange(min(count, 2 * int(_GAUSSIAN_REACH / (width * spacing)) + 3))
        nearest = np.round((k - self.carrier) / spacing) + count // 2
        firsts = np.clip(nearest - band.size // 2, 0, count - band.size).astype(int)
        result, reach = np.zeros((len(self.amplitudes), x.size, k.size)), _GAUSSIAN_REACH * width
        inside = np.flatnonzero((x > self.span[0] - reach) & (x < self.span[1] + reach))
        for columns in in_tiles(np.arange(k.size), _AT_ONCE // band.size):
            modes = firsts[columns] + band[:, None]
            gaps = self.offsets[modes] - (k[columns] - self.carrier)
            weighted = self.amplitudes[:, modes] * np.exp(-((width * gaps) ** 2) / 2)
            for some in in_tiles(inside, _AT_ONCE // band.size):
                turns = np.exp(1j * spacing * np.outer(x[some] - self.start, band))
                result[:, some[:, None], columns] = abs(turns @ weighted) ** 2
        return result * width / np.sqrt(np.pi)

    @classmethod
    def for_husimi(cls, wave: Wave, accuracy: float, width: float) -> Self:
        return cls.of(wave, accuracy, 2 * _GAUSSIAN_REACH * width)

    def marginals(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Places with the density there, and then wavenumbers with theirs, on all surfaces."""
        count = self.amplitudes.shape[1]
        values = np.fft.ifft(self.amplitudes, norm="forward")
        return [
            (self.start + self.period * np.arange(count) / count, (abs(values) ** 2).sum(axis=0)),
            (self.carrier + self.offsets, (abs(self.amplitudes) ** 2).sum(axis=0)),
        ]


def _occupied(wave: Wave, accuracy: float) -> np.ndarray:
    """The nodes, without the faint ends of a wave between walls."""
    nodes = np.unique(wave.nodes)
    if wave.periodic:
        return nodes
    grid = make_grid(nodes, 2)
    densities = (abs(wave.spline(grid.x)) ** 2).reshape(*np.shape(grid.x), -1).sum(axis=2)
    masses = (grid.weights * densities).sum(axis=1)
    faint = (accuracy / 10) ** 2 * masses.sum()
    first, last = ((order.cumsum() > faint).argmax() for order in (masses, masses[::-1]))
    return nodes[first : nodes.size - last]


def in_phase_space(
    wave: Wave, x: np.ndarray, wavenumbers: np.ndarray, *, accuracy: float, width: float | None
) -> np.ndarray:
    """Husimi's function for coherent states of this `width`, or without one Wigner's."""
    if width is None:
        return PhaseSpace.of(wave, accuracy).wigner(x, wavenumbers)
    return PhaseSpace.for_husimi(wave, accuracy, width).husimi(x, wavenumbers, width)
