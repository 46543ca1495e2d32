"""The 1D linear Schrödinger equation, for many configurations at once, with error bounds.

State the equation as a `Problem`. `solve` solves it once, `solve_many` solves it for every row of
a sweep, and `run` runs a study file. The help of each has an example.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxschro import plot
    from jaxschro.analysis.free import semiclassical_limit
    from jaxschro.api import run, solve, solve_adaptive, solve_many, sweep
    from jaxschro.errors import InputError, StorageError
    from jaxschro.formulas.tabulated import Tabulated
    from jaxschro.problem.problem import Problem
    from jaxschro.results.results import Results
    from jaxschro.results.solution import Solution
    from jaxschro.solvers.eigenstates import eigenstates
    from jaxschro.solvers.evolve import Evolution, evolve
    from jaxschro.storage.store import load

__all__ = [
    "Evolution",
    "InputError",
    "Problem",
    "Results",
    "Solution",
    "StorageError",
    "Tabulated",
    "eigenstates",
    "evolve",
    "load",
    "plot",
    "run",
    "semiclassical_limit",
    "solve",
    "solve_adaptive",
    "solve_many",
    "sweep",
]

# Names load on first use, so that the command's help and errors need not wait for JAX.
_MODULES = (
    *("errors", "problem.problem", "formulas.tabulated"),
    *("analysis.free", "storage.store", "api", "solvers.eigenstates", "solvers.evolve"),
)


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("jaxschro.plot")
    if name in __all__:
        modules = (import_module(f"jaxschro.{module}") for module in _MODULES)
        return next(getattr(module, name) for module in modules if hasattr(module, name))
    raise AttributeError(f"module 'jaxschro' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
