"""Meshes for a basis of modes, from the waves' local wavenumbers and from their residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxschro.space.meshes.mesh import piecewise_uniform

_CROWDED = 3  # tame pieces in a cell; more may hide a narrow feature from the quadrature
_MOST_FOR_FEATURES = 600  # cells that narrow features may add; the misfit then guides the rest
_FINEST = 1e-10  # of the largest coordinate
_FINEST_UNASKED = 1e-5  # of the domain. Shorter cells add rounding, so a misfit must ask for them.
_IN_BARRIERS = 0.35  # of the mean wavenumber: tails need cells too
_MOST_PARTS = 4.0  # into which a cell is cut at once, since a prediction from coarse cells is rough
_SAMPLES = 1024  # of the potential, beside those that its tame pieces need


class Profile(NamedTuple):
    """The static potential in the middle of many short pieces."""

    nodes: np.ndarray
    g: np.ndarray
    alpha: float

    def wavenumbers(self, energy: float) -> np.ndarray:
        return np.sqrt(np.maximum(energy - self.g, 0) / self.alpha)

    def levels_below(self, energy: float) -> float:
        """About how many levels lie below the energy, by Weyl's law."""
        return float(self.wavenumbers(energy) @ np.diff(self.nodes) / np.pi)

    def energy_of(self, level: int) -> float:
        low = float(self.g.min())
        high = float(np.median(self.g)) + self.alpha * (np.pi * level / np.ptp(self.nodes)) ** 2
        while self.levels_below(high) < level:
            high += high - low
        while (
            self.levels_below(high) - self.levels_below(low) > 0.5
            and low < (middle := (low + high) / 2) < high
        ):
            low, high = (middle, high) if self.levels_below(middle) < level else (low, middle)
        return high


def profile_nodes(domain: tuple[float, float], tame: np.ndarray) -> np.ndarray:
    return np.union1d(
        np.linspace(*domain, _SAMPLES + 1),
        piecewise_uniform(tame.tolist(), np.full(tame.size - 1, 2)),
    )


def resolving(
    nodes: np.ndarray, cuts: Sequence[float], profiles: list[Profile], level: int, radians: float
) -> np.ndarray:
    """No coarser than `nodes`, and with at most so many `radians` of that level in a cell."""
    widths, local = np.diff(profiles[0].nodes), np.zeros(())
    for profile in profiles:
        wavenumbers = profile.wavenumbers(profile.energy_of(level))
        wavenumbers = np.hypot(
            wavenumbers, _IN_BARRIERS * (wavenumbers @ widths) / widths[wavenumbers > 0].sum()
        )
        local = np.maximum(local, wavenumbers)
    both = np.union1d(nodes, profile.nodes)
    middles = (both[1:] + both[:-1]) / 2
    old = 1 / np.diff(nodes)[np.searchsorted(nodes, middles).clip(1, nodes.size - 1) - 1]
    new = local[np.searchsorted(profile.nodes, middles).clip(1, local.size) - 1] / radians
    return _equidistributed(both, np.maximum(old, new) * np.diff(both), cuts)


def seeing(nodes: np.ndarray, tame: np.ndarray) -> np.ndarray:
    """Halves cells until the quadrature can see the narrow features in them."""
    most = nodes.size + _MOST_FOR_FEATURES
    while True:
        crowded = np.diff(np.searchsorted(tame, nodes)) > _CROWDED
        crowded &= np.diff(nodes) > max(_FINEST * abs(nodes).max(), _FINEST_UNASKED * np.ptp(nodes))
        if not crowded.any() or nodes.size + crowded.sum() > most:
            return nodes
        nodes = np.union1d(nodes, ((nodes[1:] + nodes[:-1]) / 2)[crowded])


def refined(
    nodes: np.ndarray, cuts: Sequence[float], squares: np.ndarray, degree: int, reduction: float
) -> np.ndarray:
    """A mesh on which the norm whose `squares` the cells share should fall by the `reduction`."""
    widths, power = np.diff(nodes), 2 * (degree + 1)
    # A residual can vanish by accident, at a node of a standing wave.
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(squares, 2), 5).max(axis=1)
    weights = (nearby + 1e-300) ** (1 / (power + 1))
    low, high = 1 / weights.max(), 1e3 / weights.max()
    while high > 1.01 * low:
        middle = np.sqrt(low * high)
        predicted = squares @ np.maximum(middle * weights, 1) ** -power
        low, high = (middle, high) if predicted > reduction**2 * squares.sum() else (low, middle)
    parts = np.clip(high * weights, 1, _MOST_PARTS)
    return _equidistributed(nodes, np.where(widths > _FINEST * abs(nodes).max(), parts, 1), cuts)


def _equidistributed(nodes: np.ndarray, parts: np.ndarray, cuts: Sequence[float]) -> np.ndarray:
    """A mesh with the `cuts` as nodes, and with about so many cells in each old one."""
    counted = np.append(0, np.cumsum(parts))
    at_cuts = np.interp(cuts, nodes, counted)
    counts = np.maximum(np.ceil(np.diff(at_cuts) - 1e-6), 1).astype(int)
    result = np.interp(piecewise_uniform(at_cuts.tolist(), counts), counted, nodes)
    result[np.append(0, np.cumsum(counts))] = cuts
    return np.unique(result)
