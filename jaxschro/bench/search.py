"""The search for the resolution of least work that reaches a given error."""

from collections.abc import Callable, Sequence

import numpy as np

_MOST_WORK = 1e9  # points times steps, in the search


def cheapest(
    error: Callable[[int, int], float], sizes: Sequence[int], target: float
) -> tuple[int, int]:
    """Returns a size and its steps."""
    best = cheaper_than(_MOST_WORK, error, sizes, target)
    assert best is not None, "no resolution within the search reaches the target"
    return best


def cheaper_than(
    work: float,
    error: Callable[[int, int], float],
    sizes: Sequence[int],
    target: float,
    first_steps: int = 8,
) -> tuple[int, int] | None:
    """Sizes are tried until a larger one no longer saves work."""
    best: tuple[int, int] | None = None
    for size in sizes:
        most = work if best is None else best[0] * best[1]
        steps = _fewest_steps(error, size, most / size, target, first_steps)
        if steps is not None and size * steps < most:
            best = size, steps
        elif best is not None:
            break
    return best


def _fewest_steps(
    error: Callable[[int, int], float], size: int, most: float, target: float, steps: int
) -> int | None:
    """The fewest steps that reach the target, to within a factor 2^¼; None if none do."""
    previous, stalls = np.inf, 0
    while (now := error(size, steps)) > target:
        # Once more steps stop helping, space limits the error.
        is_resolved = (now < 0.1 and steps > 64) or steps > 2048
        stalls = stalls + 1 if is_resolved and now > 0.85 * previous else 0
        if stalls == 2 or steps > most:
            return None
        steps, previous = 2 * steps, now
    fewer = (round(steps * 2 ** (-n / 4)) for n in (3, 2, 1))
    return next((count for count in fewer if error(size, count) <= target), steps)
