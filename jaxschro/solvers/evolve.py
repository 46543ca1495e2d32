"""The solver as a pure function, for a user's own `jit`, `vmap` and `grad`."""

import math
import warnings
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from jaxschro.accounting.ledger import Charge, Ledger
from jaxschro.backend import elementary
from jaxschro.backend.arrays import add_up
from jaxschro.backend.lanes import join, split
from jaxschro.banded.system import compiled_solver
from jaxschro.errors import InputError
from jaxschro.formulas.arrays import Entries, numbers_of
from jaxschro.formulas.expression import Expression
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tree import nodes_of
from jaxschro.inputs.meanings import deciding_names
from jaxschro.problem import checks
from jaxschro.problem.checks import about
from jaxschro.problem.configuration import METHOD_KEYS, Configuration
from jaxschro.problem.problem import Problem
from jaxschro.problem.settings import configure
from jaxschro.results.status import Ending
from jaxschro.scheme.block import prepare, run_block
from jaxschro.scheme.clock import Clock, inside
from jaxschro.scheme.discrete import DiscreteProblem
from jaxschro.scheme.equation import equation_of
from jaxschro.scheme.estimates.samples import norm
from jaxschro.scheme.invariants import invariants
from jaxschro.scheme.options import Options
from jaxschro.scheme.record import (
    ABSORBED,
    ESTIMATORS,
    TOTALS,
    accumulate,
    keep_jump,
    paper_total,
    term,
)
from jaxschro.shapes import Array, Scalar
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.space.ends import arcs, degree_of, onto_domain
from jaxschro.space.grid import make_grid
from jaxschro.space.space import make_space
from jaxschro.space.splines import containing_cells, spline_tables

_BLOCK = 16
_NUDGE = 1e-3  # of a traced value, to see whether a jump moves with it


class _Carry(NamedTuple):
    u: Array
    totals: Array
    initial: Scalar
    ledger: Ledger


class Evolution(eqx.Module):
    """The solution at the final time. Positions must be concrete numbers, not traced ones."""

    coefficients: Array
    estimates: dict[str, Array]  # whichever were computed of S0 ... D, total, bound and error
    _nodes: tuple[float, ...] = eqx.field(static=True)
    _periodic: bool = eqx.field(static=True)

    @property
    def bound(self) -> Array | None:
        return self.estimates.get("bound")

    def u(self, x: ArrayLike) -> Array:
        x, nodes = np.asarray(x, float), np.array(self._nodes)
        points, degree = onto_domain(x.ravel(), nodes, self._periodic), self._degree
        cells = containing_cells(nodes, points)
        (table,) = spline_tables(
            nodes, degree, cells, (points - nodes[cells])[:, None], 0, periodic=self._periodic
        )
        nearby = self.coefficients[..., cells[:, None] + np.arange(degree + 1)]
        return (nearby * table[..., 0]).sum(axis=-1).reshape(nearby.shape[:-2] + x.shape)

    def density(self, x: ArrayLike) -> Array:
        u = self.u(x)
        return u.real**2 + u.imag**2

    def mass(self, left: float = -np.inf, right: float = np.inf) -> Array:
        parts = arcs(left, right, self._nodes[0], self._nodes[-1], self._periodic)
        grids = [make_grid(np.clip(self._nodes, *part), self._degree + 1) for part in parts]
        return add_up((self.density(grid.x) * grid.weights).sum(axis=(-2, -1)) for grid in grids)

    @property
    def _degree(self) -> int:
        return degree_of(len(self._nodes) - 1, self.coefficients.shape[-1])


def evolve(
    problem: Problem,
    values: Mapping[str, Array] | None = None,
    *,
    estimate: str = "none",
    solver: str = "auto",
    **method: Any,
) -> Evolution:
    """Solve on a uniform mesh, with `values` in place of the problem's eps, alpha or parameters.

    `values` may be traced, and an array keeps its length. `method` takes `degree`, `cells` or
    `mesh_size`, `steps` or `time_step`, `order` and `energy_shift`; these fix shapes, so they
    cannot be.
    """
    problem.require_one_dimension("evolve takes", "Call solve or solve_many.")
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "evolve needs double precision. Call it, and any jit or grad around it, inside "
            '`with jax.enable_x64(True):`, or run jax.config.update("jax_enable_x64", True).'
        )
    problem.require_one_surface("evolve", "For coupled surfaces, call solve or solve_many.")
    checks.table(method, set(METHOD_KEYS) - {"reference", "frame", "basis"})
    with about("values"):
        given = checks.table(values or {}, problem.definitions.given)
        # The problem's own `values` may be passed, and they hold its final time.
        end = given.get("final_time")
        if isinstance(end, float) and end == problem.values["final_time"]:
            given = {name: value for name, value in given.items() if name != "final_time"}
        _check_values(problem, method, given)
    configuration = configure(problem, method | {"estimate": estimate})
    # The data are searched on the host, also under the user's own jit.
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        setup = _setup(problem, configuration, method | {"estimate": estimate}, given)
    with about("solver"):
        solver = checks.choice(solver, ("auto", "sequential", "parallel"))
    solver = compiled_solver(jax.default_backend()) if solver == "auto" else solver
    options = Options(
        configuration.estimate, solver, _BLOCK, order=setup.order, panels=setup.panels
    )
    # Absorbers keep the strength that suits the problem's own values.
    traced = {**setup.data.values, **problem.definitions.traced(given, elementary.LIBRARY)}
    # The seeds of random arrays stay on the host, which draws them.
    every = {
        name: jnp.asarray(value, float) if name in given else value
        for name, value in traced.items()
    }
    nodes = setup.uniform_nodes()
    host_space = make_space(nodes, configuration.degree, periodic=configuration.periodic)
    equation = equation_of(problem, every, host_space.grid, jnp.zeros(()), jnp)
    start = {
        name: setup.data.with_eigenstates(datum).formula if datum.details("eigenstate") else datum
        for name, datum in problem.data.items()
    }
    for name in start:
        start[name], arrays = start[name].with_random_named(every)
        every |= arrays
    samples = problem.initial_value(elementary.LIBRARY, every, host_space.grid.x, start)
    if problem.normalize:
        samples /= jnp.sqrt(jnp.sum(host_space.grid.weights * (samples.real**2 + samples.imag**2)))
    pieces = _pieces(setup)
    shift = configuration.energy_shift
    u, estimates = _integrate(
        DiscreteProblem(options, host_space, equation),
        samples,
        pieces,
        None if shift == "auto" else jnp.asarray(shift),
        blocks=math.ceil(pieces.stop.max() / _BLOCK),
    )
    return Evolution(u, estimates, tuple(nodes.tolist()), configuration.periodic)


def _setup(
    problem: Problem,
    configuration: Configuration,
    method: Mapping[str, Any],
    traced: Collection[str],
) -> Setup:
    """Returns the setup at the problem's own values, and warns if other values need another."""

    def layout(setup: Setup) -> np.ndarray:
        return np.append(setup.uniform_nodes(), setup.time_cuts)

    setup = Setup(problem, configuration)
    try:
        nodes = layout(setup)
    except Ending as ending:
        raise InputError(f"evolve: {ending}.") from None
    if not setup.panels:
        return setup
    for name in traced:
        if isinstance(value := problem.values[name], Entries):
            continue
        with suppress(InputError, Ending):
            nearby = configure(problem, method, {name: value * (1 + _NUDGE) or _NUDGE})
            other = layout(Setup(problem, nearby))
            if nodes.shape != other.shape or not np.allclose(nodes, other, rtol=1e-10, atol=0):
                warnings.warn(
                    f"evolve: the jumps or kinks of the data change with {name}, but the nodes "
                    f"stay where they lie for {name} = {value:g}. At other values the result is "
                    "less accurate than that of solve.",
                    RuntimeWarning,
                    stacklevel=3,
                )
    return setup


def _check_values(problem: Problem, method: Mapping[str, Any], given: Mapping[str, Array]) -> None:
    for name, value in given.items():
        if np.shape(value) != (shape := np.shape(numbers_of(problem.values[name]))):
            kind = "a single number"
            if shape:
                kind = f"an array of {shape[0]} numbers, as in the problem"
            raise InputError(f"{name} must be {kind}; use jax.vmap for several.")
    if "final_time" in given:
        raise InputError("final_time fixes the steps, so it cannot change. Make another problem.")
    definitions = problem.definitions

    def traced_behind(names: Iterable[str]) -> set[str]:
        return definitions.with_all_used(set(names)) & given.keys()

    texts = [text for text in definitions.given.values() if isinstance(text, str)]
    for formula in (*problem.data.values(), *(Expression(text, problem.values) for text in texts)):
        draws = (node for node in nodes_of(formula.steps) if node.operation == "random")
        seeds = {name for node in draws for name in Formula(node).names}
        if moving := traced_behind(seeds):
            raise InputError(
                f"random cannot be traced in {min(moving)}. Make its array a parameter, and pass "
                "other entries for that."
            )
    untraced = {name: value for name, value in problem.values.items() if not traced_behind([name])}
    for formula in (datum for datum in problem.data.values() if datum.details("eigenstate")):
        if moving := traced_behind(deciding_names(problem, formula, untraced)):
            raise InputError(
                f"the eigenstates depend on {min(moving)}, but are fixed while tracing."
            )
    fixed = [*problem.places, "final_time", *method.values()]
    known = (*problem.values, *METHOD_KEYS, "final_time", "auto")
    texts = [part for entry in fixed for part in checks.listed(entry) if isinstance(part, str)]
    for text in texts:
        if moving := traced_behind(Expression(text, known).names):
            raise InputError(
                f"{text!r} depends on {min(moving)}, but the mesh, the steps and the shift are "
                "fixed while tracing. Give a number in its place."
            )


def _pieces(setup: Setup) -> Clock:
    """A clock for each piece of time between breakpoints."""
    cuts, counts = np.array(setup.time_cuts), setup.planned_steps
    readable = np.array([inside(start, end, cuts[-1]) for start, end in pairwise(cuts)])
    return Clock(
        origin=cuts[:-1],
        k=np.diff(cuts) / counts,
        done=np.zeros_like(counts),
        stop=counts,
        earliest=readable[:, 0],
        latest=readable[:, 1],
    )


@jax.jit(static_argnames="blocks")
def _integrate(
    discrete: DiscreteProblem,
    samples: Array,
    pieces: Clock,
    shift: Scalar | None,
    blocks: int,
) -> tuple[Array, dict[str, Array]]:
    options, space, equation = discrete
    # The tables are constants of a user's jit, which XLA would spend long folding.
    space = lax.optimization_barrier(space)
    grid, lanes = space.grid, split(samples[..., None])
    start = space.factor(space.mass, options.solver).solve(space.basis.load(grid, lanes))
    u, tail = join(start)[:, 0], lanes - space.basis.evaluate(start)
    if shift is None:
        g = equation.g(grid, pieces.earliest[:1])[..., 0]
        shift = invariants(space, equation.alpha, g, u).mean_energy
    discrete = DiscreteProblem(options, space, replace(equation, shift=shift))
    # Checkpoints at two levels keep about 2 √blocks states for a gradient.
    inner = math.isqrt(blocks)
    firsts = _BLOCK * np.arange(inner * math.ceil(blocks / inner)).reshape(-1, inner)

    def run_piece(state: _Carry, clock: Clock) -> tuple[_Carry, None]:
        prepared = prepare(discrete, clock.k)

        @jax.checkpoint
        def one_block(state: _Carry, first: Array) -> tuple[_Carry, None]:
            at_start = (first == 0) & (clock.origin == 0)
            # The block before the last may have left some of its steps to that one.
            done = jnp.where(
                first < clock.stop, jnp.clip(clock.stop - options.grain, 0, first), clock.stop
            )
            steps = options.steps_in_block(clock.stop - done)
            lanes, _, records, _ = run_block(
                discrete, prepared, state.u, clock.later(done), tail=tail * at_start, steps=steps
            )
            is_step = np.arange(_BLOCK) < steps
            records = keep_jump(records, first == 0) * is_step
            jump = term(records, "jump")[0]
            ledger = state.ledger.enter(Charge.INITIAL_VALUE, jump * at_start)
            # Where the data jump in time, the gap before the jump is at most the largest so far.
            jump += state.totals[TOTALS.index("space_peak")] * (first == 0)
            ledger = ledger.enter(Charge.TIME_BREAKPOINT, jump * ~at_start)
            return _Carry(
                join(lanes)[:, steps],
                accumulate(state.totals, records)[:, -1],
                state.initial + at_start * term(records, "eta_before")[0],
                ledger.enter_steps(Charge.STEP, records)[0],
            ), None

        @jax.checkpoint
        def some_blocks(state: _Carry, firsts: Array) -> tuple[_Carry, None]:
            return lax.scan(one_block, state, firsts)

        return lax.scan(some_blocks, state, firsts)

    first_state = _Carry(u, jnp.zeros(len(TOTALS)), norm(grid, tail)[0], Ledger())
    (u, totals, initial, ledger), _ = lax.scan(run_piece, first_state, pieces)
    names = list(ESTIMATORS) if options.paper else []
    if equation.exact is not None:
        names.append("error")
    if equation.layers is not None:
        names += ABSORBED
    estimates = {name: totals[TOTALS.index(name)] for name in names}
    if options.bound:
        estimates["bound"] = ledger.bound
    if options.paper:
        estimates["total"] = paper_total(totals, initial)
    end = pieces.origin[-1] + pieces.stop[-1] * pieces.k[-1]
    return u * jnp.exp(-1j * shift * end), estimates
