"""A run as the plain data of a checkpoint."""

from typing import Any

from jaxschro.accounting.history import History
from jaxschro.accounting.ledger import Ledger
from jaxschro.accounting.misfit import MisfitTotals
from jaxschro.inputs.leak import Signal
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.solvers.stepping.run import Position, Run, Start
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.space.wave import Wave
from jaxschro.storage.archive import digest
from jaxschro.storage.reuse import still_holds


def run_data(run: Run) -> dict[str, Any]:
    return {
        "stage": [run.discretisation.nodes, run.discretisation.capacity, run.discretisation.shift],
        "view": _view(run.setup),
        "u": run.u,
        "defect": run.defect,
        "ledger": run.ledger,
        "signal": run.signal,
        "start": vars(run.start),
        "position": vars(run.position),
        "tally": vars(run.history),
        "audit": vars(run.misfit_totals),
        "waves": [(t, wave.nodes, wave.coefficients) for t, wave in run.waves.items()],
    }


def restore_run(setup: Setup, data: dict[str, Any]) -> Run:
    return Run(
        Discretisation(setup, *data["stage"]),
        data["u"],
        data["defect"],
        ledger=Ledger(*data["ledger"]),
        signal=Signal(*data["signal"]),
        start=Start(**data["start"]),
        position=Position(**data["position"]),
        history=History(**data["tally"]),
        misfit_totals=MisfitTotals(**data["audit"]),
        waves={
            t: Wave(nodes, coefficients, setup.configuration.periodic)
            for t, nodes, coefficients in data["waves"]
        },
    )


def usable(setup: Setup, checkpoint: dict[str, Any] | None) -> dict[str, Any] | None:
    """None if it is of another problem, or if its release may have got this one wrong."""
    if checkpoint is None:
        return None
    run, configuration = checkpoint["run"], setup.configuration
    if checkpoint["format"] > 1:
        is_alike = run["view"] == _view(setup)
    else:
        is_alike = (setup.cuts, setup.time_cuts) == (configuration.cuts, configuration.time_cuts)
    bound = float(Ledger(*run["ledger"]).bound)
    is_right = is_alike and still_holds(setup.data, checkpoint["format"], bound, run["stage"][2])
    return checkpoint if is_right else None


def _view(setup: Setup) -> str:
    """A row's key does not fix its windows and legs, which may differ between machines."""
    it = setup.configuration
    data = {name: formula.identity for name, formula in setup.problem.data.items()}
    return digest([data, it.cuts, it.final_time])
