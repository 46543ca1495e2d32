"""A run of equal time steps."""

from dataclasses import replace

from jaxschro.backend.arrays import namespace
from jaxschro.backend.structs import struct
from jaxschro.shapes import Array


@struct
class Clock:
    """Steps `done + 1` to `stop`, where step `n` ends at `origin + n k`."""

    origin: Array
    k: Array
    done: Array
    stop: Array
    # Data are read only between these, so each side of a jump in time sees its own values.
    earliest: Array
    latest: Array

    def times(self, fraction: float, count: int) -> Array:
        """The times at this fraction of each of the next `count` steps."""
        xp = namespace(self.k)
        steps = xp.minimum(self.done + xp.arange(count) + fraction, self.stop)
        return xp.minimum(xp.maximum(self.origin + steps * self.k, self.earliest), self.latest)

    def later(self, steps: Array) -> "Clock":
        return replace(self, done=self.done + steps)


def inside(start: float, end: float, final_time: float) -> tuple[float, float]:
    """Shrinks an interval by more than the rounding in a test such as `t - 0.1 < 0.2`."""
    margin = min(4e-14 * final_time, (end - start) / 4)
    return start + margin, end - margin
