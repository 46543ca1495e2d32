"""A run to a tolerance as segments of time, each of which starts from the one before."""

from dataclasses import replace

import numpy as np

from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tree import variable
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.geometry import cut_at
from jaxschro.results.outcome import Outcome
from jaxschro.results.status import Status, stop
from jaxschro.scheme.record import ESTIMATORS
from jaxschro.solvers.stepping.setup import Setup

_EARLY_SHARE = 0.25  # of its share by time: later segments cost more, and so get the rest
_OF_ONE_FRAME = (
    *ESTIMATORS,
    "total",
    "global_time",
    "global_space",
    "global_total",
    "energy_drift",
)


def with_its_share(segment: Setup, rest: Setup) -> Setup:
    """Gives a segment its share of the tolerance, if it ends before the rest of the run does."""
    row = segment.configuration
    assert row.adaptive is not None and row.adaptive.tolerance is not None
    if (fraction := row.final_time / rest.configuration.final_time) == 1:
        return segment
    carried = segment.data.initial_error
    tolerance = carried + max(row.adaptive.tolerance - carried, 0) * fraction * _EARLY_SHARE
    adaptive = replace(row.adaptive, tolerance=tolerance)
    return replace(segment, configuration=replace(row, adaptive=adaptive))


def remainder(whole: Setup, so_far: Outcome) -> Setup:
    """The problem from the last saved time on, in its own time. It carries the bound along."""
    problem, row, start = whole.problem, whole.configuration, so_far.times[-1]
    assert row.adaptive is not None
    later = replace(
        problem,
        potential=Formula(problem.data["potential"].tree({"t": variable("t") + start})),
        initial=so_far.waves[start].as_state(so_far.numbers["bound"], None),
        amplitude=None,
        phase=None,
        exact=None,
        normalize=False,
    )
    end, steps_left = row.final_time - start, row.adaptive.max_steps - so_far.numbers["steps"]
    configuration = replace(
        row,
        time_cuts=cut_at(0, end, [t - start for t in row.time_cuts]),
        times=(*(t - start for t in row.times if t > start), end),
        reference=False,
        normalize=False,
        adaptive=replace(row.adaptive, max_steps=max(1, steps_left)),
    )
    return Setup(later, configuration)


def joined(before: Outcome | None, part: Outcome, start: float, whole: Configuration) -> Outcome:
    """Returns the outcome so far. `part` began at `start`, with the bound of `before`."""
    if not part.waves:
        return part
    duration = part.times[-1]
    if part.status == Status.STOPPED:
        part = part.ended(stop(start + duration, part.status_text.partition(": ")[2]))
    wanted = {t - start: t for t in (*whole.times, whole.final_time) if t > start}
    waves = {wanted.get(t, t + start): part.waves[t] for t in part.waves if t or before is None}
    part = replace(
        part,
        waves=waves,
        numbers={**part.numbers, "time_reached": max(waves, default=start)},
        history={**part.history, "t": part.history["t"] + start},
        meshes=[(t + start, nodes) for t, nodes in part.meshes],
    )
    if before is None:
        return part
    old, new = before.numbers, part.numbers
    unknowns = start * old["mean_unknowns"] + duration * new["mean_unknowns"]
    numbers = {name: old[name] for name in old if "bound" in name} | {
        **new,
        "steps": old["steps"] + new["steps"],
        "mesh_changes": old["mesh_changes"] + new["mesh_changes"] + 1,
        "total_dofs": old["total_dofs"] + new["total_dofs"],
        "mean_unknowns": unknowns / (start + duration),
        "frame": "moving" if new["frame"] == "moving" else "both",
    }
    kept = {t: wave for t, wave in before.waves.items() if t in (0, *whole.times) or not waves}
    return replace(
        part,
        waves=kept | waves,
        numbers={name: numbers[name] for name in numbers if name not in _OF_ONE_FRAME},
        history={
            name: np.append(before.history[name], series)
            for name, series in part.history.items()
            if name in before.history
        },
        meshes=[*before.meshes, *part.meshes],
        warnings=tuple(dict.fromkeys(before.warnings + part.warnings)),
    )
