"""The lowest eigenstates with several axes, on a Fourier grid, with bounds from their residuals.

Orthonormal states whose residuals have the norm `r` together put as many levels within `r` of their
energies. That no other level lies among them follows from a count. Let `Λ` be the least kinetic
energy beyond the grid. Then at most as many levels lie below `E` as the grid has for the potential
`E + d Λ / (Λ + d)`, where `d = g - E`. That count trusts an iteration from a random start.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxschro.coordinates import Domain, mesh_of, named
from jaxschro.formulas.features.survey import survey
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import with_rounding
from jaxschro.notices import Code, Notice
from jaxschro.results.status import failure, require_finite
from jaxschro.space.fourier.grid import (
    MISFIT_MARGIN,
    FourierGrid,
    Rings,
    fourier_grid,
    most_crowded,
    outer,
    regridded,
)
from jaxschro.space.fourier.line import size_for, squares
from jaxschro.space.fourier.series import ROUNDING_OF_A_MODE, Series
from jaxschro.spectrum.eigenstates import FIRST_LOBE, Eigenstates
from jaxschro.spectrum.on_grid import GridHamiltonian, GridPairs, norms_of

# Residuals as a part of the mean gap: the aim; one that will do if they fall slowly; one beyond
# which they need an explanation; and one at which a grid may count the levels.
_AIM, _ENOUGH, _USEFUL, _ROUGHLY = 1e-8, 1e-6, 1e-4, 1e-2
_SPARE = 4  # states beyond those that are wanted, since the last ones converge slowly
_POINTS_FOR_A_STATE = 8  # at least, since the iteration needs room
_GROWTH = 1.35  # of an axis that needs more points
_MOST_VALUES = 1e7  # points times states, which bounds the memory
_CHEAP, _FAST = 2**16, 8  # points; beyond them, a larger grid must divide the residual by so much
_RESOLVED = 3.0  # times the states' kinetic energy, which the grid's highest must reach
_OF_ALIASING, _OF_A_GAP = 0.1, 1e-3  # to which the iteration goes: on a grid, and for the count
_NARROWEST_GAP = 0.8  # of the mean gap, in which levels are counted
_BAND = 5e-3  # of the kinetic energy: no grid that fits could count in a narrower gap
_COUNTED_AT = 0.25  # of the way across it. The count lowers the next level, so that needs room.
_ROUGH = "a Fourier grid converges slowly at a jump, a kink or a wall. Soften or widen the problem"


@dataclass(frozen=True, eq=False)
class _BoxWell:
    """Its energies are in units of the least α on the unit box, so that no square overflows."""

    g: Formula
    factors: np.ndarray
    ends: np.ndarray
    rings: Rings

    def on(self, shape: np.ndarray) -> GridHamiltonian:
        grid = fourier_grid(tuple(shape.tolist()), self.rings)
        samples = self.g.sample({}, x := grid.places(self.ends))
        require_finite("potential", samples, x)
        return GridHamiltonian(grid, self.factors, grid.flat(samples))

    def moved(self, states: np.ndarray, old: FourierGrid, new: FourierGrid) -> np.ndarray:
        return new.values(regridded(old.amplitudes(states), old.shape, new.shape, self.rings)).real


class _Found(NamedTuple):
    grid: FourierGrid
    pairs: GridPairs  # of the levels below a gap, with their whole residuals
    gap: float
    mean_gap: float
    coarse: np.ndarray  # the shape of a grid that holds them roughly

    @property
    def limit(self) -> float:
        """The energy below which the levels are counted."""
        return self.pairs.energies[-1] + _COUNTED_AT * self.gap


@lru_cache(maxsize=16)
def levels_on_box(
    g: Formula, alphas: tuple[float, ...], domain: Domain, rings: Rings, count: int
) -> Eigenstates:
    """At least the `count` lowest levels, in the units of `g`."""
    seen, ends = survey(g, {}, domain, 1.0, every_period=True), np.array(domain)
    lengths, random = np.ptp(ends, axis=1), np.random.default_rng(0)
    unit = np.min(alphas / lengths**2)
    well = _BoxWell(Formula(g.tree({}) * (1 / unit)), alphas / lengths**2 / unit, ends, rings)
    fewest = (_POINTS_FOR_A_STATE * (count + _SPARE)) ** (1 / len(rings))
    shape = size_for(np.maximum(fewest, 0 * lengths if seen.unseen else lengths / seen.narrowest))
    if shape.prod(dtype=float) * (count + _SPARE) > _MOST_VALUES:
        raise failure("the potential has a feature that is too narrow to find its eigenstates")
    found = _refined(well, shape, count, random)
    cause = seen.unseen and f"the potential cannot be seen whole: {seen.unseen}"
    if not (cause or _has_no_more(well, found, random)):
        cause = "no grid that fits in memory shows that no level lies between them"
    notices = [Notice(Code.UNSEEN, f"the bounds are not assured, since {cause}.")] if cause else []
    levels = _with_bounds(well, found)
    return replace(
        levels,
        energies=unit * levels.energies,
        bounds=unit * levels.bounds,
        gaps=unit * levels.gaps,
        notices=notices,
        obstacle=None if found.pairs.residuals.max() <= _USEFUL * found.mean_gap else _ROUGH,
    )


def _refined(well: _BoxWell, shape: np.ndarray, count: int, random: np.random.Generator) -> _Found:
    """The axes that the states crowd get more points, and states are added until a gap follows."""
    hamiltonian, wanted, before, coarse = well.on(shape), count + 1, np.inf, shape
    states = random.standard_normal((wanted + _SPARE, shape.prod()))
    while True:
        grid = hamiltonian.grid
        pairs, aliased, crowding = _converged(well, hamiltonian, states, wanted)
        (energies, states, residuals), mean_gap = pairs, _mean_gap(hamiltonian, pairs)
        below = count + int(np.diff(energies[count - 1 : wanted]).argmax())
        gap = energies[below] - energies[below - 1]
        is_short = hamiltonian.reach < _RESOLVED * (energies[below] - hamiltonian.g.min())
        error = np.inf if is_short.any() else aliased[:below].max() / mean_gap
        is_last = states.size * _GROWTH**shape.size > _MOST_VALUES
        is_narrow = gap <= _NARROWEST_GAP * _mean_gap(hamiltonian, pairs, count - 1)
        if is_narrow and error < _ROUGHLY and not is_last:
            wanted += _SPARE
            states = np.vstack([states, random.standard_normal((_SPARE, grid.size))])
            continue
        coarse = shape if before > _ROUGHLY else coarse
        is_slow = before < _FAST * error < np.inf and (error <= _ENOUGH or grid.size > _CHEAP)
        if error <= _AIM + _noise(hamiltonian) / mean_gap or is_slow or is_last:
            pairs = GridPairs(energies[:below], states[:below], (residuals + aliased)[:below])
            return _Found(grid, pairs, gap, mean_gap, coarse)
        grows = is_short if is_short.any() else most_crowded(crowding)
        before, shape = error, np.where(grows, size_for(_GROWTH * shape), shape)
        hamiltonian = well.on(shape)
        states = well.moved(states, grid, hamiltonian.grid)


def _converged(
    well: _BoxWell, hamiltonian: GridHamiltonian, states: np.ndarray, wanted: int
) -> tuple[GridPairs, np.ndarray, np.ndarray]:
    """The pairs, what the grid aliases of each, and how they crowd each axis."""
    grid, pairs, tolerance = hamiltonian.grid, hamiltonian.ritz(states), np.inf
    beside = [grid.flat(well.g.sample({}, grid.places(well.ends, n))) for n in range(1, grid.grids)]
    # The highest mode of an axis has another norm on the grid than it has between the points.
    is_lower = [
        np.abs(np.asarray(line.wavenumbers)) < np.pi * (line.size - 0.5) for line in grid.lines
    ]
    while True:
        kept = hamiltonian.ritz(
            hamiltonian.filtered(np.asarray(outer(np.multiply, is_lower)), pairs.states)
        )
        spectra, pushed = map(grid.spectrum_of, (kept.states, hamiltonian.g * kept.states))
        misfits = (
            g * grid.shifted(spectra, n) - grid.shifted(pushed, n) for n, g in enumerate(beside, 1)
        )
        aliased = MISFIT_MARGIN * np.max(list(map(norms_of, misfits)), axis=0)
        mean_gap = _mean_gap(hamiltonian, pairs)
        needed = _OF_ALIASING * max(aliased[:wanted].max(), _AIM * mean_gap) + _noise(hamiltonian)
        if tolerance <= 2 * needed:
            break
        tolerance = min(needed, _OF_ALIASING * mean_gap)
        pairs = hamiltonian.lowest(pairs.states, wanted, tolerance)
    crowding = grid.crowding(squares(grid.to_amplitudes(pushed[:wanted])).sum(axis=0))
    rounding = np.broadcast_to(with_rounding(well.g, named(grid.places(well.ends)))[1], grid.shape)
    residuals = kept.residuals + norms_of(grid.flat(rounding) * kept.states)
    return kept._replace(residuals=residuals), aliased, np.asarray(crowding)


def _has_no_more(well: _BoxWell, found: _Found, random: np.random.Generator) -> bool:
    """Whether no other level lies below the limit. A finer grid counts more sharply."""
    (energies, states, _), shape = found.pairs, found.coarse
    limit, tolerance, count = found.limit, _OF_A_GAP * found.gap, energies.size
    while shape.prod() * (count + _SPARE) <= _MOST_VALUES:
        hamiltonian = well.on(shape)
        excess, reach = hamiltonian.g - limit, hamiltonian.reach.min()
        if reach > -2 * excess.min():
            lowered = replace(hamiltonian, g=limit + excess * reach / (reach + excess))
            fresh = random.standard_normal((_SPARE, shape.prod()))
            start = np.vstack([well.moved(states, found.grid, lowered.grid), fresh])
            lowest, _, residuals = lowered.lowest(start, count + 1, tolerance)
            if residuals[count] <= tolerance < lowest[count] - limit:
                return True
        shape = np.where(hamiltonian.reach < _GROWTH**2 * reach, size_for(_GROWTH * shape), shape)
    return False


def _with_bounds(well: _BoxWell, found: _Found) -> Eigenstates:
    grid, (energies, states, residuals) = found.grid, found.pairs
    gram = states @ states.T / grid.size
    skew = np.linalg.norm(gram - np.eye(len(gram))) + ROUNDING_OF_A_MODE * sum(grid.shape)
    residuals = residuals + skew * abs(energies).max()
    bound = np.linalg.norm(residuals) / max(1 - skew, 1e-300)
    steps = np.diff(energies, prepend=-np.inf, append=found.limit + bound)
    gaps = (np.minimum(steps[:-1], steps[1:]) - 2 * bound).clip(0)
    waves = [
        Series(part.reshape(grid.shape), well.ends, well.rings, is_complex=False)
        for part in grid.amplitudes(states)
    ]
    state_bounds = np.fmin(np.sqrt(2) * residuals / gaps + skew, 2)
    return Eigenstates(
        energies=energies,
        bounds=np.full(energies.size, bound),
        state_bounds=state_bounds,
        gaps=gaps,
        waves=list(map(_upright, waves)),
        notices=[],
    )


def _upright(wave: Series) -> Series:
    """Positive in its first lobe, in the order of `x`, and then of the other axes."""
    values = wave(mesh_of(wave.places)).ravel()
    first = values[np.argmax(abs(values) > FIRST_LOBE * abs(values).max())]
    return replace(wave, amplitudes=wave.amplitudes * np.sign(first))


def _noise(hamiltonian: GridHamiltonian) -> float:
    """What rounding leaves of a residual, if the potential has a large offset."""
    return ROUNDING_OF_A_MODE * sum(hamiltonian.grid.shape) * abs(hamiltonian.g.min())


def _mean_gap(hamiltonian: GridHamiltonian, pairs: GridPairs, first: int = 0) -> float:
    """The mean spacing from the `first` level on. The levels of a narrow band count as one."""
    energies, states = pairs.energies[first:], pairs.states[first:]
    kinetic = energies - states**2 @ hamiltonian.g / hamiltonian.g.size
    return float(max(np.diff(energies).mean(), _BAND * kinetic.mean()))
