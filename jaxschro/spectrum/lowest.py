"""The lowest eigenstates of the real potential at `t = 0`, with bounds from their residuals."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from jaxschro.analysis.advice import level_warnings
from jaxschro.banded.product import multiply
from jaxschro.errors import InputError
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import UNIT_ROUNDOFF
from jaxschro.formulas.tree import apply
from jaxschro.notices import Code, Notice
from jaxschro.problem import checks
from jaxschro.problem.checks import about
from jaxschro.problem.configuration import Configuration, configure
from jaxschro.problem.problem import Problem
from jaxschro.results.status import Ending
from jaxschro.scheme.estimates.samples import Sampled, Spline, cell_squares, make_sampler
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.space.bisection import Bisection, first_mesh
from jaxschro.space.marking import equidistribute
from jaxschro.space.poisson import point_values
from jaxschro.space.wave import Wave, solve_mass, transfer
from jaxschro.spectrum.counting import Census, count_levels
from jaxschro.spectrum.eigenpairs import lowest_pairs
from jaxschro.spectrum.eigenstates import MOST_STATES, Eigenstates

_AIM = 1e-10  # the residuals, as a part of the mean gap
_NOISE = 1e-12  # of the energies: about what rounding leaves of a residual
_USEFUL = 1e-4  # likewise; larger ones need an explanation
_MOST_ROUNDS, _MOST_STALLS = 24, 3  # of refinement; and of those in a row that do not help
_MOST_VALUES, _FEWEST_CELLS_ALLOWED = 400_000, 6000  # cells times states bound the memory
_NARROWEST_GAP = 1e-5  # of the mean gap, in which levels are still counted
_COUNTED_AT = 0.75  # of the way across that gap
_MOST_IN_BAND = 256  # levels that are computed in search of a gap
_RADIANS = 2.0  # in a cell, where a level that was missed may live
_CROWDED, _DEEPEST_FLOOR = 3, 20  # tame pieces in a cell, and halvings to part them


def eigenstates(
    problem: Problem, count: int, values: Mapping[str, float] | None = None
) -> Eigenstates:
    """The lowest levels and states of the real potential at `t = 0`, without absorbers.

    Args:
        problem: Its initial value and its final time are not used.
        count: How many, from 1 to 500.
        values: Numbers in place of the problem's `eps`, `alpha` or parameters.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, not {type(problem).__name__}.")
    with about("count"):
        count = checks.count(count, MOST_STATES)
    with about("values"):
        values = checks.table(values or {}, problem.definitions.given)
    try:
        with np.errstate(all="ignore"):
            configuration = configure(problem, {"tolerance": 1}, values)
            found = spectrum_of(problem, configuration, count)
            advice = level_warnings(problem, configuration, found)
    except Ending as ending:
        raise InputError(f"eigenstates: {ending}.") from None
    return replace(found, warnings=found.warnings + advice)


def spectrum_of(problem: Problem, configuration: Configuration, count: int) -> Eigenstates:
    """Rows with one potential share it. Its warnings are those that withdraw the assurance."""
    alpha, scale = map(float, problem.coefficients(configuration.values))
    tree = problem.data["potential"].tree(configuration.values | {"t": 0})
    g = Formula((apply("real", tree) if tree.is_complex else tree) * scale)
    # A few more than asked for, so that nearby requests share, and the last one has a neighbour.
    found = _spectrum(
        g, alpha, configuration.cuts, configuration.periodic, 4 * ((count + 1) // 4 + 1)
    )
    return replace(
        found,
        energies=found.energies[:count] / scale,
        bounds=found.bounds[:count] / scale,
        state_bounds=found.state_bounds[:count],
        gaps=found.gaps[:count] / scale,
        waves=found.waves[:count],
    )


class _Levels(NamedTuple):
    """The lowest eigenpairs on one mesh."""

    energies: np.ndarray
    residuals: np.ndarray  # a true level lies this near each
    distances: np.ndarray  # of each state from its reconstruction
    waves: list[Wave]
    shares: np.ndarray  # the cells' largest, in a squared residual
    scale: float  # their mean gap, or a part of the kinetic energy if they form a narrow band


@lru_cache(maxsize=16)
def _spectrum(
    g: Formula, alpha: float, cuts: tuple[float, ...], periodic: bool, count: int
) -> Eigenstates:
    """All but the last two of the `count` levels are checked to be the lowest."""
    problem = Problem(
        (cuts[0], cuts[-1]),
        1,
        alpha=alpha,
        potential=g,
        initial=0,
        breakpoints=cuts[1:-1],
        boundary="periodic" if periodic else None,
    )
    cells = 64 * 2 ** int(np.log2(count / 4)) + len(cuts) - 2
    setup = Setup(problem, configure(problem, {"tolerance": 1, "cells": cells}))
    survey, needed = setup.surveys["potential"], count - 2
    mesh = floor = _seeing_narrow_wells(first_mesh(setup.cuts, setup.cells), survey.x.cuts)
    while True:
        levels, mesh, obstacle = _refined(setup, mesh, floor, count)
        bounds = _in_clusters(levels.energies, levels.residuals)
        spacings = np.diff(levels.energies) - bounds[1:] - bounds[:-1]
        below = needed + int(np.argmax(spacings[needed - 1 :]))
        gap = max(spacings[below - 1], 0)
        has_gap = gap > _NARROWEST_GAP * levels.scale
        is_complete, may_double = False, obstacle is None and count < _MOST_IN_BAND
        if np.isfinite(bounds).all() and (has_gap or not may_double):
            census = count_levels(
                partial(g.sample, {}),
                alpha,
                np.union1d(survey.x.cuts, mesh.nodes),
                levels.energies[below - 1] + bounds[below - 1] + _COUNTED_AT * gap,
                expected=below,
                slack=(1 - _COUNTED_AT) * gap / 4 if has_gap else levels.scale,
                periodic=periodic,
            )
            if is_complete := has_gap and census.levels == below:
                break
            if (finer := _resolving(mesh, census, _most_cells(count))).cells > mesh.cells:
                mesh, floor = finer, floor.union(_resolving(floor, census, _most_cells(count)))
                continue
            may_double &= census.levels is None
        if not may_double:
            break
        count *= 2  # the levels may belong to a narrow band, with no gap to count in
        mesh = mesh.with_levels(mesh.levels + (mesh.cells < 8 * count))
    warnings = [
        Notice(Code.UNSEEN, f"the potential cannot be seen whole: {survey.unseen}.")
    ] * bool(survey.unseen)
    if not is_complete:
        cause = obstacle or "no gap was found above them in which levels could be counted"
        warnings.append(
            Notice(Code.UNSEEN, f"these levels are not known to be the lowest, since {cause}.")
        )
    # Above the energy of the count, the next level is known only to lie beyond it.
    spacings[below - 1] *= _COUNTED_AT
    spacings = np.maximum(spacings, 0)
    apart = np.minimum(np.append(np.inf, spacings), np.append(spacings, 0))
    with np.errstate(divide="ignore"):  # a level that is not apart has no state of its own
        state_bounds = np.fmin(np.sqrt(2) * bounds / apart + 2 * levels.distances, 2)
    return Eigenstates(
        levels.energies, bounds, state_bounds, apart, levels.waves, warnings, obstacle
    )


def _most_cells(count: int) -> int:
    return max(_FEWEST_CELLS_ALLOWED, _MOST_VALUES // count)


def _seeing_narrow_wells(mesh: Bisection, tame: np.ndarray) -> Bisection:
    """A narrow well that no state has seen yet may hold the lowest of them."""
    while mesh.cells <= _FEWEST_CELLS_ALLOWED / 4:
        crowded = np.diff(np.searchsorted(tame, mesh.nodes)) > _CROWDED
        if not (crowded := crowded & (mesh.levels < _DEEPEST_FLOOR)).any():
            break
        mesh = mesh.with_levels(mesh.levels + crowded)
    return mesh


def _resolving(mesh: Bisection, census: Census, most_cells: int) -> Bisection:
    """Fine enough for any state below the census's energy, and graded for its tails."""
    with np.errstate(divide="ignore"):
        own = _RADIANS / census.wavenumbers
    left, right = census.nodes[:-1], census.nodes[1:]
    from_left = np.minimum.accumulate(own - right) + left
    from_right = np.minimum.accumulate((own + left)[::-1])[::-1] - right
    widest = np.minimum(own, np.maximum(np.minimum(from_left, from_right), own.min()))
    while True:
        firsts = np.searchsorted(right, mesh.nodes[:-1], "right").clip(None, own.size - 1)
        coarse = np.diff(mesh.nodes) > np.minimum.reduceat(widest, firsts)
        finer = mesh.with_levels(mesh.levels + coarse)
        if finer.cells == mesh.cells or finer.cells > most_cells:
            return mesh
        mesh = finer


def _refined(
    setup: Setup, mesh: Bisection, floor: Bisection, count: int
) -> tuple[_Levels, Bisection, str | None]:
    """The best levels with their mesh, and what kept their residuals large, if anything did."""
    best, stalls, is_capped, waves = None, 0, False, list[Wave]()
    for _ in range(_MOST_ROUNDS):
        nodes = setup.knots(mesh.nodes)
        levels = _solved(Discretisation(setup, nodes, nodes.size - 1), count, waves)
        waves, residual = levels.waves, levels.residuals.max()
        record = np.inf if best is None else best[0].residuals.max()
        # While the wells are not resolved, finer meshes find lower levels with larger residuals.
        is_lower = best is None or levels.energies[-1] < best[0].energies[-1] - min(
            record, residual
        )
        stalls = 0 if is_lower or residual < 0.7 * record else stalls + 1
        if is_lower or residual <= record:
            best = levels, mesh
        goal = max(_AIM * levels.scale, _NOISE * abs(levels.energies).max())
        is_useful = residual <= _USEFUL * levels.scale
        is_band = np.ptp(levels.energies) < _NARROWEST_GAP * levels.scale and count < _MOST_IN_BAND
        # A small residual that no longer falls is rounding, and a band needs more levels first.
        if (
            not 4 * goal < residual < np.inf
            or stalls == _MOST_STALLS
            or (is_useful and (stalls or is_band))
        ):
            break
        while (finer := equidistribute(mesh, levels.shares, 5, goal, 0.1).union(floor)).cells > max(
            _most_cells(count), 2 * floor.cells
        ):
            goal, is_capped = 100 * goal, True
        mesh = finer
    assert best is not None
    levels, mesh = best
    if levels.residuals.max() <= _USEFUL * levels.scale:
        return levels, mesh, None
    if is_capped:
        return levels, mesh, f"the states need more than the limit of {_most_cells(count):,} cells"
    return levels, mesh, "refining does not lower their residuals, through rounding or rough data"


def _in_clusters(energies: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Levels whose intervals meet are matched to true ones as a block (Kahan)."""
    bounds = residuals
    while True:
        starts = np.append(True, np.diff(energies) > bounds[1:] + bounds[:-1])
        cluster = np.cumsum(starts) - 1
        joined = np.sqrt(np.bincount(cluster, residuals**2))[cluster]
        if not (joined > bounds * (1 + 1e-9)).any():
            return bounds
        bounds = np.maximum(joined, bounds)


def _solved(discretisation: Discretisation, count: int, earlier: list[Wave]) -> _Levels:
    space, grid, alpha, g = (
        discretisation.space,
        discretisation.space.grid,
        discretisation.equation.alpha,
        discretisation.g(0),
    )
    hamiltonian = np.asarray(discretisation.hamiltonian(0))
    guesses = (
        np.stack([transfer(it, discretisation.nodes, space).real for it in earlier], axis=1)
        if earlier
        else None
    )
    floor = float(g.min() - alpha / np.ptp(discretisation.nodes) ** 2)
    energies, vectors = lowest_pairs(space, hamiltonian, count, floor, guesses)
    v, lanes_of_g = vectors[:, None], g[:, :, None, None]
    joint = solve_mass(space, multiply(hamiltonian, v)) / alpha
    sampler = make_sampler(grid, space.basis, alpha, None, for_paper=False, for_bound=True)
    states = Sampled(grid, sampler, Spline(v, joint, 0 * v, None), alpha, lanes_of_g, None)
    w = point_values(states.bubbles, states.nodal_gaps)
    # (H - λ) RV, of which the first two terms cancel but for rounding
    residuals = states.energy - energies * states.v + (lanes_of_g - energies) * w
    squares = np.asarray(cell_squares(grid, residuals))[discretisation.meter.cells, 0]
    misfits = [discretisation.meter.in_space(0, 1, vector**2) for vector in vectors.T]
    charges = [
        sum(misfit.effect for misfit in misfits) + discretisation.meter.rounding(0, 1, vector**2, 1)
        for misfits, vector in zip(misfits, vectors.T, strict=True)
    ]
    distances = np.sqrt(np.asarray(cell_squares(grid, w)).sum(axis=(0, 1)))
    # The energies are rounded once more as they are scaled.
    sizes = np.sqrt(squares.sum(axis=0)) + charges + 2 * UNIT_ROUNDOFF * abs(energies)
    values = np.asarray(states.v).reshape(-1, count)
    first_lobes = values[
        np.argmax(abs(values) > 0.01 * abs(values).max(axis=0), axis=0), np.arange(count)
    ]
    waves = [discretisation.wave(it + 0j) for it in (vectors * np.sign(first_lobes)).T]
    shares = np.max(
        [squares.max(axis=1), *(it.shares for found in misfits for it in found)], axis=0
    )
    kinetic = alpha * vectors[:, 0] @ multiply(space.stiffness, vectors[:, 0])
    scale = float(max(np.ptp(energies) / count, kinetic / 10))
    return _Levels(
        energies, sizes / np.maximum(1 - distances, 1e-3), distances, waves, shares, scale
    )
