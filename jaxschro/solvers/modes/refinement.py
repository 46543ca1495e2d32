"""Chooses the modes and the mesh from the bounds of a few rows, and then solves all the others."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from jaxschro.backend.kernels import USAGE
from jaxschro.problem.rows import Rows, in_tiles
from jaxschro.solvers.interface import Sizes, Tally
from jaxschro.solvers.modes import costs
from jaxschro.solvers.modes.attempt import Attempt, attempt, forecast
from jaxschro.solvers.modes.basis import ModalBasis, first_modes, on_finer_mesh
from jaxschro.solvers.modes.families.family import Family, Unsuited
from jaxschro.solvers.modes.guess import MOST_MODES, Guess
from jaxschro.solvers.modes.mesh import refined, resolving, seeing
from jaxschro.solvers.monitor import Monitor
from jaxschro.space.meshes.mesh import uniform_mesh

_COARSE, _FINE = 1.85, 1.25  # radians of the highest mode in a cell, for degree 5
_FEWEST_CELLS = 24
_DENSE_CELLS = 400  # up to which one dense solve is faster than a coarse one and a polish
_MOST_SAMPLES = 4_000_000  # cells times modes; a larger basis would take many minutes to make
_BYTES_PER_SAMPLE = 1000  # while it is made
_MODES_AIM, _MESH_AIM = 0.6, 0.15  # of the room that the other charges leave
_LEAST_GROWTH, _USUAL_GROWTH, _MOST_GROWTH = 1.15, 1.5, 2.0  # of the number of modes
_HOPELESS = 2.0  # tolerances: a basis with such a forecast for every row is not tried
_BESIDE_RESPONSES = 6  # times the modes' residual: up to it, a finer mesh cuts the terms' too
_LEAST_ROOM = 0.1  # of the tolerance; a row with less is given up
_MOST_ATTEMPTS = 24
_BEYOND_ROUNDING = 1e6  # times the rounding that is expected: such an error has another cause
_MORE_PILOTS = 4  # the worst rows of a pass, which lead the next one
_MANY_ROWS, _SAMPLE = 200, 10  # from so many rows on, this many try a smaller basis first
_PARTS = 0.8, 0.65, 0.52, 0.4  # of the basis, which they try
_WORTH_A_PASS = 1.0  # its cost, with that of the rows that are repeated, over the cost without it
_FIRST_FAILURES = 0.5  # the further bases that are to be expected after the first
_REPORTED = 0.05  # of a driven run, between two reports of its progress


@dataclass
class Refinement:
    """The state of one family's solve."""

    family: Family
    guess: Guess
    tally: Tally
    backend: str
    memory: float
    monitor: Monitor
    finished: Mapping[str, Sizes]  # as in `Batch`
    is_wanted: np.ndarray  # for each row: it is neither finished, nor that of another batch
    pending: np.ndarray  # the numbers of the rows that have not passed yet
    last: Attempt | None = None  # of the pilots
    earlier: tuple[int, float] | None = None  # a smaller basis's modes, and their excess
    # For the forecasts of work:
    failures: float = 0.0  # the further bases that are to be expected
    retry: float = 0.0  # the work of one
    of_drive: float = 0.0  # that of the last driven run

    @property
    def left(self) -> Rows:
        """The rows that have not passed yet."""
        return self.family.rows.take(self.pending)

    def solved(self) -> Iterator[Attempt]:
        """Attempts whose rows that passed are final. It raises `Unsuited` if rows are left."""
        pilots = self.guess.pilots
        while self.pending.size:
            trial, refusal = self._fitted(pilots)
            self.failures = 0.0
            yield trial
            self.pending = np.setdiff1d(self.pending, trial.rows[trial.passed])
            excess = np.zeros(len(self.family.rows))
            smaller = self._smaller(trial.basis, self.pending)
            if refusal is None:  # The basis is settled, so the rows of other batches can go.
                is_ours = self.is_wanted | self.family.rows.is_among(self.finished)
                self.pending = self.pending[is_ours[self.pending]]
            for basis in (*smaller, trial.basis):
                most = costs.rows_in_a_tile(basis, self.backend, self.memory)
                for rows in in_tiles(np.setdiff1d(self.pending, trial.rows), most):
                    passed = self._passed_earlier(basis, rows)
                    # Rows that fail in the whole basis lead the next pass, by their excess.
                    if passed is None or (basis is trial.basis and not passed.all()):
                        yield (tile := self._attempt(basis, rows))
                        excess[rows] = np.nan_to_num(tile.ledger.bound / tile.tolerances, posinf=0)
                        passed = tile.passed
                    self.pending = np.setdiff1d(self.pending, rows[passed])
            if refusal is not None:
                raise refusal
            pilots = self.pending[np.argsort(-excess[self.pending])[:_MORE_PILOTS]]
            if self.pending.size:
                self.last = self._attempt(trial.basis, pilots)

    def _passed_earlier(self, basis: ModalBasis, rows: np.ndarray) -> np.ndarray | None:
        """Which rows passed in this basis in an earlier run, if that run finished all of them."""
        keys, sizes = self.family.rows.keys[rows], (basis.count, basis.operator.cells.size)
        if not self.finished.keys() >= set(keys):
            return None
        return np.array([self.finished[key][1:] == sizes for key in keys])

    def _smaller(self, basis: ModalBasis, rows: np.ndarray) -> list[ModalBasis]:
        """A part of the basis in which the easy rows leave sooner, if there is one."""
        if rows.size < _MANY_ROWS or basis.plain < basis.count or not basis.active.size:
            return []
        # The golden ratio spreads the sample over every axis of a sweep.
        sample = np.unique(rows[(np.arange(_SAMPLE) * 0.618034 % 1 * rows.size).astype(int)])
        full, least, best = costs.row_work(basis), _WORTH_A_PASS, []
        for part in _PARTS:
            small = basis.truncated(int(part * basis.levels))
            passed = self._attempt(small, sample).passed.mean()
            if (cost := costs.row_work(small) / full + 1 - passed) >= least:
                break
            least, best = cost, [small]
        return best

    def _fitted(self, pilots: np.ndarray) -> tuple[Attempt, Unsuited | None]:
        """The first basis in which most pilots pass, and why the others did not."""
        best: Attempt | None = None
        try:
            for number in range(_MOST_ATTEMPTS):
                if self.last is None or not self.last.passed.all():
                    self.last = forecast(basis := self._next_basis(pilots), pilots)
                    is_poor = np.asarray(self.last.ledger.bound > _HOPELESS * self.last.tolerances)
                    # On a poor mesh, a coupling would seem to need more modes too.
                    is_first_coupled = number == 0 and len(basis.on) > 1
                    if is_poor.all() or (is_first_coupled and is_poor.any()):
                        continue
                    self.last = self._attempt(self._enriched(self.last), pilots)
                if self.last.passed.all():
                    return self.last, None
                if self.last.passed.sum() > (0 if best is None else best.passed.sum()):
                    best = self.last
            raise Unsuited("the bound does not fall as the basis grows")
        except Unsuited as refusal:
            if best is None:
                raise
            return best, refusal

    def _next_basis(self, pilots: np.ndarray) -> ModalBasis:
        family, last = self.family, self.last
        if last is None:
            return self._basis(self.guess.modes, self._roots(), pilots)
        room = last.tolerances - last.unavoidable - last.owed_to_panels
        has_room = room > _LEAST_ROOM * last.tolerances
        hopeful = ~last.passed & np.isfinite(last.ledger.bound) & has_room
        if not hopeful.any():
            raise Unsuited(_why_hopeless(last))
        of_modes, of_mesh = (
            float((owed / room)[hopeful].max()) for owed in (last.owed_to_modes, last.owed_to_mesh)
        )
        basis, modes = last.basis, float(last.basis.levels)
        nodes = np.unique(basis.operator.nodes)
        # What is left beside the responses is mostly the mesh's own error, which more modes raise.
        is_cut = (last.start.cut / room)[hopeful].max() > _MESH_AIM
        if basis.plain < basis.count and of_modes < _BESIDE_RESPONSES * of_mesh and not is_cut:
            of_modes, of_mesh = 0.0, (of_mesh + of_modes) / 2
        if of_modes > _MODES_AIM:
            modes *= self._growth(basis.levels, of_modes)
        # While far too few modes hold the wave, their residuals say little about the mesh.
        if of_mesh > max(1 - _MODES_AIM, 0.1 * of_modes) or of_modes <= _MODES_AIM:
            occupation = last.evolved.occupation[hopeful].max(axis=0)
            of_run = family.ends.max() ** 2 * basis.cell_squares(occupation)
            squares = of_run + last.start.cell_squares
            reduction = min(_MESH_AIM / (of_mesh + 1e-300), 0.5)
            nodes = refined(nodes, family.cuts, squares, family.first.degree, reduction)
        return self._basis(modes, nodes, pilots)

    def _growth(self, modes: int, excess: float) -> float:
        """The factor on the number of modes, by the power law through the last two bases."""
        earlier, self.earlier = self.earlier, (modes, excess)
        if self.family.is_driven:  # a run that has overspent ends early, and hides its excess
            return _USUAL_GROWTH
        if earlier is None or earlier[0] >= modes:
            return _USUAL_GROWTH if excess > 10 else _USUAL_GROWTH**0.5
        power = max(np.log(earlier[1] / excess) / np.log(modes / earlier[0]), 1)
        growth = (1.5 * excess / _MODES_AIM) ** (1 / power)
        return float(np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH))

    def _roots(self) -> np.ndarray:
        """The coarsest mesh on which the quadrature sees the data."""
        family = self.family
        nodes = uniform_mesh(family.cuts, _FEWEST_CELLS + len(family.cuts))
        return seeing(seeing(nodes, family.searches.shapes.x.cuts), family.initial.survey.x.cuts)

    def _basis(self, modes: float, nodes: np.ndarray, pilots: np.ndarray) -> ModalBasis:
        """With about so many `modes` on each surface, and on a mesh no coarser than `nodes`."""
        family, last = self.family, self.last
        centres, profiles = self.guess.centres, self.guess.profiles
        most = min(MOST_MODES, 2 * MOST_MODES // len(profiles))
        if modes > most and (last is None or last.basis.levels >= most):
            raise Unsuited(f"it needs more than {most * len(profiles)} modes")
        count, per_degree = int(min(np.ceil(modes), most)), family.first.degree / 5
        nodes = resolving(nodes, family.cuts, profiles, count, _FINE * per_degree)
        in_all = count * len(profiles)
        self._require_room(in_all, nodes.size)
        making = costs.basis_work(family, count, nodes.size)
        # A basis may fail, and more likely so after others have.
        self.failures = self.failures + 1 if self.failures else _FIRST_FAILURES
        self.retry = making + costs.static_work(family, in_all, pilots) + self.of_drive
        solving = costs.static_work(family, in_all, self.pending) + self.of_drive
        self.tally.spend(making, then=solving + self.failures * self.retry)
        self.monitor.check()
        if last is not None and count == last.basis.levels:
            return on_finer_mesh(last.basis, nodes)
        if nodes.size <= _DENSE_CELLS:
            return first_modes(family, centres, nodes, count)
        coarse = resolving(self._roots(), family.cuts, profiles, count, _COARSE)
        return on_finer_mesh(first_modes(family, centres, coarse, count), nodes)

    def _require_room(self, modes: int, cells: int) -> None:
        row = self.family.first
        assert row.adaptive is not None
        if cells > row.adaptive.max_unknowns - row.degree:
            raise Unsuited("its mesh needs more unknowns than max_unknowns")
        wanted = f"{modes} modes on {cells} cells"
        if modes * cells > _MOST_SAMPLES:
            raise Unsuited(f"it needs {wanted}, whose product may be at most {_MOST_SAMPLES:,}")
        if (needed := modes * cells * _BYTES_PER_SAMPLE) > self.memory:
            raise Unsuited(
                f"{wanted} need too much memory: {needed / 1e6:,.1f} MB of a budget of "
                f"{self.memory / 1e6:,.1f} MB"
            )

    def _enriched(self, first: Attempt) -> ModalBasis:
        """Plain modes converge slowly under a term that is not smooth, as an absorber is."""
        basis, occupation = first.basis, np.nan_to_num(first.evolved.occupation).max(axis=0)
        # Under a drive the responses turn too fast for the panels, and gain nothing.
        if self.family.is_driven or not self.family.has_rough_terms(basis.active):
            return basis
        return basis.enriched(occupation) if occupation.any() else basis

    def _attempt(self, basis: ModalBasis, rows: np.ndarray) -> Attempt:
        keys, shown = self.family.rows.keys[rows[self.is_wanted[rows]]].tolist(), 0.0
        later, each = np.setdiff1d(self.pending, rows), costs.iteration_work(basis, rows.size)
        share = each / (each + costs.iteration_work(basis, later.size)) if later.size else 1.0
        then = self.failures * self.retry + costs.static_work(self.family, basis.count, later)
        self.tally.spend(costs.static_work(self.family, basis.count, rows), then + self.of_drive)
        self.of_drive = 0.0
        # Every basis that is tried would be compiled anew, for the sake of a few rows.
        is_few = rows.size <= _SAMPLE < len(self.family.rows) / 2
        backend = "host" if is_few else self.backend

        def passing(fraction: float, iterations: float) -> None:
            nonlocal shown
            self.monitor.check()
            self.of_drive += iterations * each
            self.tally.spend(iterations * each, then)
            self.tally.reached(fraction * share)
            if fraction > shown + _REPORTED:
                shown = fraction
                self.monitor.report(keys, min(fraction, 1 - _REPORTED))

        self.monitor.check()
        if backend != "host":
            planned = rows.size * costs.row_bytes(basis, backend)
            USAGE.planned_bytes = max(USAGE.planned_bytes, planned)
        self.tally.reached(0)
        found = attempt(basis, rows, backend, passing)
        self.tally.reached(0)
        return found


def _why_hopeless(last: Attempt) -> str:
    if not np.isfinite(last.ledger.bound[~last.passed]).all():
        return "the data are not finite"
    family = last.basis.family
    of_library = last.basis.skewness + last.evolved.defect * (not family.is_driven)
    expected = last.basis.rounding(last.rows) * family.ends[last.rows]
    if (of_library > _BEYOND_ROUNDING * expected).any():
        return "the linear algebra library returned eigenvectors that are not accurate enough"
    return "rounding and the initial value's own error take up the tolerance"
