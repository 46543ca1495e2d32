"""The benchmark `sweeps` compares like with like."""

from dataclasses import replace

import numpy as np

from jaxschro.bench.sweeps.cases import WELL_MAP, WELL_MAP_ON_GRID
from jaxschro.bench.sweeps.comparison import diagonalising_peer
from jaxschro.bench.sweeps.peers import diagonalise


def test_a_peer_gets_the_cheapest_grid_that_solves_the_users_problem():
    case = replace(WELL_MAP, tolerance=1e-3, over={"a": [0.1, 0.5], "b": [0, 0.05, 0.1]})
    assert case.corners == [0, 2, 3, 5]
    peer, x = diagonalising_peer(case, WELL_MAP_ON_GRID), np.linspace(-4, 4, 801)
    ours = np.array([row.u(x) for row in replace(case, tolerance=1e-5).solve()])

    def error(waves):
        return np.sqrt(np.trapezoid(abs(waves(x) - ours) ** 2, x)).max()

    coarser = diagonalise(WELL_MAP_ON_GRID, case.rows, peer.cheap.keywords["points"] - 4)
    assert error(peer.fine(case.rows)) <= 1e-5
    assert error(peer.cheap(case.rows)) <= 1e-3 < error(coarser)
