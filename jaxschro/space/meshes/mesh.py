"""Meshes that are uniform between given cuts, in space or in time."""

from collections.abc import Sequence

import numpy as np


def share_out(cuts: Sequence[float], total: int) -> np.ndarray:
    """How many of `total` intervals each piece gets, so that the longest is as short as can be."""
    lengths = np.diff(cuts)
    # The factor keeps rounding from handing out more intervals than there are.
    shares = (total - lengths.size) * lengths / lengths.sum() * (1 - 1e-12)
    counts = 1 + np.floor(shares).astype(int)
    for _ in range(total - counts.sum()):
        counts[np.argmax(lengths / counts)] += 1
    return counts


def piecewise_uniform(cuts: Sequence[float], counts: Sequence[int] | np.ndarray) -> np.ndarray:
    pieces = [
        np.linspace(left, right, count, endpoint=False)
        for left, right, count in zip(cuts[:-1], cuts[1:], counts, strict=True)
    ]
    return np.concatenate([*pieces, cuts[-1:]])


def uniform_mesh(cuts: Sequence[float], cells: int) -> np.ndarray:
    return piecewise_uniform(cuts, share_out(cuts, cells))
