"""The lowest eigenstates of the real potential at one time, with bounds from their residuals."""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from jaxschro.backend.arrays import power_of_two_up_to
from jaxschro.backend.structs import lazy
from jaxschro.banded.product import multiply
from jaxschro.formulas.features.survey import Survey, survey
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import UNIT_ROUNDOFF, with_rounding
from jaxschro.formulas.tree import apply, without_zeros
from jaxschro.notices import Code, Notice
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.results.status import failure, require_finite
from jaxschro.space.meshes.bisection import Bisection, first_mesh
from jaxschro.space.meshes.breakpoints import Rough, knots_at, rough_places, with_cuts
from jaxschro.space.meshes.marking import equidistribute
from jaxschro.space.misfit import SAFETY
from jaxschro.space.space import Space, make_space
from jaxschro.space.wave import Wave, transfer_columns
from jaxschro.spectrum.counting import Census, count_levels
from jaxschro.spectrum.dense import skewness
from jaxschro.spectrum.eigenpairs import lowest_pairs
from jaxschro.spectrum.eigenstates import FIRST_LOBE, Eigenstates
from jaxschro.spectrum.hamiltonian import Hamiltonian
from jaxschro.spectrum.on_box import levels_on_box

_DEGREE, _FIRST_CELLS = 9, 128  # the low states of an ordinary well then need no second mesh
_CELLS_PER_STATE = 8  # of the first mesh, if that makes it finer
_AIM = 1e-10  # the residuals, as a part of the mean gap
_NOISE = 1e-12  # of the energies: about what rounding leaves of a residual
_USEFUL = 1e-4  # likewise; larger ones need an explanation
_MOST_ROUNDS, _MOST_STALLS = 24, 3  # of refinement; and of those in a row that do not help
_MOST_VALUES, _FEWEST_CELLS_ALLOWED = 400_000, 6000  # cells times states bound the memory
_NARROWEST_GAP = 1e-5  # of the mean gap, in which levels are still counted
_COUNTED_AT = 0.75  # of the way across that gap
_MOST_IN_BAND = 256  # levels that are computed in search of a gap
_RADIANS = 2.0  # in a cell, where a level that was missed may live
_FEW_STATES, _MOST_WELLS = 16, 2048  # small spectra take tens of kB, so those of a sweep are kept
_CROWDED, _DEEPEST_FLOOR = 3, 20  # tame pieces in a cell, and halvings to part them
_MOST_SKEW = 0.1  # of the states' Gram matrix; less is charged, and more is no longer rounding


def potential_at(problem: Problem, configuration: Configuration, t: float) -> Formula:
    """The real part of `g`. Rows that differ in a drive that is still off share it."""
    tree = without_zeros(problem.data["potential"].tree(configuration.values | {"t": t}))
    scale = float(problem.coefficients(configuration.values)[1])
    return Formula((apply("real", tree) if tree.is_complex else tree) * scale)


def spectrum_of(
    problem: Problem, configuration: Configuration, count: int, t: float = 0.0
) -> Eigenstates:
    """A row's `count` lowest eigenstates, with only the warnings that withdraw the assurance.

    Rows with one potential share the work.
    """
    alpha, scale = map(float, problem.coefficients(configuration.values))
    g = potential_at(problem, configuration, t)
    # A few more than asked for, so that nearby requests share, and the last one has a neighbour.
    computed = 4 * ((count + 1) // 4 + 1)
    kept = _kept_small if computed <= _FEW_STATES else _kept_large
    try:
        if configuration.box:
            alphas = tuple(configuration.alphas.tolist())
            found = levels_on_box(g, alphas, configuration.domain, configuration.rings, count)
        else:
            found = kept(g, alpha, configuration.cuts, configuration.periodic, computed)
    except np.linalg.LinAlgError as error:
        raise failure(f"the linear algebra library could not find the levels: {error}") from None
    return replace(
        found,
        energies=found.energies[:count] / scale,
        bounds=found.bounds[:count] / scale,
        state_bounds=found.state_bounds[:count],
        gaps=found.gaps[:count] / scale,
        waves=found.waves[:count],
    )


@dataclass(frozen=True, eq=False)
class _Well:
    """A potential on a line, with what the search has found in it."""

    g: Formula
    alpha: float
    declared: tuple[float, ...]  # the domain's ends and the breakpoints
    periodic: bool
    survey: Survey

    @lazy
    def rough(self) -> Rough:
        return rough_places([self.survey.x])

    @lazy
    def cuts(self) -> tuple[float, ...]:
        return with_cuts(self.declared, self.rough)

    def on(self, mesh: Bisection) -> Hamiltonian:
        if not np.diff(mesh.nodes).all():
            raise failure("the cells are too short for double precision")
        nodes = knots_at(mesh.nodes, _DEGREE, self.cuts, self.declared, self.rough)
        make = _space_on if mesh.cells < 2 * _FIRST_CELLS else _space_on.__wrapped__
        space = make(nodes.tobytes(), self.periodic)
        samples = self.g.sample({}, space.grid.x)
        require_finite("potential", samples, space.grid.x)
        return Hamiltonian(nodes, space, self.alpha, samples)


@lru_cache(maxsize=16)
def _space_on(nodes: bytes, periodic: bool) -> Space:
    """The wells of a sweep mostly share their first mesh. Finer ones are too large to keep."""
    return make_space(np.frombuffer(nodes), _DEGREE, periodic=periodic)


class _Levels(NamedTuple):
    """The lowest eigenpairs on one mesh."""

    energies: np.ndarray
    residuals: np.ndarray  # a true level lies this near each
    distances: np.ndarray  # of each state from its reconstruction, and from having norm 1
    waves: list[Wave]
    shares: np.ndarray  # the cells' largest, in a squared residual
    scale: float  # their mean gap, or a part of the kinetic energy if they form a narrow band


def _spectrum(
    g: Formula, alpha: float, cuts: tuple[float, ...], periodic: bool, count: int
) -> Eigenstates:
    """All but the last two of the `count` levels are checked to be the lowest."""
    found = survey(g, {}, (cuts[0], cuts[-1]), 1.0)
    well, needed = _Well(g, alpha, cuts, periodic, found), count - 2
    cells = max(_FIRST_CELLS, _CELLS_PER_STATE * power_of_two_up_to(count)) + len(well.cuts) - 2
    mesh = floor = _seeing_narrow_wells(first_mesh(well.cuts, cells), found.x.cuts)
    while True:
        levels, mesh, obstacle = _refined(well, mesh, floor, count)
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
                np.union1d(found.x.cuts, mesh.nodes),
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
    doubts = []
    if found.unseen:
        doubts.append(f"the potential cannot be seen whole: {found.unseen}.")
    if not is_complete:
        cause = obstacle or "no gap was found above them in which levels could be counted"
        doubts.append(f"these levels are not known to be the lowest, since {cause}.")
    # Above the energy of the count, the next level is known only to lie beyond it.
    spacings[below - 1] *= _COUNTED_AT
    spacings = np.maximum(spacings, 0)
    apart = np.minimum(np.append(np.inf, spacings), np.append(spacings, 0))
    with np.errstate(divide="ignore"):  # a level that is not apart has no state of its own
        state_bounds = np.fmin(np.sqrt(2) * bounds / apart + 2 * levels.distances, 2)
    return Eigenstates(
        energies=levels.energies,
        bounds=bounds,
        state_bounds=state_bounds,
        gaps=apart,
        waves=levels.waves[:needed],  # The further levels of a band would only fill the cache.
        notices=[Notice(Code.UNSEEN, doubt) for doubt in doubts],
        obstacle=obstacle,
    )


_kept_small, _kept_large = (lru_cache(maxsize=size)(_spectrum) for size in (_MOST_WELLS, 16))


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
        widths = _RADIANS / census.wavenumbers
    left, right = census.nodes[:-1], census.nodes[1:]
    from_left = np.minimum.accumulate(widths - right) + left
    from_right = np.minimum.accumulate((widths + left)[::-1])[::-1] - right
    widest = np.minimum(widths, np.maximum(np.minimum(from_left, from_right), widths.min()))
    while True:
        firsts = np.searchsorted(right, mesh.nodes[:-1], "right").clip(None, widths.size - 1)
        coarse = np.diff(mesh.nodes) > np.minimum.reduceat(widest, firsts)
        finer = mesh.with_levels(mesh.levels + coarse)
        if finer.cells == mesh.cells or finer.cells > most_cells:
            return mesh
        mesh = finer


def _refined(
    well: _Well, mesh: Bisection, floor: Bisection, count: int
) -> tuple[_Levels, Bisection, str | None]:
    """The best levels with their mesh, and what kept their residuals large, if anything did."""
    best, stalls, is_capped, waves = None, 0, False, list[Wave]()
    for _ in range(_MOST_ROUNDS):
        levels = _solved(well, mesh, count, waves)
        waves, residual = levels.waves, levels.residuals.max()
        record = np.inf if best is None else best[0].residuals.max()
        # While the wells are not resolved, finer meshes find lower levels with larger residuals.
        margin = min(record, residual)
        is_lower = best is None or levels.energies[-1] < best[0].energies[-1] - margin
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
        while True:
            finer = equidistribute(mesh, levels.shares, _DEGREE, goal, 0.1).union(floor)
            if finer.cells <= max(_most_cells(count), 2 * floor.cells):
                break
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


def _solved(well: _Well, mesh: Bisection, count: int, earlier: list[Wave]) -> _Levels:
    operator = well.on(mesh)
    nodes, space = operator.nodes, operator.space
    guesses = None
    if earlier:
        vectors = np.stack([wave.coefficients.real for wave in earlier], axis=1)
        guesses = transfer_columns(earlier[0].nodes, vectors, nodes, space)
    energies, vectors = lowest_pairs(space, operator.band, count, operator.floor, guesses)
    values, gaps, projected = operator.reconstruct(vectors)
    # This is (H - λ)(U + w). Its first two terms cancel but for rounding.
    squares = operator.cell_squares(
        projected - energies * values + (operator.g[..., None] - energies) * gaps
    )
    misfits = np.zeros_like(squares)
    if well.survey.degree > 2:  # the quadrature is exact up to there
        misfits = SAFETY * operator.misfits(partial(well.g.sample, {}), well.survey.x.cuts, vectors)
    sizes = np.sqrt(squares.sum(axis=0)) + np.linalg.norm(misfits, axis=0)
    # The energies are rounded once more as they are scaled.
    sizes += _rounding(well.g, operator, vectors) + 2 * UNIT_ROUNDOFF * abs(energies)
    skew = skewness(space, vectors)
    if not (skew < _MOST_SKEW and (np.diff(energies) >= 0).all()):
        raise np.linalg.LinAlgError("its eigenvectors are not orthonormal, or not in order")
    distances = np.sqrt(operator.cell_squares(gaps).sum(axis=0)) + skew
    values = values.reshape(-1, count)
    firsts = np.argmax(abs(values) > FIRST_LOBE * abs(values).max(axis=0), axis=0)
    signed = vectors * np.sign(values[firsts, np.arange(count)])
    kinetic = well.alpha * vectors[:, 0] @ multiply(space.stiffness, vectors[:, 0])
    return _Levels(
        energies=energies,
        residuals=sizes / np.maximum(1 - distances, 1e-3),
        distances=distances,
        waves=[Wave(nodes, vector + 0j, well.periodic) for vector in signed.T],
        shares=np.maximum(squares, misfits**2).max(axis=1),
        scale=float(max(np.ptp(energies) / count, kinetic / 10)),
    )


def _rounding(g: Formula, operator: Hamiltonian, vectors: np.ndarray) -> np.ndarray:
    """What the rounding of `g` adds to each state's residual."""
    nodes = np.unique(operator.nodes)
    values, errors = with_rounding(g, {"x": (nodes[1:] + nodes[:-1]) / 2})
    errors = np.broadcast_to(errors + 2 * UNIT_ROUNDOFF * abs(values), nodes.size - 1)
    densities = operator.local_sizes(vectors).max(axis=1) ** 2
    return np.minimum(np.sqrt((errors**2 * np.diff(nodes)) @ densities), errors.max())
