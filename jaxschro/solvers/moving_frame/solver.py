"""Solvers that hand the uniform or the adaptive solver a problem as a moving window sees it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxschro.analysis.advice import unabsorbed_warnings
from jaxschro.analysis.exact import saved_errors
from jaxschro.columns import OF_ABSORBERS
from jaxschro.formulas.formula import Formula
from jaxschro.inputs.leak import escape_energy
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows
from jaxschro.results.block import Block, block_of
from jaxschro.results.outcome import Outcome
from jaxschro.results.status import Ending, Status, WindowTooSmall, stop
from jaxschro.solvers.adaptive.solver import AdaptiveSolver
from jaxschro.solvers.interface import Batch, Context
from jaxschro.solvers.moving_frame.segments import joined, remainder, with_its_share
from jaxschro.solvers.moving_frame.window import NoWindow, Window, window_for
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.solvers.uniform.solver import Uniform, solve_side_by_side
from jaxschro.space.grid import capacity_for
from jaxschro.space.wave import Frame
from jaxschro.waves.splines import waves_of

_MOST_WINDOWS = 12  # of one run; it then goes on in the fixed frame
_WIDENING = 1.6  # of a window that the wave has outgrown


@dataclass(frozen=True)
class MovingUniform(Uniform):
    """Each row stays in one window. Rows that follow one path go side by side."""

    def solve_group(
        self, problem: Problem, rows: Rows, batch: Batch, context: Context
    ) -> Iterator[Block]:
        paths: dict[Formula, dict[str, tuple[Window, Setup]]] = {}
        is_fixed = np.zeros(len(rows), bool)
        for place, (key, row) in enumerate(zip(rows.keys, rows, strict=True)):
            try:
                window = _window(whole := Setup(problem, row), 0.0, 0.0, context)
            except Ending as ending:
                yield block_of(rows.take([place]), ending)
                continue
            if window is None:
                is_fixed[place] = True
            else:
                paths.setdefault(window.setup.problem.total_potential, {})[key] = window, whole
        yield from super().solve_group(problem, rows.take(is_fixed), batch, context)
        for path in paths.values():
            cohorts = [([key], window.setup) for key, (window, _) in path.items()]
            cells = max(setup.cells + setup.repeats for _, setup in cohorts)
            capacity = batch.capacity if cells <= batch.capacity else capacity_for(cells, 16)
            for block in solve_side_by_side(cohorts, replace(batch, capacity=capacity), context):
                window, whole = path[key := block.keys[0]]
                yield Block.of(key, _completed(window.in_fixed_frame(block.outcome(0)), whole))


@dataclass(frozen=True)
class MovingAdaptive(AdaptiveSolver):
    """A row goes in segments: in a window while it fits, then in a wider one or the fixed frame."""

    def run(self, setup: Setup, key: str, backend: str, context: Context) -> tuple[Outcome, Ending]:
        row, rest = setup.configuration, setup
        so_far, start, least_width = None, 0.0, 0.0
        for number in range(_MOST_WINDOWS + 1):
            if number == _MOST_WINDOWS:
                least_width = np.inf
            try:
                window = _window(rest, start, least_width, context)
            except Ending as refusal:
                so_far = so_far.ended(refusal) if so_far else Outcome.failed(row, refusal)
                return _completed(so_far, setup), refusal
            if window is None and rest is setup:
                return super().run(setup, key, backend, context)
            segment = with_its_share(rest if window is None else window.setup, rest)
            part, ending = super().run(segment, f"{key}-leg-{number}", backend, context)
            has_left = isinstance(ending, WindowTooSmall)
            if window is not None:
                part, least_width = window.in_fixed_frame(part), 0.0
            if has_left:
                least_width = _WIDENING * segment.cuts[-1]
                if not part.numbers["steps"]:
                    continue
            so_far = joined(so_far, part, start, row)
            goes_on = has_left or part.status == Status.OK
            if not (goes_on and so_far.waves) or so_far.times[-1] == row.final_time:
                break
            start, rest = so_far.times[-1], remainder(setup, so_far)
        assert so_far is not None
        return _completed(so_far, setup), ending


def _window(setup: Setup, start: float, least_width: float, context: Context) -> Window | None:
    """Returns the next window, or None if the run is to go on in the fixed frame."""
    try:
        return window_for(setup.data, least_width, context.tally)
    except NoWindow as reason:
        if setup.configuration.frame == "auto":
            return None
        raise stop(
            start, f'no moving window serves, since {reason}; frame = "auto" would go on'
        ) from None


def _completed(outcome: Outcome, whole: Setup) -> Outcome:
    """Adds what belongs to the user's problem, and not to a window. Errors are at saved times."""
    row, problem, waves = whole.configuration, whole.problem, outcome.waves
    numbers, warnings = dict[str, float](), problem.notices()
    for formula in problem.data.values():
        if formula.may_overreach:
            warnings += whole.data.survey(formula, row.values).notices
    if waves:
        first, last = (waves[outcome.times[end]].mass() for end in (0, -1))
        numbers["mass_drift"] = abs(last - first) / (first or 1)
    if waves and row.absorber and "unabsorbed" not in outcome.numbers:
        numbers |= dict.fromkeys(OF_ABSORBERS, 0.0) | {"unabsorbed": last}
        if outcome.status == Status.OK and _can_escape(whole, waves[row.final_time].frame):
            concerns = unabsorbed_warnings(np.array([last]), first**0.5, outcome.numbers)
            warnings += [notice for _, notice in concerns]
    if waves:
        errors = saved_errors(problem, whole.data.rows, waves_of(waves))
        numbers |= {name: column.item() for name, column in errors.items()}
    return replace(outcome, configuration=row).adding(numbers, warnings)


def _can_escape(whole: Setup, frame: Frame) -> bool:
    """Whether a packet on its classical path has the energy to reach a layer."""
    values, end = whole.configuration.values, whole.configuration.final_time
    alpha, scale = whole.problem.coefficients(values)
    g = scale * whole.problem.data["potential"].sample(values, frame.position, end).real
    return bool(alpha * frame.wavenumber**2 + g > escape_energy(whole.data, end, frame.position))
