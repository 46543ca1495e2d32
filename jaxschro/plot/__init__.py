"""Figures. Each function draws onto the axes it is given, or onto new ones, and returns them."""

from jaxschro.plot.fields import animate, current, density, density_map, snapshot, surfaces
from jaxschro.plot.histories import expectation, history, mesh, populations, time_steps, unknowns
from jaxschro.plot.maps import heat_map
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
    "expectation",
    "heat_map",
    "history",
    "mesh",
    "populations",
    "sensitivity",
    "snapshot",
    "surfaces",
    "time_steps",
    "unknowns",
]
