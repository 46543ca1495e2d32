"""What is settled before a run begins: its order, and where its mesh and its steps must have nodes.

The paper's methods, order 2 on uniform meshes and its adaptive algorithm, take the declared
breakpoints and nothing else. All others also take what the search of the data finds.
"""

from dataclasses import dataclass

import numpy as np

from jaxschro.backend.structs import lazy
from jaxschro.formulas.features.survey import Survey, near
from jaxschro.inputs.row_data import RowData
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.problem import Problem
from jaxschro.scheme.integrators.interface import integrator_for
from jaxschro.scheme.options import PANEL, Options, block_for
from jaxschro.space.meshes.breakpoints import (
    Rough,
    is_among,
    knots_at,
    rough_places,
    with_cuts,
    with_seam,
)
from jaxschro.space.meshes.mesh import share_out, uniform_mesh

_SIMILAR = 8  # tame pieces of time that differ by less than this factor form one stretch
_SHORTEST_STRETCH, _LONGEST_STRETCH = 1e-9, 1 / 16  # of the run


@dataclass(frozen=True, eq=False)
class Setup:
    """One row of a problem, or a cohort of them, as the solvers with time steps see it."""

    problem: Problem
    configuration: Configuration
    is_window: bool = False  # its ends are no walls, but those of a moving window
    cohort: RowData | None = None  # if the data are known already; its first row is the one above

    @classmethod
    def of(cls, data: RowData) -> "Setup":
        return cls(data.problem, data.configuration, cohort=data)

    @lazy
    def data(self) -> RowData:
        return self.cohort or RowData.of(self.problem, self.configuration)

    @property
    def surveys(self) -> dict[str, Survey]:
        return self.data.surveys

    @property
    def order(self) -> int:
        """The order on static data. The bound falls like k⁸ at best, as it does at order 6."""
        row = self.configuration
        if isinstance(row.order, int):
            return row.order
        if not self.problem.time_dependent:
            return 8 if row.estimate == "none" and self.problem.autonomous else 6
        tolerance = row.adaptive and row.adaptive.tolerance
        return 6 if tolerance and tolerance < 1e-5 else 4

    @property
    def achieved_order(self) -> int:
        return integrator_for(self.order).order(
            moving_potential=self.problem.time_dependent, source="source" in self.problem.data
        )

    @property
    def panels(self) -> bool:
        return self.configuration.to_tolerance or self.order > 2

    def options(self, solver: str, capacity: int, *, with_shares: bool = False) -> Options:
        row, block = self.configuration, block_for(capacity)
        return Options(
            estimate=row.estimate,
            solver=solver,
            block=max(block, 2 * PANEL) if self.panels else block,
            fused=solver == "sequential" and not row.periodic,
            with_shares=with_shares,
            order=self.order,
            panels=self.panels,
        )

    @lazy
    def cuts(self) -> tuple[float, ...]:
        declared = self.configuration.cuts
        room = np.inf if self.configuration.to_tolerance else self.configuration.cells / 4
        return with_cuts(declared, self._rough("x", "potential", "source", "initial value"), room)

    @lazy
    def time_cuts(self) -> tuple[float, ...]:
        row = self.configuration
        rough = self._rough("t", "potential", "source")
        if not row.to_tolerance:
            return with_cuts(row.time_cuts, rough, row.steps / PANEL)
        cuts = with_cuts(row.time_cuts, rough)
        return with_cuts(cuts, [self._stretches(np.array(cuts))])

    @property
    def cells(self) -> int:
        """The number of cells in the first mesh."""
        row = self.configuration
        added = len(self.cuts) - len(row.cuts) if row.to_tolerance else 0
        return max(row.cells + added, len(self.cuts) - 1)

    def uniform_nodes(self) -> np.ndarray:
        return self.knots(uniform_mesh(self.cuts, self.cells))

    @lazy
    def repeats(self) -> int:
        """The cells of no width that `knots` adds."""
        return self.knots(np.array(self.cuts)).size - len(self.cuts)

    def knots(self, nodes: np.ndarray) -> np.ndarray:
        """Repeats the nodes at which the data are rough."""
        if not self.panels:
            return nodes
        row, rough = self.configuration, self._rough("x", "potential", "source")
        knots = knots_at(nodes, row.degree, self.cuts, row.cuts, rough)
        return with_seam(knots, row.degree) if row.periodic and row.to_tolerance else knots

    @lazy
    def planned_steps(self) -> np.ndarray:
        """The number of steps in each piece of time."""
        return share_out(self.time_cuts, max(self.configuration.steps, len(self.time_cuts) - 1))

    @lazy
    def time_jumps(self) -> np.ndarray:
        """The cuts in time at which the data may jump."""
        row, cuts = self.configuration, np.array(self.time_cuts[1:-1])
        jumps = np.union1d(row.time_cuts, self._rough("t", "potential", "source").jumps)
        return cuts[is_among(cuts, jumps, row.final_time)]

    def longest_step(self, piece: int) -> float:
        """The longest step that sees the data's shortest feature on this piece of time."""
        start, end = self.time_cuts[piece : piece + 2]
        cuts = self._tame_cuts
        lengths = np.diff(
            cuts[np.searchsorted(cuts, start, "right") - 1 : np.searchsorted(cuts, end) + 1]
        )
        shortest = _SHORTEST_STRETCH * self.configuration.final_time
        return float(max(np.median(lengths), shortest))

    @property
    def _driven(self) -> list[str]:
        data = self.problem.data
        return [
            name for name in ("potential", "source") if name in data and "t" in data[name].names
        ]

    @lazy
    def _tame_cuts(self) -> np.ndarray:
        seen = [self.surveys[name].t.cuts for name in self._driven if not self.surveys[name].unseen]
        return np.unique(np.concatenate([[0, self.configuration.final_time], *seen]))

    def _rough(self, variable: str, *names: str) -> Rough:
        if not self.panels:
            return Rough()
        surveys = self.surveys if "initial value" in names else self.data.surveys_of_equation
        return rough_places([getattr(surveys[name], variable) for name in names if name in surveys])

    def _stretches(self, taken: np.ndarray) -> np.ndarray:
        """Where the data's own scale of time changes, so that steps of one length serve between."""
        end, cuts = self.configuration.final_time, self._tame_cuts
        cuts = cuts[~near(cuts, taken[1:-1], _SHORTEST_STRETCH * end)]
        lengths = np.diff(cuts).clip(_SHORTEST_STRETCH * end, _LONGEST_STRETCH * end)
        starts, low, high = [], lengths[0], lengths[0]
        for start, length in zip(cuts[1:-1], lengths[1:], strict=True):
            low, high = min(low, length), max(high, length)
            if high > _SIMILAR * low:
                starts.append(start)
                low = high = length
        return np.array(starts)
