"""The nodes that hold arrays: an interpolated table, and an array that is indexed."""

import hashlib
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from jaxschro.shapes import Array

END_SLACK = 1e-9  # of a table's length: an end that was typed with ten digits still counts
_NO_BEND = 1e-13  # of a table's largest value: less is rounding


class PastEnds(Enum):
    """What it means to read a table past its ends."""

    MEANT = "meant"  # its maker has said what lies there
    AS_WRITTEN = "as written"  # `jnp.interp` holds its ends, which its user may have overlooked
    UNKNOWN = "unknown"
    ARRAY = "array"  # likewise, but it is an array parameter, read from 0 to 1


class Pieces:
    """Interpolates linearly or by cubic splines, apart at each repeated `x`; constant beyond."""

    name = ""  # under which an expression calls it, for messages

    def __init__(
        self,
        x: np.ndarray,
        values: np.ndarray,
        *,
        cubic: bool = False,
        past_ends: PastEnds = PastEnds.MEANT,
    ) -> None:
        self.x, self.values, self.cubic = np.array(x, float), np.array(values, float), cubic
        self.identity = _digest(self.x, self.values, np.array(cubic))
        repeated = np.flatnonzero(np.diff(self.x) == 0) + 1
        self.breaks, self.jumps = np.unique(self.x), self.x[repeated]
        self.ends, self.past_ends = self.x[[0, -1]], past_ends
        self.derivatives_taken = 0
        parts = np.split(np.stack([self.x, self.values]), repeated, axis=1)
        # The shape is (power, piece), highest power first, in the distance from a piece's start.
        self.coefficients = np.hstack([_coefficients(part[0], part[1], cubic) for part in parts])

    @classmethod
    def of_polynomials(cls, breaks: np.ndarray, coefficients: np.ndarray) -> "Pieces":
        """Wraps a smooth spline that is already given by its coefficients."""
        last_value = np.polyval(coefficients[:, -1], breaks[-1] - breaks[-2])
        pieces = cls(breaks, np.append(coefficients[-1], last_value))
        pieces.cubic, pieces.coefficients = True, coefficients
        pieces.identity = _digest(breaks, coefficients)
        return pieces

    def zero_outside(self) -> "Pieces":
        """The same table, with a jump to zero at each end."""
        breaks, coefficients = self._padded()
        return self._like(breaks, coefficients, self.jumps, f"zero outside {self.identity}")

    @cached_property
    def derivative(self) -> "Pieces":
        """The derivative is zero beyond the ends. A jump adds nothing to it, as in JAX."""
        breaks, coefficients = self._padded()
        powers = np.arange(len(coefficients) - 1, 0, -1)[:, None]
        slopes = coefficients[:-1] * powers if powers.size else 0 * coefficients
        slope = self._like(breaks, slopes, self.rough_places, f"derivative of {self.identity}")
        slope.derivatives_taken += 1
        return slope

    @property
    def _is_padded(self) -> bool:
        return self.breaks[0] < self.ends[0]

    def _padded(self) -> tuple[np.ndarray, np.ndarray]:
        """The breaks and the coefficients, with a piece that is zero beyond each end."""
        if self._is_padded:
            return self.breaks, self.coefficients
        (start, end), length = self.ends, np.ptp(self.ends)
        # The end itself still belongs to the table.
        breaks = [start - length, *self.breaks[:-1], np.nextafter(end, np.inf), end + length]
        return np.array(breaks), np.pad(self.coefficients, [(0, 0), (1, 1)])

    def _like(
        self, breaks: np.ndarray, coefficients: np.ndarray, jumps: np.ndarray, identity: str
    ) -> "Pieces":
        """Builds a table from padded polynomials, which jump at `jumps` and at its ends."""
        is_jump = np.isin(breaks, jumps)
        is_jump[[1, -2]] = True
        from_left = np.append(0, np.polyval(coefficients, np.diff(breaks)))
        sides = np.stack([from_left, np.append(coefficients[-1], 0)], axis=1)
        is_kept = np.stack([is_jump, np.ones_like(is_jump)], axis=1)
        pieces = Pieces(np.repeat(breaks, 1 + is_jump), sides[is_kept], past_ends=self.past_ends)
        pieces.coefficients, pieces.identity, pieces.ends = coefficients, identity, self.ends
        pieces.cubic, pieces.derivatives_taken = self.cubic, self.derivatives_taken
        return pieces

    @property
    def reach(self) -> np.ndarray:
        """The ends, moved out by what rounding may add to an argument."""
        slack = END_SLACK * np.ptp(self.ends) + 4 * np.spacing(abs(self.ends).max())
        return self.ends + [-slack, slack]

    def covers(self, x: Any) -> bool:
        """Whether the table can be read at all these places with no warning."""
        low, high = self.reach
        return self.past_ends is PastEnds.MEANT or not np.any((x < low) | (x > high))

    @cached_property
    def rough_places(self) -> np.ndarray:
        """The places where it may jump or have a kink."""
        knots = self.breaks[1:-1] if self._is_padded else self.breaks
        is_smooth = self.cubic and self.derivatives_taken < 2
        return np.union1d(self.jumps, knots[[0, -1]]) if is_smooth else knots

    @cached_property
    def bends(self) -> np.ndarray:
        """At each of the `breaks`, how far the next piece strays from the one before, continued."""
        widths = np.diff(self.breaks)
        reach = np.minimum(widths[1:], widths[:-1]) ** (len(self.coefficients) - 1)
        bends = np.pad(abs(np.diff(self.coefficients[0])) * reach, 1)
        return bends + _NO_BEND * abs(self.values).max()

    @cached_property
    def turning_points(self) -> tuple[np.ndarray, np.ndarray]:
        """The knots and extrema, and the values there. The table is monotonic between them."""
        if not self.cubic:
            return self.x, self.values
        from scipy.interpolate import PPoly

        flat = PPoly(self.coefficients, self.breaks).derivative().roots(extrapolate=False)
        flat = flat[np.isfinite(flat)]
        points, values = np.append(self.x, flat), np.append(self.values, self.evaluate(np, flat))
        order = np.argsort(points, kind="stable")
        return points[order], values[order]

    def evaluate(self, library: Any, x: Array) -> Array:
        x = library.clip(x, self.breaks[0], self.breaks[-1])
        piece = library.asarray(self.breaks[1:-1]).searchsorted(x, side="right")
        offset = x - library.asarray(self.breaks)[piece]
        value, *lower = (library.asarray(row)[piece] for row in self.coefficients)
        for coefficient in lower:
            value = value * offset + coefficient
        return value


class Lookup:
    """An array that is read at a whole index. One past an end gives the nearest entry."""

    def __init__(self, entries: np.ndarray) -> None:
        self.entries = np.array(entries, float)
        self.identity = _digest(self.entries)

    def evaluate(self, library: Any, index: Array) -> Array:
        index = library.clip(library.nan_to_num(index), 0, self.entries.size - 1)
        return library.asarray(self.entries)[index.astype(int)]


def _coefficients(x: np.ndarray, values: np.ndarray, cubic: bool) -> np.ndarray:
    if not cubic:
        return np.stack([np.diff(values) / np.diff(x), values[:-1]])
    from scipy.interpolate import CubicSpline

    return CubicSpline(x, values).c


def _digest(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
