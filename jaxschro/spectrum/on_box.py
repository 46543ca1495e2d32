"""The lowest eigenstates with several axes, on a Fourier grid, with bounds from their residuals.

Orthonormal states whose residuals have the norm `r` together put as many levels within `r` of their
energies. That no other level lies among them follows from a count. Let `Λ` be the least kinetic
energy beyond the grid. Then at most as many levels lie below `E` as the grid has for the potential
`E + d Λ / (Λ + d)`, where `d = g - E`. That count trusts an iteration from a random start.
"""

import warnings
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxschro.backend.structs import lazy
from jaxschro.formulas.coordinates import Domain, mesh_of, named
from jaxschro.formulas.features.survey import survey
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import with_rounding
from jaxschro.notices import Code, Notice
from jaxschro.results.status import failure, require_finite
from jaxschro.space.fourier_grid import (
    MISFIT_MARGIN,
    FourierGrid,
    Rings,
    fourier_grid,
    most_crowded,
    outer,
    regridded,
)
from jaxschro.space.fourier_line import size_for, squares
from jaxschro.space.series import ROUNDING_OF_A_MODE, Series
from jaxschro.spectrum.eigenstates import FIRST_LOBE, Eigenstates

_AIM, _USEFUL = 1e-9, 1e-4  # residuals as a part of the mean gap; larger ones need an explanation
_SPARE = 4  # states beyond those that are wanted, since the last ones converge slowly
_GROWTH = 1.35  # of an axis that needs more points
_MOST_VALUES = 2e7  # points times states, which bounds the memory
_CHEAP, _FAST = 2**16, 8  # points; beyond them, a larger grid must divide the residual by so much
_RESOLVED = 3.0  # times the states' kinetic energy, which the grid's highest must reach
_ROUNDS, _ITERATIONS = 12, 20  # of LOBPCG, and in each
_OF_ALIASING, _OF_A_GAP = 0.1, 1e-3  # to which the iteration goes: on a grid, and for the count
_NARROWEST_GAP = 0.05  # of the mean gap, in which levels are counted
_ROUGH = "a Fourier grid converges slowly at a jump, a kink or a wall. Soften or widen the problem"


class _Pairs(NamedTuple):
    energies: np.ndarray
    states: np.ndarray  # (states, points): real values, whose mean square is 1
    residuals: np.ndarray  # on the grid


@dataclass(frozen=True, eq=False)
class _Hamiltonian:
    grid: FourierGrid
    factors: np.ndarray  # for each axis, α on the unit box
    g: np.ndarray  # at the points

    @lazy
    def kinetic(self) -> np.ndarray:
        """Of each mode."""
        lines = zip(self.factors, self.grid.lines, strict=True)
        return np.asarray(outer(np.add, [factor * line.wavenumbers**2 for factor, line in lines]))

    @property
    def reach(self) -> np.ndarray:
        """For each axis, the least kinetic energy beyond its modes."""
        return self.factors * (np.pi * np.array(self.grid.shape)) ** 2

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return self.filtered(self.kinetic, states) + self.g * states

    def filtered(self, factors: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Multiplies their amplitudes. Two real states pass as one complex wave."""
        paired = states[::2] + 0j
        paired[: len(states) // 2] += 1j * states[1::2]
        images = self.grid.values(factors * self.grid.amplitudes(paired))
        return np.stack([images.real, images.imag], axis=1).reshape(-1, self.g.size)[: len(states)]

    def ritz(self, states: np.ndarray) -> _Pairs:
        """The best pairs within their span."""
        states = np.linalg.qr(states.T)[0].T * np.sqrt(self.g.size)
        images = self(states)
        energies, mixtures = np.linalg.eigh(states @ images.T / self.g.size)
        states, images = mixtures.T @ states, mixtures.T @ images
        return _Pairs(energies, states, _norms(images - energies[:, None] * states))

    def lowest(self, states: np.ndarray, wanted: int, tolerance: float) -> _Pairs:
        """Improves them until the `wanted` ones have residuals within the tolerance."""
        from scipy.sparse.linalg import lobpcg

        pairs = self.ritz(states)
        for _ in range(_ROUNDS):
            if pairs.residuals[:wanted].max() <= tolerance:
                break
            # The kinetic term and the potential each precondition where they are the larger.
            shift = pairs.energies[wanted - 1] - self.g.min() + self.factors.min()
            damping = (1 + (self.g - self.g.min()) / shift) ** -0.5

            def inverse(
                block: np.ndarray, shift: float = shift, damping: np.ndarray = damping
            ) -> np.ndarray:
                return (damping * self.filtered(1 / (self.kinetic + shift), damping * block.T)).T

            with warnings.catch_warnings(action="ignore"):  # that a round has not converged
                _, block = lobpcg(
                    lambda block: self(block.T).T,
                    pairs.states.T,
                    M=inverse,
                    tol=tolerance / 2,
                    maxiter=_ITERATIONS,
                    largest=False,
                )
            pairs = self.ritz(block.T)
        return pairs


@lru_cache(maxsize=16)
def levels_on_box(
    g: Formula, alphas: tuple[float, ...], domain: Domain, rings: Rings, count: int
) -> Eigenstates:
    """At least `count` of them, in the units of `g`."""
    found, ends = survey(g, {}, domain, 1.0, every_period=True), np.array(domain)
    lengths, random = np.ptp(ends, axis=1), np.random.default_rng(0)
    # Energies are counted in this unit, since the iteration's thresholds are absolute.
    unit = np.min(alphas / lengths**2)
    g, factors = Formula(g.tree({}) * (1 / unit)), alphas / lengths**2 / unit
    fewest = np.maximum(
        (8 * (count + _SPARE)) ** (1 / len(rings)), 0 if found.unseen else lengths / found.narrowest
    )
    shape = size_for(fewest)
    if shape.prod(dtype=float) * (count + _SPARE) > _MOST_VALUES:
        raise failure("the potential has a feature that is too narrow to find its eigenstates")
    grid, wanted, before = fourier_grid(tuple(shape.tolist()), rings), count + 1, np.inf
    states = random.standard_normal((wanted + _SPARE, grid.size))
    while True:
        samples = g.sample({}, x := grid.places(ends))
        require_finite("potential", samples, x)
        hamiltonian = _Hamiltonian(grid, factors, grid.flat(samples))
        pairs, aliased, crowding = _converged(hamiltonian, g, ends, states, wanted)
        below = count + int(np.diff(pairs.energies[count - 1 : wanted]).argmax())
        mean_gap, gap = _mean_gap(pairs, wanted), np.diff(pairs.energies)[below - 1]
        residuals, states = (pairs.residuals + aliased)[:below], pairs.states
        if gap < _NARROWEST_GAP * mean_gap and states.size < _MOST_VALUES:
            wanted, states = (
                wanted + _SPARE,
                np.vstack([states, random.standard_normal((_SPARE, grid.size))]),
            )
            continue
        is_short = hamiltonian.reach < _RESOLVED * (pairs.energies[below] - hamiltonian.g.min())
        error, limit = aliased[:below].max(), pairs.energies[below] - gap / 2
        is_done = error <= _AIM * mean_gap or (grid.size > _CHEAP and error * _FAST > before)
        is_last = states.size * _GROWTH ** len(rings) > _MOST_VALUES
        is_counted, grows = False, is_short if is_short.any() else most_crowded(crowding)
        if (is_done or is_last) and not is_short.any():
            is_counted = _has_no_more(hamiltonian, pairs.states[:below], limit, gap, random)
            grows = hamiltonian.reach < _GROWTH**2 * hamiltonian.reach.min()
        if is_counted or is_last:
            break
        before, shape = error, np.where(grows, size_for(_GROWTH * shape), shape)
        coarse, grid = grid, fourier_grid(tuple(shape.tolist()), rings)
        states = grid.values(
            regridded(coarse.amplitudes(states), coarse.shape, grid.shape, rings)
        ).real
    cause = found.unseen and f"the potential cannot be seen whole: {found.unseen}"
    cause = cause or (
        None if is_counted else "the grid that fits in memory cannot count the levels"
    )
    levels = _with_bounds(grid, ends, rings, pairs, residuals, limit)
    return replace(
        levels,
        energies=unit * levels.energies,
        bounds=unit * levels.bounds,
        gaps=unit * levels.gaps,
        notices=[Notice(Code.UNSEEN, f"the bounds are not assured, since {cause}.")]
        if cause
        else [],
        obstacle=None if residuals.max() <= _USEFUL * mean_gap else _ROUGH,
    )


def _converged(
    hamiltonian: _Hamiltonian, g: Formula, ends: np.ndarray, states: np.ndarray, wanted: int
) -> tuple[_Pairs, np.ndarray, np.ndarray]:
    """The pairs, what the grid aliases of each, and how they crowd each axis."""
    grid, pairs = hamiltonian.grid, hamiltonian.ritz(states)
    beside = [grid.flat(g.sample({}, grid.places(ends, n))) for n in range(1, grid.grids)]
    rounding = grid.flat(np.broadcast_to(with_rounding(g, named(grid.places(ends)))[1], grid.shape))
    # The highest mode of an axis has another norm on the grid than it has between the points.
    is_kept = outer(
        np.multiply,
        [np.abs(np.asarray(line.wavenumbers)) < np.pi * (line.size - 0.5) for line in grid.lines],
    )
    tolerance = np.inf
    while True:
        kept = hamiltonian.ritz(hamiltonian.filtered(np.asarray(is_kept), pairs.states))
        spectra, pushed = (
            grid.spectrum_of(kept.states),
            grid.spectrum_of(hamiltonian.g * kept.states),
        )
        misfits = [
            _norms(part * grid.shifted(spectra, n) - grid.shifted(pushed, n))
            for n, part in enumerate(beside, 1)
        ]
        aliased = MISFIT_MARGIN * np.max(misfits, axis=0)
        needed = max(
            _OF_ALIASING * aliased[:wanted].max(), _OF_ALIASING * _AIM * _mean_gap(pairs, wanted)
        )
        if tolerance <= 2 * needed:
            break
        tolerance = min(needed, _OF_ALIASING * _mean_gap(pairs, wanted))
        pairs = hamiltonian.lowest(pairs.states, wanted, tolerance)
    crowding = grid.crowding(squares(grid.to_amplitudes(pushed[:wanted])).sum(axis=0))
    residuals = kept.residuals + _norms(rounding * kept.states)
    return kept._replace(residuals=residuals), aliased, np.asarray(crowding)


def _has_no_more(
    hamiltonian: _Hamiltonian,
    states: np.ndarray,
    limit: float,
    gap: float,
    random: np.random.Generator,
) -> bool:
    """Whether no other level than theirs lies below the `limit`."""
    excess, reach, count = hamiltonian.g - limit, hamiltonian.reach.min(), len(states)
    lowered = replace(hamiltonian, g=limit + excess * reach / (reach + excess))
    start = np.vstack([states, random.standard_normal((_SPARE, states.shape[1]))])
    energies, _, residuals = lowered.lowest(start, count + 1, _OF_A_GAP * gap)
    return bool(residuals[count] <= _OF_A_GAP * gap < energies[count] - limit)


def _with_bounds(
    grid: FourierGrid,
    ends: np.ndarray,
    rings: Rings,
    pairs: _Pairs,
    residuals: np.ndarray,
    limit: float,
) -> Eigenstates:
    """Of the levels below the `limit`, which have these `residuals`."""
    energies, states = pairs.energies[: residuals.size], pairs.states[: residuals.size]
    skew = np.linalg.norm(
        states @ states.T / grid.size - np.eye(len(states))
    ) + ROUNDING_OF_A_MODE * sum(grid.shape)
    residuals = residuals + skew * abs(energies).max()
    bound = np.linalg.norm(residuals) / max(1 - skew, 1e-300)
    steps = np.diff(energies, prepend=-np.inf, append=limit + bound)
    gaps = (np.minimum(steps[:-1], steps[1:]) - 2 * bound).clip(0)
    waves = [
        Series(part.reshape(grid.shape), ends, rings, is_complex=False)
        for part in grid.amplitudes(states)
    ]
    state_bounds = np.fmin(np.sqrt(2) * residuals / gaps + skew, 2)
    return Eigenstates(
        energies, bound + 0 * energies, state_bounds, gaps, list(map(_upright, waves)), []
    )


def _upright(wave: Series) -> Series:
    """Positive in its first lobe, in the order of `x`, and then of the other axes."""
    values = wave(mesh_of(wave.places)).ravel()
    first = values[np.argmax(abs(values) > FIRST_LOBE * abs(values).max())]
    return replace(wave, amplitudes=wave.amplitudes * np.sign(first))


def _mean_gap(pairs: _Pairs, wanted: int) -> float:
    return float(np.ptp(pairs.energies[: wanted + 1]) / wanted)


def _norms(values: np.ndarray) -> np.ndarray:
    return np.sqrt(squares(values).mean(axis=-1))
