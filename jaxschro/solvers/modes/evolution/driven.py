"""Rows whose potential depends on time. They march together, and their panels follow the bound."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxschro.backend.arrays import real_times
from jaxschro.backend.kernels import call
from jaxschro.inputs.absorber import Layer
from jaxschro.inputs.leak import Signal, leak_of
from jaxschro.inputs.row_data import RowData
from jaxschro.shapes import Array
from jaxschro.solvers.modes.basis import ModalBasis
from jaxschro.solvers.modes.evolution.collocation import (
    MOST_ITERATIONS,
    Operators,
    Panels,
    Stretch,
    collocate,
    tables_for,
)
from jaxschro.solvers.modes.evolution.evolved import (
    HISTORY,
    Evolved,
    deviations,
    losses,
    nothing_yet,
)
from jaxschro.solvers.modes.evolution.saved import Saved
from jaxschro.solvers.modes.families.family import Family, Unsuited
from jaxschro.space.grid import gauss_rule, legendre_values
from jaxschro.space.meshes.breakpoints import rough_places, with_cuts
from jaxschro.space.misfit import SAFETY, MisfitProbes

TIME_SHARE = 0.4  # of the tolerance
_PANELS = 8  # of one length, in one call
_ENTRIES = 60_000  # amplitudes in one call; with more, panels after a refused one waste too much
_ANY_PANEL = 1e-4  # of what is left may go to one panel however short, as at a singular drive
_AIM, _MOST_GROWTH, _MOST_SHRINKING = 0.6, 1.6, 0.25  # of a panel's allowance; of its length
_CONVERGED = 0.5  # of a panel's allowance
_SLOW_ITERATIONS = MOST_ITERATIONS - 4  # after which the panels do not grow
_SHORTEST = 1e-12  # of the run
_FEWEST_STAGES, _MOST_STAGES = 8, 12


def stages_of(family: Family) -> int:
    """A loose tolerance gains little from many, since the iteration then limits the panels."""
    tolerance = family.tolerances.min()
    return int(np.clip(round(4 - 1.4 * np.log10(tolerance)), _FEWEST_STAGES, _MOST_STAGES))


class _Drive(NamedTuple):
    """The rows' coefficients on some panels of one length."""

    edges: np.ndarray
    strays: np.ndarray  # (terms, panels, stages, rows): from their means
    energy: np.ndarray  # (panels, stages, rows): of the exact phase
    misfits: np.ndarray  # (terms + 1, panels, rows): in L², and last that of the phase


def evolve_driven(
    basis: ModalBasis,
    rows: np.ndarray,
    starts: np.ndarray,
    backend: str,
    passing: Callable[[float, float], None],
) -> Evolved:
    """`starts` is `(modes, rows)`. It ends early once every row has overspent its tolerance.

    `passing` hears the part of the run that is done and the iterations since its last call.
    """
    family, march = basis.family, _March(basis, rows, starts, backend)
    declared = [t for row in family.rows.take(rows).settings for t in row.time_cuts[1:]]
    end = float(march.ends.max())
    cuts = with_cuts((0.0, end), [np.unique(declared), *rough_places([family.searches.drive.t])])
    for stop in np.union1d(cuts[1:], march.ends).tolist():
        while march.t < stop and march.is_live.any():
            iterations = march.advance(stop)
            passing(march.t / end, iterations)
    return march.finished()


class _March:
    """The state of the rows. Their wave is `exp(-i phase) Φ c`."""

    def __init__(
        self, basis: ModalBasis, rows: np.ndarray, starts: np.ndarray, backend: str
    ) -> None:
        self.basis, self.rows, self.backend = basis, rows, backend
        self.ends, self.tolerances = basis.family.ends[rows], basis.family.tolerances[rows]
        self.stages = stages_of(basis.family)
        self.t, self.c, self.phase = 0.0, starts, np.zeros(rows.size)
        self.length = self.ends.max() / (4 * _PANELS)  # of the next panels
        self.at_once = int(np.clip(_ENTRIES / (starts.size * self.stages), 2, _PANELS))
        self.result, self.saved = nothing_yet(basis, rows.size), Saved(basis, rows, starts)
        self.result.panels[:] = 0
        self.charges: list[tuple[np.ndarray, np.ndarray]] = []  # the panels' ends, and their cost
        self.signals: list[Signal] = []  # at the layers' edges, with axes of surfaces and rows

    @property
    def is_live(self) -> np.ndarray:
        """Whether each row has time left, and can still keep to its tolerance."""
        result = self.result
        spent = result.outside + result.residual + result.defect
        return (self.t < self.ends) & (spent <= self.tolerances)

    def advance(self, stop: float) -> float:
        """Tries some panels, books those that keep to their allowance, and counts iterations."""
        if self.length < _SHORTEST * self.ends.max():
            raise Unsuited(f"the panels fell to rounding level at t = {self.t:.6g}")
        left = max(1, int(np.ceil((stop - self.t) / self.length - 1e-9)))
        count, length = min(left, self.at_once), (stop - self.t) / left
        edges = self.t + length * np.arange(count + 1)
        edges[-1] = stop if count == left else edges[-1]
        drive = self._drive(edges)
        allowance, centre = self._allowance(length), self._mean_energy()
        panels = self._collocated(drive, length, centre, allowance)

        norms = np.broadcast_to(np.linalg.norm(self.c, axis=0), (1, *panels.defect.shape))
        missed = (drive.misfits * np.concatenate([panels.applied, norms])).sum(axis=0)
        in_time = self.basis.norm * np.array(
            [length * panels.defect, SAFETY * length**0.5 * missed]
        )
        used = np.nan_to_num(in_time.sum(axis=0) / allowance, nan=np.inf).max(axis=1)
        taken = int(np.argmax(np.append(used, np.inf) > 1))
        worst = used[taken] if taken < count else used[count // 2 :].max()
        factor = (_AIM / (worst + 1e-30)) ** (1 / self.stages)
        is_slow = panels.iterations.max() > _SLOW_ITERATIONS
        if taken < count or count == self.at_once:  # the end of a piece says nothing of longer ones
            self.length = length * np.clip(factor, _MOST_SHRINKING, 1 if is_slow else _MOST_GROWTH)
        if taken:
            kept = _Drive(
                edges=edges[: taken + 1],
                strays=drive.strays[:, :taken],
                energy=drive.energy[:taken] + centre,
                misfits=drive.misfits[:, :taken],
            )
            self._charge(kept, length, _first_of(panels, taken), in_time[:, :taken])
            self._move(kept, length, panels.series[:, :, :taken])
        return float(panels.iterations.sum())

    def finished(self) -> Evolved:
        result = self.result
        result.amplitudes = self.saved.amplitudes.reshape(result.amplitudes.shape)
        is_whole = np.isfinite(result.amplitudes).all(axis=(0, 2))
        result.outside[~is_whole] = np.fmax(result.outside, 2 * self.tolerances)[~is_whole]
        if not is_whole.any():
            return result
        ends, costs = map(np.concatenate, zip(*self.charges, strict=True))
        totals, times = np.cumsum(costs, axis=0), np.outer(np.arange(1, HISTORY + 1), self.ends)
        # A panel's charge counts from its start, so that the growth is no underestimate.
        panel = np.searchsorted(ends, times / HISTORY).clip(None, ends.size - 1)
        result.growth = (np.take_along_axis(totals, panel, axis=0) / (totals[-1] + 1e-300)).T
        if self.signals:
            times = np.concatenate([signal.times for signal in self.signals])
            values = np.concatenate([signal.values for signal in self.signals], axis=1)
            for place in np.flatnonzero(is_whole).tolist():
                result.leak[place] = self._leak(place, times, values[..., place])
        return result

    def _leak(self, place: int, times: np.ndarray, values: np.ndarray) -> float:
        """The norm that comes back in one row. Its `values` are `(sides, times, surfaces)`."""
        family, row = self.basis.family, self.rows[place]
        layers = list(map(Layer, family.first.absorber, family.strengths[:, row].tolist()))
        is_within, leaks = times <= self.ends[place], []
        for surface, starts in enumerate(family.initial.surfaces):
            data = RowData.of(starts.problem, family.rows[row])
            signal = Signal(times[is_within], values[:, is_within, surface])
            leaks.append(leak_of(data, layers, signal, self.basis.shift))
        return float(np.linalg.norm(leaks))

    def _drive(self, edges: np.ndarray) -> _Drive:
        """A row whose coefficients are not finite ends here. One that has ended gets zeros."""
        stages = tuple(gauss_rule(self.stages)[0])
        probes = MisfitProbes(
            edges, self.basis.family.searches.drive.t.cuts, stages, every_cell=True
        )

        def sampled(t: np.ndarray) -> np.ndarray:
            strays, energy = deviations(self.basis, self.rows, t)
            return np.concatenate([strays, energy[None]])

        known, probed = sampled(probes.known), sampled(probes.at)
        misfits = probes.misfits(np.moveaxis(known, 0, 2), np.moveaxis(probed, 0, 2)).swapaxes(0, 1)
        self.result.defect[self.is_live & ~np.isfinite(misfits).all(axis=(0, 1))] = np.inf
        known, misfits = (np.where(self.is_live, part, 0) for part in (known, misfits))
        return _Drive(edges, known[:-1], known[-1].real, misfits)

    def _allowance(self, length: float) -> np.ndarray:
        """What one panel may spend in time."""
        unspent = TIME_SHARE * self.tolerances - self.result.defect - self.result.time_misfit
        share = np.minimum(length / (self.ends - self.t), 1) * (1 - _PANELS * _ANY_PANEL)
        return np.where(self.is_live, np.maximum(unspent, 0) * (share + _ANY_PANEL), np.inf)

    def _mean_energy(self) -> float:
        """It is taken out as an exact phase, so that the amplitudes turn slowly."""
        masses = (abs(self.c) ** 2 * self.is_live).sum(axis=1)
        return float(self.basis.energies @ masses / (masses.sum() or 1))

    def _collocated(
        self, drive: _Drive, length: float, centre: float, allowance: np.ndarray
    ) -> Panels:
        basis, strays = self.basis, drive.strays.swapaxes(0, 1)
        weights, count = np.array(basis.weights), len(strays)
        zones = basis.near_walls, *basis.in_layers
        operators = Operators(
            basis.energies - centre, basis.matrices, basis.outside, weights, zones
        )
        if self.backend != "host":  # compiled code has one shape
            strays = np.pad(strays, [(0, self.at_once - count), (0, 0), (0, 0), (0, 0)])
        stretch = Stretch(self.c * self.is_live, strays, np.float64(length), _CONVERGED * allowance)
        tables, outputs = tables_for(self.stages), len(Panels._fields)
        found = call(self.backend, collocate, outputs, tables, operators, stretch)
        return _first_of(Panels(*found), count)

    def _charge(self, drive: _Drive, length: float, panels: Panels, in_time: np.ndarray) -> None:
        basis, result = self.basis, self.result
        # The basis's weights hold for coefficients within their amplitudes.
        relative = abs(drive.strays) / basis.amplitudes[:, None, None, None]
        residual, misfit, gap = panels.weighted * np.max(relative, axis=(0, 2), initial=1)
        result.panels += len(gap) * self.is_live
        charges = np.array([length * panels.outside, length * residual, length * misfit, *in_time])
        totals = result.outside, result.residual, result.misfit, result.defect, result.time_misfit
        for total, charge in zip(totals, charges, strict=True):
            total += charge.sum(axis=0)
        self.charges.append((drive.edges[1:], charges.sum(axis=0)))
        # A polynomial's peak is at most its degree plus 1 times its mean size.
        result.gap = np.maximum(result.gap, (self.stages + 1) * gap.max(axis=0))
        at_walls, *in_layers = panels.zones**2
        result.wall_mass = np.maximum(result.wall_mass, at_walls.max(axis=0))
        if in_layers:
            result.absorbed += losses(basis, self.rows, length * np.sum(in_layers, axis=1))

    def _move(self, drive: _Drive, length: float, series: Array) -> None:
        (nodes, weights), tables = gauss_rule(self.stages), tables_for(self.stages)
        turns = length * np.cumsum(weights @ drive.energy, axis=0)
        phases = self.phase + np.vstack([np.zeros(self.rows.size), turns])
        self.saved.take(drive.edges, np.asarray(series), phases, drive.energy)
        if self.basis.family.first.absorber:
            at_edges = np.tensordot(self.basis.at_edges, series, 1)
            values = np.einsum("qs,eskr->ekqr", legendre_values(nodes, self.stages + 1), at_edges)
            values *= np.exp(-1j * (phases[:-1, None] + length * tables.butcher @ drive.energy))
            times = drive.edges[:-1, None] + length * nodes
            values = values.reshape(2, -1, times.size, self.rows.size).swapaxes(1, 2)
            self.signals.append(Signal(times.ravel(), values))
        self.c = np.asarray(real_times(tables.to_end[None], series[:, :, -1])[:, 0])
        self.t, self.phase = float(drive.edges[-1]), phases[-1]
        self.result.occupation = np.maximum(self.result.occupation, abs(self.c).T)


def _first_of(panels: Panels, count: int) -> Panels:
    series, iterations, *measures = panels
    return Panels(
        series[:, :, :count], iterations[:count], *(measure[..., :count, :] for measure in measures)
    )
