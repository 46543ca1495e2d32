"""Meshes made by halving the cells of a coarsest mesh, graded so that neighbours differ by 2."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxschro.space.meshes.mesh import piecewise_uniform, share_out

DEEPEST = 40  # halvings of a root cell; the marks must still fit in 64 bits
_FEWEST_ROOTS = 16  # cells that the coarsest mesh keeps, however far the first mesh divides


@dataclass(frozen=True)
class Bisection:
    """Nodes are kept as integers, so that those of two meshes match exactly."""

    roots: np.ndarray  # the nodes of the coarsest mesh
    marks: np.ndarray  # positions in units of a root cell over 2**DEEPEST

    @property
    def cells(self) -> int:
        return self.marks.size - 1

    @property
    def nodes(self) -> np.ndarray:
        root, offset = self.marks >> DEEPEST, self.marks & (2**DEEPEST - 1)
        return self.roots[root] + offset / 2**DEEPEST * np.append(np.diff(self.roots), 0)[root]

    @property
    def levels(self) -> np.ndarray:
        return DEEPEST - np.log2(np.diff(self.marks)).round().astype(int)

    def union(self, other: "Bisection") -> "Bisection":
        return Bisection(self.roots, np.union1d(self.marks, other.marks))

    def with_levels(self, wanted: np.ndarray, margin: float = 0.0) -> "Bisection":
        """The coarsest graded mesh that is at least as fine as each present cell wants.

        With a `margin`, every run of fine cells grows at both ends by that part of its length.
        """
        root_count = self.roots.size - 1
        marks = [np.arange(root_count + 1) << DEEPEST]
        halved = np.zeros(0, np.int64)
        for level in range(min(wanted.max(), DEEPEST) - 1, -1, -1):
            unit = DEEPEST - level
            starts, ends = runs_of(wanted > level)
            first, last = self.marks[starts] >> unit, ((self.marks[ends] - 1) >> unit) + 1
            extra = np.ceil(margin * (last - first + 4)).astype(int)
            asked = _ranges(first - extra, last + extra)
            for_grading = np.concatenate([halved - 1, halved + 1]) >> 1
            halved = np.unique(np.clip(np.append(asked, for_grading), 0, (root_count << level) - 1))
            marks.append((2 * halved + 1) << (unit - 1))
        return Bisection(self.roots, np.sort(np.concatenate(marks)))


def first_mesh(cuts: Sequence[float], cells: int) -> Bisection:
    """The uniform mesh of so many cells, as a refinement of as coarse a mesh as divides it."""
    counts, level = share_out(cuts, cells), 0
    while not (counts % 2).any() and counts.sum() >= 2 * _FEWEST_ROOTS:
        counts, level = counts // 2, level + 1
    return Bisection(piecewise_uniform(cuts, counts), np.arange(cells + 1) << (DEEPEST - level))


def runs_of(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of true entries starts, and one past where it ends."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def _ranges(starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    lengths = ends - starts
    return np.repeat(ends - np.cumsum(lengths), lengths) + np.arange(lengths.sum())
