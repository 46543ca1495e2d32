"""The time-space algorithm of Katsaounis and Kyza, Section 5."""

from dataclasses import dataclass

import numpy as np

from jaxschro.accounting.ledger import Charge
from jaxschro.notices import Code, Notice
from jaxschro.scheme.advance import Limits, Progress
from jaxschro.scheme.estimates.measure import SHARES
from jaxschro.scheme.record import term
from jaxschro.solvers.adaptive.controller import (
    MARGIN,
    Controller,
    Memory,
    fractions,
    last_record,
    weights,
)
from jaxschro.solvers.paper.remesh import step_onto
from jaxschro.space.bisection import Bisection
from jaxschro.space.marking import equidistribute, mark_fractions

_NOISE = 0.05  # the most that is taken for noise, as a part of η(U)
_PATIENCE = 8  # mesh changes in a row that fail to lower the spatial rate


@dataclass
class PaperMemory(Memory):
    relaxed: float = 1.0  # the factor by which tol_space was raised
    best: float = np.inf  # the lowest spatial rate since the last step
    futile: int = 0
    noisy: bool = False


class PaperController(Controller[PaperMemory]):
    memory_type = PaperMemory

    def begin(self) -> None:
        if (tolerance := self.settings.tol_space) is not None:
            coarsest = self.mesh.with_levels(0 * self.mesh.levels)
            self.adapt_initial_mesh(tolerance / 50, self._rate_weight(), coarsest)
        self.set_step(self.run.k)
        self.restart(self.discretisation_for(self.mesh))

    def turn(self) -> None:
        run, memory, settings = self.run, self.memory, self.settings
        limits, piece, k = self._limits(), run.position.piece, run.k
        progress = self.advance(limits)
        self.accept(progress)
        if progress.taken:
            memory.best, memory.futile = np.inf, 0
        in_time, in_space = fractions(limits, progress)
        if progress.refused and memory.noisy and (in_time > 1 or not progress.taken):
            self._remove_noise()
        elif progress.refused and in_time > 1:
            self.set_step(k * settings.delta1)
        elif progress.refused:
            self._adapt_mesh(progress, in_space)
        elif progress.tripped and not run.finished:
            self.set_step(k * settings.delta2)
        if run.position.piece != piece and not run.finished:
            self.set_step(run.k if settings.tol_time is None else k)

    def warnings(self) -> list[Notice]:
        notes = []
        if self.settings.target == "observables":
            notes.append(
                Notice(
                    Code.HEURISTIC,
                    "the run was steered by estimators scaled for the observables, which "
                    "bound nothing. The global estimators are the scaled ones.",
                )
            )
        if (relaxed := self.memory.relaxed) > 1:
            notes.append(
                Notice(
                    Code.TOL_SPACE,
                    f"refining did not meet tol_space, which was raised {relaxed:.3g}-fold.",
                )
            )
        return notes

    def _rate_weight(self) -> float:
        return self.configuration.values["eps"] if self.settings.target == "observables" else 1.0

    def _limits(self) -> Limits:
        """The local ζ of a summed estimator is a rate: T times the step's share, over k."""
        settings = self.settings
        rate = self._rate_weight() * self.configuration.final_time / self.run.k
        in_time = weights({"T0": 1, "T1": rate}) / (settings.theta1 * (settings.tol_time or np.inf))
        in_space = weights({"S0": 1} | dict.fromkeys(("S1", "S2", "S3", "C", "D"), rate))
        in_space /= (settings.tol_space or np.inf) * self.memory.relaxed
        may_grow = settings.tol_time is not None and self.can_lengthen()
        return Limits(
            in_time, in_space, np.float64(settings.theta2 / settings.theta1 if may_grow else -1)
        )

    def _adapt_mesh(self, progress: Progress, in_space: float) -> None:
        run, memory, settings, degree = (
            self.run,
            self.memory,
            self.settings,
            self.configuration.degree,
        )
        memory.futile = 0 if in_space < 0.97 * memory.best else memory.futile + 1
        memory.best = min(memory.best, in_space)
        if memory.futile >= _PATIENCE:
            memory.relaxed *= 1.25 * in_space
            memory.best, memory.futile = np.inf, 0
            return
        squares = self._indicators(progress)
        if run.history.steps == 0:
            goal = 0.7 / in_space * float(np.sqrt(squares.sum()))
            self.mesh = equidistribute(self.mesh, squares, degree, goal, MARGIN).union(self.mesh)
            self.restart(self.discretisation_for(self.mesh))
            return
        self.change_mesh(
            mark_fractions(
                self.mesh, squares, degree, settings.refine_fraction, settings.coarsen_fraction
            )
        )

    def change_mesh(self, mesh: Bisection) -> None:
        """The step that changes the mesh is charged in full; the next one tests the tolerance."""
        step_onto(self.run, self.discretisation_for(mesh), self.options, self.settle)
        self.mesh, self.memory.noisy = mesh, True
        self.note_change()

    def _remove_noise(self) -> None:
        """Shorter steps and finer cells would only resolve the noise of the last mesh changes."""
        run, discretisation = self.run, self.run.discretisation
        u = self.smoothed(discretisation, run.u, run.data_time, _NOISE * self.memory.eta)
        self.jump_to(
            discretisation,
            u,
            discretisation.wave(run.u).distance(discretisation.wave(u)),
            Charge.FILTER,
        )
        self.memory.noisy = False

    def _indicators(self, progress: Progress) -> np.ndarray:
        """The cells' shares in ζ: `S2` and `D` follow `η(U)`, and `S1` follows `S3`."""
        record, cells = last_record(progress), self.mesh.cells
        rate = self._rate_weight() * self.configuration.final_time / self.run.k
        sizes = {
            "eta": term(record, "S0") + rate * (term(record, "S2") + term(record, "D")),
            "eta_change": rate * (term(record, "S3") + term(record, "S1")),
        }
        shares = {name: np.asarray(progress.shares)[SHARES.index(name), :cells] for name in sizes}
        return sum(
            (float(sizes[name]) ** 2 * shares[name] / (shares[name].sum() or 1) for name in sizes),
            np.full(cells, 1e-200),
        )


PAPER = PaperController
