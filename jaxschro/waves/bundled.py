"""The integrals of `Waves` that are splines or sums of splines, taken bundle by bundle."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, in_tiles
from jaxschro.waves import integrals
from jaxschro.waves.bundle import Bundle
from jaxschro.waves.interface import Box, MomentumMasses, Populations, Waves, Weight
from jaxschro.waves.momenta import masses_between

_MOST_JOINED = 4_000_000  # coefficients in one bundle, which bounds the memory


class BundledWaves(Waves):
    @abstractmethod
    def bundles(self) -> Iterator[tuple[int, Bundle]]:
        """Each holds all rows at so many successive times, with the time varying fastest."""

    @property
    @abstractmethod
    def wave_size(self) -> int:
        """The most coefficients that one wave has."""

    def expectations(self, weight: Weight, bounds: np.ndarray) -> Sequence[np.ndarray]:
        return self._integrated(partial(integrals.expectation, weight), bounds)

    def overlaps(self, state: Weight, bounds: np.ndarray) -> Sequence[np.ndarray]:
        return self._integrated(partial(integrals.overlap, state), bounds)

    def potential_energies(self, potential: Weight) -> np.ndarray:
        return self._integrated(lambda waves, _: [integrals.potential_energy(potential, waves)])[0]

    def moments(self) -> np.ndarray:
        return np.array(self._integrated(lambda waves, _: integrals.moments(waves)))

    def masses(self, box: Box, bounds: np.ndarray) -> np.ndarray:
        (ends,) = box
        return self._integrated(lambda *given: [integrals.mass_between(ends, *given)], bounds)[0]

    def momentum_masses(
        self, ends: np.ndarray, bounds: np.ndarray, circumference: float | None
    ) -> MomentumMasses:
        ((_, bundle),) = self.part(times=[-1]).bundles()
        parts = [
            masses_between(splines, ends[0][..., rows], bounds[rows], circumference)
            for rows, splines in bundle.as_splines(np.arange(bounds.size))
        ]
        return MomentumMasses(*(np.concatenate(field, -1) for field in zip(*parts, strict=True)))

    def populations(self, problem: Problem, rows: Rows, bounds: np.ndarray) -> Populations:
        raise TypeError("these waves live on a single surface")

    def _integrated(
        self,
        integrate: Callable[[Bundle, np.ndarray], Sequence[np.ndarray]],
        bounds: np.ndarray | float = np.nan,
    ) -> list[np.ndarray]:
        """`integrate` gets a bound for each wave, and returns arrays with an entry for each."""
        count, times = self.times.shape
        bounds, tiles = np.broadcast_to(bounds, count), []
        for rows in in_tiles(np.arange(count), _MOST_JOINED // (times * self.wave_size)):
            tile = self if rows.size == count else self.part(rows)
            stretches = []
            for length, bundle in tile.bundles():
                results = integrate(bundle, np.repeat(bounds[rows], length))
                stretches.append([result.reshape(-1, length) for result in results])
            tiles.append(stretches)
        return [
            np.block([[stretch[result] for stretch in tile] for tile in tiles])
            for result in range(len(tiles[0][0]))
        ]
