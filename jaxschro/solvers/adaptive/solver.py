"""The solver of rows that adapt their meshes and steps, one row at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows
from jaxschro.results.block import Block
from jaxschro.results.outcome import Outcome
from jaxschro.results.status import Ending
from jaxschro.solvers.adaptive.loop import Algorithm, adapt
from jaxschro.solvers.interface import Batch, Context
from jaxschro.solvers.stepping.costs import OF_A_ROW
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.solvers.stepping.summary import summarise


@dataclass(frozen=True)
class AdaptiveSolver:
    algorithm: Algorithm

    def batches(self, problem: Problem, rows: Rows, backend: str, memory: float) -> Iterator[Batch]:
        """The work is not known beforehand, so under "auto" each row starts on the host."""
        first = "host" if backend == "auto" else backend
        return (
            Batch(self, rows.take([place]), first, may_compile=backend != "host")
            for place in range(len(rows))
        )

    def solve(self, problem: Problem, batch: Batch, context: Context) -> Iterator[Block]:
        for key, row in zip(batch.keys, batch.rows, strict=True):
            context.tally.spend(OF_A_ROW)
            yield Block.of(key, self.run(Setup(problem, row), key, batch.backend, context)[0])

    def run(self, setup: Setup, key: str, backend: str, context: Context) -> tuple[Outcome, Ending]:
        try:
            ended = adapt(self.algorithm, setup, key, backend, context)
        except Ending as ending:
            return Outcome.failed(setup.configuration, ending), ending
        run = ended.run
        outcome = summarise(run, [key], ended.ending, ended.solver)[0].outcome(0)
        if not outcome.waves:
            return outcome, ended.ending
        integral = run.history.unknowns_integral
        numbers = {
            "order": ended.order,
            "mean_unknowns": integral / run.t if run.t else float(run.discretisation.unknowns),
            "total_dofs": int(integral) + 1,
            "mesh_changes": ended.mesh_changes,
            "time_reached": run.t,
        }
        meshes = [(t, np.unique(nodes)) for t, nodes in ended.meshes]
        return replace(outcome, meshes=meshes).adding(numbers, ended.warnings), ended.ending
