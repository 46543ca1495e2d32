"""Meshes on which the quadrature sees the data."""

from collections.abc import Callable

import numpy as np

from jaxschro.accounting.misfit import Misfit, MisfitMeter
from jaxschro.shapes import Array
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.space.bisection import DEEPEST, Bisection

Misfits = Callable[[MisfitMeter], list[Misfit]]
_FINEST = 1e-11  # of the largest coordinate
_APPROACH = 1e4  # by which the density is taken to grow, as the wave comes closer


def refined_for(
    measure: Misfits,
    goal: float,
    mesh: Bisection,
    discretisation_for: Callable[[Bisection], Discretisation],
) -> Bisection:
    """The coarsest mesh with all the halvings that bring the misfits on `mesh` down to `goal`."""
    first, last_effect, coarser = mesh, np.inf, mesh
    for _ in range(DEEPEST):
        meter = discretisation_for(mesh).meter
        misfits = measure(meter)
        if not (effect := sum(it.effect for it in misfits)) > goal:
            break
        squares = np.sum([it.shares for it in misfits], axis=0)
        ranked = np.sort(squares)
        marked = squares >= ranked[np.searchsorted(np.cumsum(ranked[:-1]), goal**2 / 8)]
        marked &= np.diff(meter.nodes) > _FINEST * np.abs(meter.nodes).max()
        if not marked.any():
            break
        if effect < 0.7 * last_effect:
            last_effect, coarser = effect, mesh
        elif marked.sum() > 4 * sum(it.x.cuts.size for it in meter.setup.surveys.values()):
            mesh = coarser  # the cells are far finer than any feature, so what is left is rounding
            break
        mesh = mesh.with_levels(mesh.levels + marked)
    is_old = np.isin(mesh.marks, first.marks)
    return mesh.with_levels(np.where(is_old[1:] & is_old[:-1], 0, mesh.levels))


def felt_by_wave(
    discretisation: Discretisation,
    envelope: Array,
    start: float,
    end: float,
    *,
    ahead: bool = False,
) -> Misfits:
    """With `ahead`, the wave is taken to reach every narrow feature of the potential."""
    nodes, density = discretisation.meter.nodes, discretisation.meter.cell_density(envelope)
    density = np.minimum(_APPROACH * density, density.max())
    if ahead:
        density[
            np.diff(np.searchsorted(discretisation.setup.surveys["potential"].x.cuts, nodes)) > 3
        ] = density.max()

    def misfits(meter: MisfitMeter) -> list[Misfit]:
        sizes = np.zeros(meter.space.basis.rows)
        np.maximum.at(
            sizes,
            meter.rows,
            density[np.searchsorted(nodes, meter.nodes[:-1], "right") - 1, None],
        )
        return meter.in_space(start, end, sizes)

    return misfits
