"""Reads the amplitudes at the saved times off the panels of a driven run."""

import numpy as np

from jaxschro.solvers.modes.basis import ModalBasis
from jaxschro.solvers.modes.evolution.collocation import integrals_to
from jaxschro.space.grid import legendre_values


class Saved:
    """The amplitudes at every row's saved times, one row after the other."""

    def __init__(self, basis: ModalBasis, rows: np.ndarray, starts: np.ndarray) -> None:
        self.shift, times = basis.shift, basis.family.saved_times[rows]
        self.times, self.rows = times.ravel(), np.repeat(np.arange(rows.size), times.shape[1])
        self.amplitudes = np.where(self.times == 0, starts[:, self.rows], np.nan)

    def take(
        self, edges: np.ndarray, series: np.ndarray, phases: np.ndarray, energy: np.ndarray
    ) -> None:
        """Reads the times between these `edges`, from the phases there and their rates inside."""
        due = np.flatnonzero((edges[0] < self.times) & (self.times <= edges[-1]))
        if not due.size:
            return
        t, rows, stages = self.times[due], self.rows[due], energy.shape[1]
        panel = (np.searchsorted(edges, t) - 1).clip(0, edges.size - 2)
        length = edges[panel + 1] - edges[panel]
        fractions = (t - edges[panel]) / length
        values = np.einsum(
            "ns,ksn->kn", legendre_values(fractions, stages + 1), series[:, :, panel, rows]
        )
        turned = length * np.einsum(
            "ns,ns->n", integrals_to(fractions, stages), energy[panel, :, rows]
        )
        self.amplitudes[:, due] = (
            values * np.exp(-1j * (phases[panel, rows] + turned)) * np.exp(-1j * self.shift * t)
        )
