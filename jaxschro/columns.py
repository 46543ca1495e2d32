"""The columns of the table of results, in their order. `docs/outputs.md` explains each.

A solver fills a column by putting its name into its block's `numbers`. `names.py`
decides what happens if a user has taken that name.
"""

from collections.abc import Mapping
from typing import Any

Row = dict[str, Any]
# The column of each order of convergence, with its quantity and the count that refines it.
Orders = Mapping[str, tuple[str, str]]

COMPARED = ("total", "global_total", "bound", "error", "density_error")  # with a uniform run
POPULATIONS = ("surface", "adiabatic")  # of coupled surfaces, each with its number appended
_SIDES = ("left", "right")
_OF_A_LINE = tuple(f"absorbed_{side}" for side in _SIDES)
_OF_A_BOX = tuple(f"absorbed_{axis}_{side}" for axis in "xyz" for side in _SIDES)
ABSORBED_MASSES = (*_OF_A_LINE, *_OF_A_BOX, "unabsorbed")  # each has an error bar
OF_ABSORBERS = (*ABSORBED_MASSES, "absorber_leak")
_OF_ADAPTIVE_RUNS = (
    *("mean_unknowns", "total_dofs", "mesh_changes", "time_reached"),
    *("global_time", "global_space", "global_total"),
)
_OF_UNIFORM_TWINS = tuple(f"uniform_{name}" for name in COMPARED)
NUMBERS = (
    *("eps", "alpha", "degree", "order", "frame", "basis", "modes"),
    *("cells", "cells_x", "cells_y", "cells_z", "steps", "energy_shift"),
    *("S0", "S1", "S2", "S3", "T0", "T1", "C", "D", "total"),
    *("bound", "bound_space", "bound_time", "dominant"),
    *("error", "error_uncertainty", "density_error", "effectivity_total", "effectivity_bound"),
    *("mass_drift", "energy_drift"),
    *OF_ABSORBERS,
    *_OF_ADAPTIVE_RUNS,
    *_OF_UNIFORM_TWINS,
)
REMARKS = ("assured", "warnings", "status")
MEAN_ENERGY = "mean_energy"

# A table has these even if they are empty, and any other number only if some row fills it.
ALWAYS_SHOWN = (
    *("eps", "degree", "cells", "steps", "energy_shift"),
    *("S0", "S1", "S2", "S3", "T0", "T1", "C", "D", "total"),
    *("bound", "bound_space", "bound_time", "dominant"),
    *("error", "effectivity_total", "effectivity_bound", "mass_drift", "energy_drift"),
)
TEXT_COLUMNS = ("frame", "basis", "dominant", "warnings", "status")

OVERALL = ("total", "bound", "error")
ORDERS: Orders = (
    {f"order_{name}": (name, "cells") for name in ("S0", "S1", "S2", "S3", "D")}
    | {f"order_{name}": (name, "steps") for name in ("T0", "T1")}
    | {f"order_{name}_h": (name, "cells") for name in OVERALL}
    | {f"order_{name}_k": (name, "steps") for name in OVERALL}
)


def absorbed_sides(dimensions: int) -> tuple[str, ...]:
    """The masses that the layers take, with two for each axis."""
    return _OF_A_LINE if dimensions == 1 else _OF_A_BOX[: 2 * dimensions]


def means(dimensions: int) -> list[str]:
    """The mean momenta and the mean energy, which come with any observable."""
    axes = [""] if dimensions == 1 else [f"_{axis}" for axis in "xyz"[:dimensions]]
    return [*(f"mean_momentum{axis}" for axis in axes), MEAN_ENERGY]
