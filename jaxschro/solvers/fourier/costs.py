"""What steps take in memory and in time, and so how many rows go side by side, and where."""

from jaxschro.backend.arrays import power_of_two_up_to
from jaxschro.problem.problem import Problem
from jaxschro.solvers.fourier.kernel.splittings import Splitting

_POINTS_ON_HOST, _POINTS_COMPILED = 2**14, 2**22  # side by side: for the cache, and to fill a card
# Work is counted in points times stages.
POINT = 5e-8  # one of those, in the unit of a `Tally`
OF_A_BATCH, OF_A_ROW, OF_A_START = 8e-3, 3e-4, 30  # the last is for each point, in stages
_DEARER_IF_DRIVEN, _DEARER_IF_SPLIT = 2, 1.35  # The second is for layers, and for several surfaces.
_OF_COMPILING = 8e7  # one shape, with JAX's import
_OF_PYTHON = 2000  # what the host adds to each stage, however few its points
_GAIN_IF_DRIVEN = 0.4  # of the work, which a CPU saves by compiling. On static data it saves none.
_TELLING = 8  # A run says little of its rest until it has cost compiling's work over this.


def bytes_of_a_step(problem: Problem, splitting: Splitting, points: float, times: int) -> float:
    """While a step is taken: the factors of the stages, a few waves, and the saved ones twice."""
    surfaces, stages = problem.surfaces, len(splitting.kicks)
    is_closed = surfaces < 3 and not any(problem.entries[j, j].is_complex for j in range(surfaces))
    copies = (5 if problem.time_dependent else 1) * (1 if is_closed else min(surfaces, 3))
    matrices = stages * surfaces**2 * copies  # An exponential with no closed form needs more.
    numbers = matrices + 14 * surfaces + 2 * times * surfaces
    if problem.dimensions == 1:  # With several axes, the drifts need only a line each.
        numbers += stages
    if problem.has_absorber:
        numbers += 12
    return numbers * 16.0 * points


def bytes_of_a_row(problem: Problem, splitting: Splitting, points: float, times: int) -> float:
    """Those of a step, and with several axes those of the finer grids of its start and answers."""
    beside = 30 * problem.surfaces**2 + 12 * problem.dimensions if problem.dimensions > 1 else 0
    return bytes_of_a_step(problem, splitting, points, times) + beside * 16.0 * points


def rows_at_once(size: int, backend: str, room: float) -> int:
    """`room` is for so many. Compiled code takes a power of 2, so that few shapes are compiled."""
    points = _POINTS_ON_HOST if backend == "host" else _POINTS_COMPILED
    most = max(1, min(points / size, room))
    return int(most) if backend == "host" else power_of_two_up_to(most)


def compiling_pays(
    problem: Problem, points: int, stages_done: float, stages_left: float, *, on_cpu: bool
) -> bool:
    """For rows with so many `points` in all, which have been on one grid for some stages."""
    gain = (_GAIN_IF_DRIVEN if problem.time_dependent else 0) if on_cpu else 1
    saving = _OF_PYTHON + gain * points
    return stages_done * saving > _OF_COMPILING / _TELLING and stages_left * saving > _OF_COMPILING


def step_work(problem: Problem, splitting: Splitting, points: float) -> float:
    """The work of one step, for rows with so many `points` in all."""
    each = _DEARER_IF_DRIVEN if problem.time_dependent else 1
    stages = len(splitting.kicks) * _DEARER_IF_SPLIT ** (problem.has_absorber + problem.is_coupled)
    return POINT * stages * (_OF_PYTHON + each * points)
