"""The one place where a row's solver is chosen."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups, numbered
from jaxschro.results.outcome import Outcome
from jaxschro.solvers.auto.trial import Trial
from jaxschro.solvers.interface import Batch, Context, Sizes, Solver


def solver_for(row: Configuration, basis: str) -> Solver:
    """Under `frame = "auto"` the moving frame's solvers go on in the fixed frame by themselves.

    Solvers are imported on demand, since that takes as long as a small solve.
    """
    if basis == "auto":
        return Trial(solver_for)
    if basis == "fourier":
        from jaxschro.solvers.fourier.solver import Fourier

        return Fourier()
    if basis == "modes":
        from jaxschro.solvers.modes.solver import Modes

        return Modes()
    from jaxschro.solvers.adaptive.solver import AdaptiveSolver
    from jaxschro.solvers.moving_frame.solver import MovingAdaptive, MovingUniform
    from jaxschro.solvers.paper.controller import PAPER
    from jaxschro.solvers.tolerance.controller import TOLERANCE
    from jaxschro.solvers.uniform.solver import Uniform

    is_fixed = row.frame == "fixed"
    if row.adaptive is None:
        return Uniform() if is_fixed else MovingUniform()
    if not row.to_tolerance:
        return AdaptiveSolver(PAPER)
    return AdaptiveSolver(TOLERANCE) if is_fixed else MovingAdaptive(TOLERANCE)


def plan(problem: Problem, rows: Rows, backend: str, memory: float) -> list[Batch]:
    """Each solver cuts its own rows into batches."""
    solvers = [solver_for(settings, settings.basis) for settings in rows.settings]
    batches: list[Batch] = []
    with np.errstate(all="ignore"):  # Numbers that overflow end in a row's status.
        for alike in groups(numbered(solvers)[rows.kinds]):
            solver = solvers[rows.kinds[alike[0]]]
            batches += solver.batches(problem, rows.take(alike), backend, memory)
    return batches


def left_to_do(problem: Problem, batch: Batch, finished: Mapping[str, Sizes]) -> list[Batch]:
    """Returns what remains of a batch, after an earlier run or round finished some of its rows."""
    if not (left := batch.resumed(finished)).rows:
        return []
    return left.solver.follow_up(problem, left) if isinstance(left.solver, Trial) else [left]


def solve_alone(
    problem: Problem,
    key: str,
    row: Configuration,
    backend: str,
    context: Context,
    *,
    uniform: bool = False,
) -> Outcome:
    """Solves one more row, not in modes, on a thread that is solving a batch on this backend.

    If `uniform`, the row does not adapt, and its adaptive settings only weigh its estimators.
    """
    basis = "fourier" if row.basis == "fourier" else "splines"
    solver = solver_for(replace(row, adaptive=None) if uniform else row, basis)
    may_compile = backend == "host" and context.compiled is not None
    (batch,) = solver.batches(
        problem, Rows.of(row, key), "auto" if may_compile else backend, np.inf
    )
    if batch.backend != backend and context.compiled is not None:
        batch = replace(batch, backend=context.compiled())
    return next(batch.solver.solve(problem, batch, context)).outcome(0)
