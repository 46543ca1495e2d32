"""Meshes on which the quadrature sees the data."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxschro.accounting.misfit import Misfit, MisfitMeter
from jaxschro.shapes import Array
from jaxschro.solvers.adaptive.meshes import discretise
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.solvers.tolerance.state import ToleranceState
from jaxschro.space.meshes.bisection import DEEPEST, Bisection

Misfits = Callable[[MisfitMeter], list[Misfit]]
MISFIT_AIM = 1 / 4  # of the allowed misfit, so that a new mesh lasts for a while
_UNMARKED = 1 / 8  # of the goal's square: cells that hold no more together are left alone
_FINEST = 1e-11  # of the largest coordinate. Shorter cells drown in its rounding.
_GAIN, _CELLS_PER_PIECE = 0.7, 4  # Halving more cells than this with less gain meets only rounding.
_APPROACH = 1e4  # the factor by which the density is taken to grow as the wave comes closer
_NARROW = 3  # A cell with more of the search's cuts than this holds a narrow feature.


def raise_floor(
    state: ToleranceState, measure: Misfits, goal: float
) -> tuple[ToleranceState, Bisection]:
    """Find the halvings that bring the misfits down to `goal`, and keep them in all later meshes.

    Also returns the present mesh with those halvings.
    """
    mesh, last_effect, coarser = state.mesh, np.inf, state.mesh
    for _ in range(DEEPEST):
        meter = discretise(state, mesh, padded=False).meter
        misfits = measure(meter)
        if not (effect := sum(misfit.effect for misfit in misfits)) > goal:
            break
        squares = np.sum([misfit.shares for misfit in misfits], axis=0)
        ranked = np.sort(squares)
        marked = squares >= ranked[np.searchsorted(np.cumsum(ranked[:-1]), _UNMARKED * goal**2)]
        marked &= np.diff(meter.nodes) > _FINEST * np.abs(meter.nodes).max()
        if not marked.any():
            break
        pieces = sum(survey.x.cuts.size for survey in meter.data.surveys.values())
        if effect < _GAIN * last_effect:
            last_effect, coarser = effect, mesh
        elif marked.sum() > _CELLS_PER_PIECE * pieces:
            mesh = coarser
            break
        mesh = mesh.with_levels(mesh.levels + marked)
    is_old = np.isin(mesh.marks, state.mesh.marks)
    needed = mesh.with_levels(np.where(is_old[1:] & is_old[:-1], 0, mesh.levels))
    return replace(state, floor=needed.union(state.floor_mesh).marks), state.mesh.union(needed)


def felt_by_wave(
    disc: Discretisation, envelope: Array, start: float, end: float, *, ahead: bool = False
) -> Misfits:
    """Measures, on any mesh, the misfits that a wave with this `envelope` on `disc` feels.

    With `ahead`, the wave is taken to reach every narrow feature of the potential.
    """
    nodes, density = disc.meter.nodes, disc.meter.cell_density(envelope)
    density = np.minimum(_APPROACH * density, density.max())
    if ahead:
        cuts_in_cell = np.diff(np.searchsorted(disc.setup.surveys["potential"].x.cuts, nodes))
        density[cuts_in_cell > _NARROW] = density.max()

    def misfits(meter: MisfitMeter) -> list[Misfit]:
        sizes = np.zeros(meter.space.basis.rows)
        cells = np.searchsorted(nodes, meter.nodes[:-1], "right") - 1
        np.maximum.at(sizes, meter.rows, density[cells, None])
        return meter.in_space(start, end, sizes)

    return misfits
