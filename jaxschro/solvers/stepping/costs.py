"""Whether the host or compiled code finishes first, compiling included.

The figures are seconds on one machine, but only their ratios matter. `jaxschro bench auto` checks
the choice.
"""

from collections.abc import Sequence

from jaxschro.solvers.stepping.setup import Setup

_LOADING_JAX = 1.5
_COMPILING = {"none": 1.5, "paper": 3.0, "bound": 4.0, "all": 5.0}  # one shape, on static data
# On the host, for each cell and step, with cubic splines:
_MEASURING = {"none": 0.05e-6, "paper": 0.8e-6, "bound": 0.9e-6, "all": 1.7e-6}
_SOLVE, _FACTORING = 0.12e-6, 0.5e-6
_CELLS_OF_OVERHEAD = 60  # what Python costs in each step
_COMPILED_GAIN, _GAIN_ELSEWHERE = 10, 3  # with Crank-Nicolson's estimates on static data, and not


def _is_driven(setup: Setup) -> bool:
    return setup.problem.time_dependent or setup.configuration.frame == "moving"


def seconds_saved(setup: Setup) -> float:
    """By compiled code, for each cell and step."""
    it, is_driven = setup.configuration, _is_driven(setup)
    solves = setup.order // 2 * (2 if is_driven and setup.order > 2 else 1)
    measuring = _MEASURING[it.estimate] * (0.6 if setup.panels and it.estimate == "bound" else 1)
    stepping = solves * (_SOLVE + _FACTORING * is_driven)
    is_static = setup.problem.autonomous and not is_driven
    measuring *= 1 if is_static else 3 if setup.panels else 1.4
    is_tuned = is_static and not setup.panels and it.estimate != "none"
    gain = _COMPILED_GAIN if is_tuned else _GAIN_ELSEWHERE
    return (it.degree + 3) / 6 * (stepping + measuring) * (1 - 1 / gain)


def seconds_to_compile(setup: Setup) -> float:
    stepping = (setup.order - 2) / 2 * (3 if _is_driven(setup) else 1)
    return (
        _COMPILING[setup.configuration.estimate] * (1 if setup.problem.autonomous else 1.6)
        + stepping
    )


def host_is_faster(setups: Sequence[Setup]) -> bool:
    """For uniform runs that would share one shape."""
    work = sum(
        (it.configuration.cells + _CELLS_OF_OVERHEAD) * it.configuration.steps for it in setups
    )
    return work * seconds_saved(setups[0]) < _LOADING_JAX + seconds_to_compile(setups[0])
