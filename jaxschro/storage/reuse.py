"""Whether a row or a checkpoint that an earlier release stored is one that it got right."""

import numpy as np

from jaxschro.formulas.features.lowering import INEXACT
from jaxschro.formulas.features.survey import Partition, near
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import UNIT_ROUNDOFF, with_rounding
from jaxschro.formulas.tree import on_plateaus
from jaxschro.inputs.row_data import RowData
from jaxschro.notices import Code
from jaxschro.problem.problem import Problem
from jaxschro.results.block import Block
from jaxschro.results.status import Ending, Status
from jaxschro.space.grid import make_grid

_FORMAT_1_PROBES = 512
_NEGLIGIBLE = 1e-3  # of a stored bound
_SAMPLED_TIMES = 9


def lacked_a_resource(stored: Block, *, has_more_memory: bool) -> bool:
    """Modes give up where memory is short, and splines may then stop in their place."""
    may_take_modes = any(row.basis in ("modes", "auto") for row in stored.rows.settings)
    is_stopped = stored.status == Status.STOPPED
    return stored.status.is_transient or (is_stopped and may_take_modes and has_more_memory)


def is_reusable(problem: Problem, block: Block, version: int) -> bool:
    """Whether its release got it right. Up to format 3, a block is one row."""
    if version > 3:
        return True
    stored = block.outcome(0)
    codes, numbers = {warning.code for warning in stored.warnings}, stored.numbers
    if version == 1 and (stored.status != Status.OK or codes & {Code.UNRESOLVED, Code.VACUOUS}):
        return False
    # Format 2 refused, or could not see, some data that are now solved.
    if version == 2 and (stored.status == Status.FAILED or Code.UNSEEN in codes):
        return False
    # Up to format 3, the default could not turn to a Fourier grid.
    if stored.status == Status.STOPPED and stored.configuration.basis in ("auto", "modes"):
        return False
    # Format 3 did not check how it evolved static rows, and gave rows their neighbours' faults.
    if version == 3 and numbers.get("basis") == "modes":
        return problem.time_dependent and not codes & {Code.UNSEEN, Code.TABLE}
    data = RowData(problem, block.rows)
    return still_holds(data, version, numbers.get("bound"), numbers.get("energy_shift", 0.0))


def still_holds(data: RowData, version: int, bound: float | None, shift: float) -> bool:
    """Whether a result of this format, with its stored `bound` and energy `shift`, is right."""
    if version >= 3:
        return True
    problem, configuration = data.problem, data.configuration
    # Format 2 did not count levels, and it took an absorber's leak from the initial momenta.
    has_eigenstate = any(datum.details("eigenstate") for datum in problem.data.values())
    if configuration.absorber or has_eigenstate:
        return False
    if any(map(_may_hide_a_feature, problem.data.values())):
        return False
    try:
        with np.errstate(all="ignore"):
            return (
                not any(found.unseen or found.notices for found in data.surveys.values())
                and (not bound or _uncharged(data, shift) <= _NEGLIGIBLE * bound)
                and (version > 1 or _was_seen_by_format_1(data))
            )
    except Ending:
        return False


def _may_hide_a_feature(formula: Formula) -> bool:
    """Earlier searches misjudged some arithmetic on plateaus, and `logaddexp` of an infinity."""
    operations = {formula.steps[index].operation for index in on_plateaus(formula.steps)}
    return bool(operations & {*INEXACT, "round"} or formula.details("logaddexp"))


def _uncharged(data: RowData, shift: float) -> float:
    """About what rounding and normalising can do, which no earlier format charged."""
    end = data.configuration.final_time
    grid = make_grid(data.surveys["initial value"].x.cuts, 24)
    masses = grid.weights * abs(data.initial(grid.x)) ** 2
    points = {"x": grid.x[..., None], "t": np.linspace(0, end, _SAMPLED_TIMES)}
    values, errors = with_rounding(data.problem.total_potential, data.values | points)
    in_g = (errors + 2 * UNIT_ROUNDOFF * abs(values)) * data.problem.coefficients(data.values)[1]
    rate = np.sqrt(np.mean(np.sum(masses[..., None] * in_g**2, axis=(0, 1))))
    # That release normalised with this very rule.
    norm_error = abs(masses.sum() - 1) if data.problem.normalize else 0.0
    return (
        end * (rate + UNIT_ROUNDOFF * abs(shift) * data.norm)
        + data.initial_rounding * data.scale
        + norm_error
    )


def _was_seen_by_format_1(data: RowData) -> bool:
    """That release probed at fixed places, which is enough for wide and smooth features."""
    row, given = data.configuration, data.problem.data

    def is_plain(partition: Partition, declared: tuple[float, ...], intervals: int) -> bool:
        probes = _FORMAT_1_PROBES if row.adaptive else min(_FORMAT_1_PROBES, intervals)
        width, rough = np.ptp(declared) / probes, np.append(partition.jumps, partition.kinks)
        smooth = partition.cuts[~np.isin(partition.cuts, rough)]
        return bool(
            near(rough, np.array(declared), 1e-9 * width).all() and np.diff(smooth).min() >= width
        )

    driven = [
        name for name in ("potential", "source") if name in given and "t" in given[name].names
    ]
    return all(
        is_plain(found.x, row.cuts, row.cells)
        and (name not in driven or is_plain(found.t, row.time_cuts, row.steps))
        for name, found in data.surveys.items()
    )
