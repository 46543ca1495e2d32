"""Whether an initial value holds a little of every frequency, and where to cut those off."""

from typing import NamedTuple

import numpy as np

from jaxschro.problem.configuration import MAX_STEPS
from jaxschro.solvers.adaptive.smoothing import SHARP, LowPass
from jaxschro.solvers.stepping.run import Run
from jaxschro.solvers.stepping.setup import Setup

CUT, _DEEPEST_CUT = 0.45, 0.75  # of the tolerance, at most: the steps need the rest
_DEEPER_GAIN = 4  # The deepest cut leaves the steps little, so it must lower the cutoff this much.
_LIGHT = 0.005  # of the tolerance. The usual smoothing removes a tail as light as this.
_RECENTRINGS, _CENTRED = 6, 0.1  # The centre moves until it is steady to this part of the cutoff.
_TAIL = 0.2  # of the norm, which is cut to find the wave's centre when the run is hopeless
_NARROW = 2e-3  # of the domain. A feature so narrow holds high frequencies.
_NEAR_WALL, _AT_WALL = np.array([0, 0.005, 0.02, 0.98, 0.995, 1]), 1e-2  # places; part of tolerance
_HIGHEST = 1e3  # times α / h²: above every energy that the splines can hold
_SLOWEST = 4  # radians in the whole run, which any steps resolve
_WORK_PER_RADIAN = 2 * 3  # Fast waves take two cells to a radian, and three steps.
_MOST_WORK, _EASY_WORK = 2e10, 1e8  # cells times steps: hours, and about a minute


class Cut(NamedTuple):
    """The energies within `cutoff` of `centre` are kept."""

    centre: float
    cutoff: float
    share: float  # of the tolerance
    shortest_wave: float
    reachable: float | None  # a larger tolerance to suggest, if this one would take too long


def may_be_rough(setup: Setup, tolerance: float) -> bool:
    """Whether the initial value reaches a wall, or any data have a jump, a kink or a spike."""
    a, b = setup.cuts[0], setup.cuts[-1]
    near_walls = setup.data.initial(a + (b - a) * _NEAR_WALL)
    return not np.abs(near_walls).max() * np.sqrt(b - a) < _AT_WALL * tolerance or any(
        found.jumps.size or found.kinks.size or np.diff(found.cuts).min() < _NARROW * (b - a)
        for found in (survey.x for survey in setup.surveys.values())
    )


def deep_cut(run: Run, tolerance: float) -> Cut | None:
    """Choose a cut, unless spending much of the tolerance would not halve the top frequency."""
    disc, end, t = run.discretisation, run.configuration.final_time, run.data_time
    low_pass, g = LowPass(disc, run.u, t, SHARP), disc.g(t)
    alpha, length = float(disc.equation.alpha), float(np.ptp(disc.nodes))
    highest = _HIGHEST * alpha / np.diff(disc.meter.nodes).min() ** 2 + 2 * float(np.abs(g).max())
    lowest = _SLOWEST / end

    def centred_cutoff(allowed: float) -> float:
        """What is cut off may carry most of the energy, and so draw the mean far from the wave."""
        cutoff = low_pass.lowest_cutoff(allowed, lowest, max(highest, lowest))
        for _ in range(_RECENTRINGS):
            centre = disc.frequencies(low_pass(cutoff)[0], t)[0]
            if abs(centre - low_pass.centre) < _CENTRED * cutoff:
                break
            low_pass.centre = centre
            cutoff = low_pass.lowest_cutoff(allowed, lowest, 2 * cutoff)
        return cutoff

    cutoff = centred_cutoff(CUT * tolerance)
    # Beyond any number of steps, the tail may seem light only because the mesh ends there.
    if low_pass(2 * cutoff)[1] <= _LIGHT * tolerance and cutoff * end < MAX_STEPS:
        return None

    def cutoff_for(work: float) -> float:
        """The highest cutoff that this much work affords, if fast waves fill the domain."""
        return (work * np.sqrt(alpha) / (_WORK_PER_RADIAN * end * length)) ** (2 / 3)

    share, centre = CUT, low_pass.centre
    if cutoff >= cutoff_for(_EASY_WORK):
        # A deeper cut may remove a whole spike.
        deeper = centred_cutoff(_DEEPEST_CUT * tolerance)
        if deeper < cutoff / _DEEPER_GAIN:
            share, centre, cutoff = _DEEPEST_CUT, low_pass.centre, deeper
    kinetic = cutoff + max(centre - float(g.min()), 0)
    reachable = None
    if cutoff >= cutoff_for(_MOST_WORK):
        centred_cutoff(_TAIL * np.sqrt(run.start.mass))
        reachable = low_pass(cutoff_for(_EASY_WORK))[1] / CUT
    shortest_wave = 2 * np.pi * np.sqrt(alpha / kinetic)
    return Cut(centre + disc.shift, cutoff, share, shortest_wave, reachable)
