"""Figures. Each function draws onto the axes it is given, or onto new ones, and returns them."""

from jaxschro.plot.fields import animate, current, density, density_map, snapshot, surfaces
from jaxschro.plot.histories import expectation, history, mesh, populations, time_steps, unknowns
from jaxschro.plot.levels import eigenstates
from jaxschro.plot.maps import heat_map
from jaxschro.plot.portraits import phase_space
from jaxschro.plot.spectra import momentum, spectrum
from jaxschro.plot.sweeps import bound_map, convergence, cost, curves, sensitivity

__all__ = [
    "animate",
    "bound_map",
    "convergence",
    "cost",
    "current",
    "curves",
    "density",
    "density_map",
    "eigenstates",
    "expectation",
    "heat_map",
    "history",
    "mesh",
    "momentum",
    "phase_space",
    "populations",
    "sensitivity",
    "snapshot",
    "spectrum",
    "surfaces",
    "time_steps",
    "unknowns",
]
