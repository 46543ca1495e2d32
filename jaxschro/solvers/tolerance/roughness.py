"""Whether an initial value holds a little of every frequency, and where to cut those off."""

from typing import NamedTuple

import numpy as np

from jaxschro.solvers.adaptive.smoothing import SHARP, LowPass
from jaxschro.solvers.stepping.run import Run
from jaxschro.solvers.stepping.setup import Setup

CUT, _DEEPEST_CUT = 0.45, 0.75  # of the tolerance, at most
_LIGHT = 0.005
_RECENTRINGS = 6
_NARROW = 2e-3  # of the domain
_NEAR_WALL = np.array([0, 0.005, 0.02, 0.98, 0.995, 1])
_MOST_WORK, _EASY_WORK = 2e10, 1e8  # cells times steps: hours, and about a minute


class Cut(NamedTuple):
    centre: float
    cutoff: float
    share: float  # of the tolerance
    shortest_wave: float
    reachable: float | None  # a tolerance that is, if this one is not


def may_be_rough(setup: Setup, tolerance: float) -> bool:
    a, b = setup.cuts[0], setup.cuts[-1]
    near_walls = setup.data.initial(a + (b - a) * _NEAR_WALL)
    return not np.abs(near_walls).max() * np.sqrt(b - a) < 1e-2 * tolerance or any(
        it.x.jumps.size or it.x.kinks.size or np.diff(it.x.cuts).min() < _NARROW * (b - a)
        for it in setup.surveys.values()
    )


def deep_cut(run: Run, tolerance: float) -> Cut | None:
    """None if spending much of the tolerance on it would not halve the highest frequency."""
    discretisation, end = run.discretisation, run.configuration.final_time
    low_pass = LowPass(discretisation, run.u, run.data_time, SHARP)
    alpha, length = float(discretisation.equation.alpha), float(np.ptp(discretisation.nodes))
    highest = 1e3 * alpha / np.diff(discretisation.meter.nodes).min() ** 2 + 2 * float(
        np.abs(discretisation.g(run.data_time)).max()
    )
    lowest = 4 / end  # slower waves are resolved by any steps

    def centred_cutoff(allowed: float) -> float:
        """What is cut off may carry most of the energy, and so draw the mean far from the wave."""
        cutoff = low_pass.lowest_cutoff(allowed, lowest, max(highest, lowest))
        for _ in range(_RECENTRINGS):
            centre = discretisation.frequencies(low_pass(cutoff)[0], run.data_time)[0]
            if abs(centre - low_pass.centre) < 0.1 * cutoff:
                break
            low_pass.centre = centre
            cutoff = low_pass.lowest_cutoff(allowed, lowest, 2 * cutoff)
        return cutoff

    cutoff = centred_cutoff(CUT * tolerance)
    if low_pass(2 * cutoff)[1] <= _LIGHT * tolerance:
        return None

    def cutoff_for(work: float) -> float:
        """Fast waves fill the domain, with two cells to a radian, and take three steps to one."""
        return (work * np.sqrt(alpha) / (6 * end * length)) ** (2 / 3)

    share, centre = CUT, low_pass.centre
    if cutoff >= cutoff_for(_EASY_WORK):
        # The steps are left little, so this must save much: a spike may then go whole.
        deeper = centred_cutoff(_DEEPEST_CUT * tolerance)
        if deeper < cutoff / 4:
            share, centre, cutoff = _DEEPEST_CUT, low_pass.centre, deeper
    kinetic = cutoff + max(centre - float(discretisation.g(run.data_time).min()), 0)
    reachable = None
    if cutoff >= cutoff_for(_MOST_WORK):
        centred_cutoff(0.2 * np.sqrt(run.start.mass))
        reachable = low_pass(cutoff_for(_EASY_WORK))[1] / CUT
    return Cut(
        centre + discretisation.shift,
        cutoff,
        share,
        2 * np.pi * np.sqrt(alpha / kinetic),
        reachable,
    )
