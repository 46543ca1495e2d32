"""The functions that users call to solve a problem, and the keywords that they share."""

from jaxschro.api.functions import run, solve, solve_adaptive, solve_many, sweep

__all__ = ["run", "solve", "solve_adaptive", "solve_many", "sweep"]
