"""The functions that users call to solve a problem, and the keywords that they share."""

# First, since at the end of a long chain of imports SciPy loads a fifth more slowly.
import scipy.linalg  # noqa: F401

from jaxschro.api.functions import run, solve, solve_adaptive, solve_many, sweep

__all__ = ["run", "solve", "solve_adaptive", "solve_many", "sweep"]
