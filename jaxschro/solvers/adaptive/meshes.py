"""The first mesh, the log of meshes, and the capacities to which compiled code pads them."""

from dataclasses import replace

import numpy as np

from jaxschro.backend.kernels import WORK_OF_COMPILING
from jaxschro.shapes import Array
from jaxschro.solvers.adaptive.state import AdaptiveState, MeshLog, S, Stopped
from jaxschro.solvers.stepping.costs import mesh_work
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.solvers.stepping.run import start_run
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.space.ends import unknowns_of
from jaxschro.space.grid import capacity_for
from jaxschro.space.meshes.bisection import Bisection
from jaxschro.space.meshes.marking import equidistribute

MARGIN = 0.2  # how far fine regions reach ahead of the wave, as a part of their length
_MOST_ROUNDS, _DEEPEST_AT_FIRST = 16, 32  # Refining never resolves a jump of u0, so it must end.
_NEAR_GOAL, _SETTLED = 2, 0.15  # The first mesh is an estimate: so near, and so steady, will do.
_MOST_MESHES, _MOST_LOGGED_NODES = 64, 1_000_000  # These bound the size of a stored result.
_SMALLEST_CAPACITY = 512  # Smaller ones would save less than they cost to compile.
_MOST_CAPACITIES = 5  # Past these, only a mesh that fits no other gets a new one.
_TIGHT, _ROOMY = 1.1, 3  # capacity over cells; a mesh that has grown tends to grow on


def lack_of_room(setup: Setup, mesh: Bisection) -> str | None:
    """The reason to stop, if the mesh has more unknowns than the user allows."""
    row = setup.configuration
    assert row.adaptive is not None
    unknowns = unknowns_of(mesh.cells + setup.repeats, row.degree, row.periodic)
    most = row.adaptive.max_unknowns
    return f"more than max_unknowns ({most:,}) are needed" if unknowns > most else None


def discretise(state: AdaptiveState, mesh: Bisection, *, padded: bool = True) -> Discretisation:
    """Only compiled code needs the padding, so work on the host can do without."""
    setup = state.run.setup
    if reason := lack_of_room(setup, mesh):
        raise Stopped(state, reason)
    state.tally.spend(mesh_work(mesh.cells))
    nodes = setup.knots(mesh.nodes)
    cells = nodes.size - 1
    capacity = padded_size(state, cells) if padded and state.solver != "host" else cells
    return Discretisation(setup, nodes, capacity, state.run.discretisation.shift)


def padded_size(state: AdaptiveState, cells: int) -> int:
    """A capacity that is compiled already, unless a tighter one repays its compilation."""
    known, steps_left = state.effort.capacities, state.run.time_left / state.run.k
    may_add = len(known) < _MOST_CAPACITIES
    tight = max(_SMALLEST_CAPACITY, capacity_for(int(_TIGHT * cells), per_octave=4))
    if fitting := min((size for size in known if size >= cells), default=0):
        repays = (fitting - tight) * steps_left > 2 * WORK_OF_COMPILING
        return tight if repays and may_add else fitting
    roomy = max(_SMALLEST_CAPACITY, capacity_for((_ROOMY if known else 1) * cells, per_octave=1))
    return tight if may_add and (roomy - tight) * steps_left > WORK_OF_COMPILING / 2 else roomy


def restart(state: S, mesh: Bisection, disc: Discretisation, u: Array | None = None) -> S:
    """Before the first step, a new mesh simply starts again from the initial value, or from `u`."""
    run = replace(start_run(disc, u), position=state.run.position)
    return replace(state, run=run, mesh=mesh, log=MeshLog(meshes=[(0.0, disc.nodes)]))


def resolve_initial_value(
    state: S, tolerance: float, rate_weight: float, floor: Bisection, margin: float = MARGIN
) -> S:
    """Adapt the mesh to `u0`, on the host, so that only its final size is compiled.

    The spatial error grows by about the projection's error for each radian that `u` turns, and
    `rate_weight` says how much that growth counts. No cell gets coarser than those of `floor`.
    """
    for _ in range(_MOST_ROUNDS):
        run, disc, goal = state.run, state.run.discretisation, tolerance
        assert run.defect is not None
        squares = disc.cell_squares(run.defect) + disc.meter.initial.shares
        if rate_weight:
            radians = np.hypot(*disc.frequencies(run.u, 0.0)) * run.configuration.final_time
            goal /= 1 + rate_weight * radians
        mesh = equidistribute(state.mesh, squares, run.configuration.degree, goal, margin)
        mesh = mesh.union(floor)
        is_steady = abs(mesh.cells / state.mesh.cells - 1) < _SETTLED
        is_resolved = squares.sum() <= (_NEAR_GOAL * goal) ** 2
        if is_resolved and is_steady or mesh.levels.max() > _DEEPEST_AT_FIRST:
            break
        state = restart(state, mesh, discretise(state, mesh, padded=False))
    return state


def log_change(state: S) -> S:
    """Count a change to the present mesh. A full log drops every other mesh."""
    changes, meshes, stride = state.log
    if (changes + 1) % stride == 0:
        meshes = [*meshes, (state.run.t, state.run.discretisation.nodes)]
    if len(meshes) > _MOST_MESHES or sum(nodes.size for _, nodes in meshes) > _MOST_LOGGED_NODES:
        meshes, stride = meshes[::2], 2 * stride
    return replace(state, log=MeshLog(changes + 1, meshes, stride))
