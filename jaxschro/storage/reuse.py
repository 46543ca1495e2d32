"""Whether a row or a checkpoint that an earlier release stored is one that it got right."""

import numpy as np

from jaxschro.formulas.features.survey import Partition, near
from jaxschro.formulas.rounding import UNIT_ROUNDOFF, with_rounding
from jaxschro.results.status import Ending
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.space.grid import make_grid
from jaxschro.storage.archive import FORMAT_VERSION

_FORMAT_1_PROBES = 512
_NEGLIGIBLE = 1e-3  # of a stored bound
_SAMPLED_TIMES = 9


def still_holds(setup: Setup, version: int, bound: float | None, shift: float) -> bool:
    """`bound` and the energy `shift` are those that were stored."""
    if version == FORMAT_VERSION:
        return True
    problem, configuration = setup.problem, setup.configuration
    # Format 2 did not count levels, and it took an absorber's leak from the initial momenta.
    if configuration.absorber or any(data.details("eigenstate") for data in problem.data.values()):
        return False
    try:
        with np.errstate(all="ignore"):
            return (
                not any(found.unseen or found.notices for found in setup.surveys.values())
                and (not bound or _uncharged(setup, shift) <= _NEGLIGIBLE * bound)
                and (version > 1 or _was_seen_by_format_1(setup))
            )
    except Ending:
        return False


def _uncharged(setup: Setup, shift: float) -> float:
    """About what rounding and normalising can do, which no earlier format charged."""
    data, end = setup.data, setup.configuration.final_time
    grid = make_grid(setup.surveys["initial value"].x.cuts, 24)
    masses = grid.weights * abs(data.initial(grid.x)) ** 2
    points = {"x": grid.x[..., None], "t": np.linspace(0, end, _SAMPLED_TIMES)}
    values, errors = with_rounding(setup.problem.total_potential, data.values | points)
    in_g = (errors + 2 * UNIT_ROUNDOFF * abs(values)) * setup.problem.coefficients(data.values)[1]
    rate = np.sqrt(np.mean(np.sum(masses[..., None] * in_g**2, axis=(0, 1))))
    # That release normalised with this very rule.
    norm_error = abs(masses.sum() - 1) * setup.problem.normalize
    return (
        end * (rate + UNIT_ROUNDOFF * abs(shift) * data.norm)
        + data.initial_rounding * data.scale
        + norm_error
    )


def _was_seen_by_format_1(setup: Setup) -> bool:
    """That release probed at fixed places, which is enough for wide and smooth features."""
    row, data = setup.configuration, setup.problem.data

    def is_plain(partition: Partition, declared: tuple[float, ...], intervals: int) -> bool:
        probes = _FORMAT_1_PROBES if row.adaptive else min(_FORMAT_1_PROBES, intervals)
        width, rough = np.ptp(declared) / probes, np.append(partition.jumps, partition.kinks)
        smooth = partition.cuts[~np.isin(partition.cuts, rough)]
        return bool(
            near(rough, np.array(declared), 1e-9 * width).all() and np.diff(smooth).min() >= width
        )

    driven = [name for name in ("potential", "source") if name in data and "t" in data[name].names]
    return all(
        is_plain(found.x, row.cuts, row.cells)
        and (name not in driven or is_plain(found.t, row.time_cuts, row.steps))
        for name, found in setup.surveys.items()
    )
