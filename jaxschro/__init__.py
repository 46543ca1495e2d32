"""The linear Schrödinger equation, for many configurations at once, with error bounds.

State the equation as a `Problem`. `solve` solves it once, `solve_many` solves it for every row of
a sweep, and `run` runs a study file. The help of each has an example.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxschro import plot
    from jaxschro.analysis.classical import semiclassical_limit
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
_MODULE_OF = {
    "semiclassical_limit": "analysis.classical",
    "run": "api",
    "solve": "api",
    "solve_adaptive": "api",
    "solve_many": "api",
    "sweep": "api",
    "InputError": "errors",
    "StorageError": "errors",
    "Tabulated": "formulas.tabulated",
    "Problem": "problem.problem",
    "Results": "results.results",
    "Solution": "results.solution",
    "eigenstates": "solvers.eigenstates",
    "Evolution": "solvers.evolve",
    "evolve": "solvers.evolve",
    "load": "storage.store",
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module("jaxschro.plot")
    if name in _MODULE_OF:
        return getattr(import_module(f"jaxschro.{_MODULE_OF[name]}"), name)
    raise AttributeError(f"module 'jaxschro' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
