"""A run as the plain data of a checkpoint."""

from typing import Any

from jaxschro.drivers.audit import Audit
from jaxschro.drivers.course import Course
from jaxschro.drivers.leak import Signal
from jaxschro.drivers.ledger import Ledger
from jaxschro.drivers.reuse import still_holds
from jaxschro.drivers.run import Position, Run, Start
from jaxschro.drivers.stage import Stage
from jaxschro.drivers.tally import Tally
from jaxschro.results.archive import digest
from jaxschro.space.wave import Wave

_PARTS = {"start": Start, "position": Position, "tally": Tally, "audit": Audit}


def run_data(run: Run) -> dict[str, Any]:
    return {
        "stage": [run.stage.nodes, run.stage.capacity, run.stage.shift],
        "view": _view(run.course),
        "u": run.u,
        "defect": run.defect,
        "ledger": run.ledger,
        "signal": run.signal,
        **{name: vars(getattr(run, name)) for name in _PARTS},
        "waves": [(t, wave.nodes, wave.coefficients) for t, wave in run.waves.items()],
    }


def restore_run(course: Course, data: dict[str, Any]) -> Run:
    return Run(
        Stage(course, *data["stage"]),
        data["u"],
        data["defect"],
        ledger=Ledger(*data["ledger"]),
        signal=Signal(*data["signal"]),
        **{name: kind(**data[name]) for name, kind in _PARTS.items()},
        waves={
            t: Wave(nodes, coefficients, course.configuration.periodic)
            for t, nodes, coefficients in data["waves"]
        },
    )


def usable(course: Course, checkpoint: dict[str, Any] | None) -> dict[str, Any] | None:
    """None if it is of another problem, or if its release may have got this one wrong."""
    if checkpoint is None:
        return None
    run, configuration = checkpoint["run"], course.configuration
    if checkpoint["format"] > 1:
        is_alike = run["view"] == _view(course)
    else:
        is_alike = (course.cuts, course.time_cuts) == (configuration.cuts, configuration.time_cuts)
    bound = float(Ledger(*run["ledger"]).bound)
    is_right = is_alike and still_holds(course, checkpoint["format"], bound, run["stage"][2])
    return checkpoint if is_right else None


def _view(course: Course) -> str:
    """A row's key does not fix its windows and legs, which may differ between machines."""
    it = course.configuration
    data = {name: formula.identity for name, formula in course.problem.data.items()}
    return digest([data, it.cuts, it.final_time])
