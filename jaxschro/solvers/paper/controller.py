"""The time-space algorithm of Katsaounis and Kyza, Section 5."""

from dataclasses import dataclass, replace

import numpy as np

from jaxschro.notices import Code, Notice
from jaxschro.scheme.advance import Limits, Stepped
from jaxschro.scheme.record import term
from jaxschro.solvers.adaptive import meshes, steps
from jaxschro.solvers.adaptive.loop import Algorithm
from jaxschro.solvers.adaptive.state import AdaptiveState, Patience
from jaxschro.solvers.paper.remesh import step_onto
from jaxschro.space.meshes.bisection import Bisection
from jaxschro.space.meshes.marking import equidistribute, mark_fractions

_INITIAL_SHARE = 1 / 50  # of tol_space, for u0. The estimators far exceed the projection's error.
_FIRST_MESH_AIM = 0.7  # of tol_space, so that the first mesh lasts for a while
_NOISE = 0.05  # the most that is taken for noise, as a part of η(U)
_GAIN, _PATIENCE = 0.97, 8  # So many mesh changes in a row with less gain raise tol_space.
_RELAXATION = 1.25  # It is raised this far above the rate, so that the next steps pass too.


@dataclass(frozen=True)
class PaperState(AdaptiveState):
    relaxed: float = 1.0  # the factor by which tol_space was raised
    noisy: bool = False  # whether the mesh has changed since the filter last ran


def begin(state: PaperState) -> PaperState:
    """Adapt the first mesh to the initial value. The first step is the user's."""
    if (tolerance := state.settings.tol_space) is not None:
        coarsest, goal = state.mesh.with_levels(0 * state.mesh.levels), _INITIAL_SHARE * tolerance
        state = meshes.resolve_initial_value(state, goal, state.run.history.rate_weight, coarsest)
    state = steps.set_step(state, state.run.k)
    return meshes.restart(state, state.mesh, meshes.discretise(state, state.mesh))


def turn(state: PaperState) -> PaperState:
    """Attempt some steps, accept those within `_limits`, and adjust the step or the mesh."""
    run, settings = state.run, state.settings
    limits, piece, k = _limits(state), run.position.piece, run.k
    state, stepped = steps.attempt(state, limits)
    state = steps.accept(state, stepped)
    in_time, in_space = steps.fractions(limits, stepped)
    if stepped.refused and state.noisy and (in_time > 1 or not stepped.taken):
        state = remove_noise(state)
    elif stepped.refused and in_time > 1:
        state = steps.set_step(state, k * settings.delta1)
    elif stepped.refused:
        state = _adapt_mesh(state, stepped, in_space)
    elif stepped.tripped and not run.finished:
        state = steps.set_step(state, k * settings.delta2)
    if run.position.piece != piece and not run.finished:
        state = steps.set_step(state, run.k if settings.tol_time is None else k)
    return state


def warnings(state: PaperState) -> list[Notice]:
    notices = []
    if state.settings.target == "observables":
        text = "the run was steered by estimators scaled for the observables, which bound nothing."
        notices.append(Notice(Code.HEURISTIC, f"{text} The global estimators are the scaled ones."))
    if state.relaxed > 1:
        text = f"refining did not meet tol_space, which was raised {state.relaxed:.3g}-fold."
        notices.append(Notice(Code.TOL_SPACE, text))
    return notices


def change_mesh(state: PaperState, mesh: Bisection) -> PaperState:
    """The step that changes the mesh is charged in full; the next one tests the tolerance."""
    state = step_onto(state, meshes.discretise(state, mesh))
    return meshes.log_change(replace(state, mesh=mesh, noisy=True))


def remove_noise(state: PaperState) -> PaperState:
    """Shorter steps and finer cells would only resolve the noise of the last mesh changes."""
    state, u = steps.smooth(state, state.run.discretisation, state.run.u, _NOISE * state.jump.eta)
    return steps.filtered_to(replace(state, noisy=False), u)


def _to_rate(state: PaperState) -> float:
    """The local ζ of a summed estimator is a rate: the step's share times this factor."""
    return state.run.history.rate_weight * state.run.configuration.final_time / state.run.k


def _limits(state: PaperState) -> Limits:
    """The paper's tests of ζ in time and in space. A step that fails one is refused."""
    settings, rate = state.settings, _to_rate(state)
    in_time = steps.weights({"T0": 1, "T1": rate})
    in_time /= settings.theta1 * (settings.tol_time or np.inf)
    in_space = steps.weights({"S0": 1} | dict.fromkeys(("S1", "S2", "S3", "C", "D"), rate))
    in_space /= (settings.tol_space or np.inf) * state.relaxed
    may_grow = settings.tol_time is not None and steps.can_lengthen(state)
    slack = settings.theta2 / settings.theta1 if may_grow else -1
    return Limits(in_time, in_space, np.float64(slack))


def _adapt_mesh(state: PaperState, stepped: Stepped, in_space: float) -> PaperState:
    state = replace(state, in_space=state.in_space.after(in_space, _GAIN))
    if state.in_space.futile >= _PATIENCE:
        return replace(state, relaxed=state.relaxed * (_RELAXATION * in_space), in_space=Patience())
    record, rate = steps.last_record(stepped), _to_rate(state)
    # Among the cells, S2 and D are shared out like η(U), and S1 like S3.
    eta = term(record, "S0") + rate * (term(record, "S2") + term(record, "D"))
    eta_change = rate * (term(record, "S3") + term(record, "S1"))
    squares = steps.cell_indicators(state, stepped, {"eta": eta, "eta_change": eta_change})
    mesh, degree = state.mesh, state.run.configuration.degree
    if state.run.history.steps == 0:
        goal = _FIRST_MESH_AIM / in_space * float(np.sqrt(squares.sum()))
        mesh = equidistribute(mesh, squares, degree, goal, meshes.MARGIN).union(mesh)
        return meshes.restart(state, mesh, meshes.discretise(state, mesh))
    refine, coarsen = state.settings.refine_fraction, state.settings.coarsen_fraction
    return change_mesh(state, mark_fractions(mesh, squares, degree, refine, coarsen))


PAPER = Algorithm(PaperState, begin, turn, warnings)
