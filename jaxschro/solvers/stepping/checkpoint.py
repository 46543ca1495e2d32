"""A run as the plain data of a checkpoint, which is always that of a single row."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxschro.accounting.history import History
from jaxschro.accounting.ledger import Ledger
from jaxschro.accounting.misfit import MisfitTotals
from jaxschro.backend.structs import map_arrays
from jaxschro.inputs.leak import Signal
from jaxschro.solvers.stepping.discretisation import Discretisation
from jaxschro.solvers.stepping.run import AtStart, Position, Run
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.space.wave import Wave
from jaxschro.storage.archive import digest
from jaxschro.storage.reuse import still_holds


def run_data(run: Run) -> dict[str, Any]:
    disc = run.discretisation
    return {
        "discretisation": {"nodes": disc.nodes, "capacity": disc.capacity, "shift": disc.shift},
        "fingerprint": _fingerprint(run.setup),
        "u": run.u,
        "defect": run.defect,
        "ledger": run.ledger,
        "signal": run.signal,
        "start": vars(run.start),
        "position": vars(run.position),
        "history": vars(run.history),
        "misfit_totals": vars(run.misfit_totals),
        "waves": [(t, wave.nodes, wave.coefficients) for t, wave in run.waves.items()],
    }


def restore_run(setup: Setup, data: dict[str, Any]) -> Run:
    return Run(
        Discretisation(setup, **data["discretisation"]),
        data["u"],
        data["defect"],
        ledger=Ledger(*data["ledger"]),
        signal=Signal(*data["signal"]),
        start=AtStart(**data["start"]),
        position=Position(**data["position"]),
        history=History(**data["history"]),
        misfit_totals=MisfitTotals(**data["misfit_totals"]),
        waves={
            t: Wave(nodes, coefficients, setup.configuration.periodic)
            for t, nodes, coefficients in data["waves"]
        },
    )


def row_of(run: Run, place: int) -> Run:
    """One row of a cohort as a run of its own."""

    def pick(part: Any) -> Any:
        return part[..., place][()] if np.ndim(part) else part

    disc, signal = run.discretisation, run.signal
    setup = Setup.of(run.setup.data.part(np.array([place])))
    names = "u", "defect", "start", "history", "ledger", "misfit_totals"
    return replace(
        run,
        discretisation=Discretisation(setup, disc.nodes, disc.capacity, pick(disc.shift)),
        position=replace(run.position),
        waves={
            t: replace(wave, coefficients=pick(wave.coefficients)) for t, wave in run.waves.items()
        },
        signal=signal._replace(values=pick(signal.values)) if signal.times.size else signal,
        **{name: map_arrays(pick, getattr(run, name)) for name in names},
    )


def usable(setup: Setup, checkpoint: dict[str, Any] | None) -> dict[str, Any] | None:
    """The checkpoint, unless it is of another problem or its release may have got this wrong."""
    if checkpoint is None:
        return None
    run, configuration = checkpoint["run"], setup.configuration
    if checkpoint["format"] > 1:
        is_alike = run["fingerprint"] == _fingerprint(setup)
    else:
        is_alike = (setup.cuts, setup.time_cuts) == (configuration.cuts, configuration.time_cuts)
    bound, shift = float(Ledger(*run["ledger"]).bound), run["discretisation"]["shift"]
    is_right = is_alike and still_holds(setup.data, checkpoint["format"], bound, shift)
    return checkpoint if is_right else None


def _fingerprint(setup: Setup) -> str:
    """Identifies the problem as stepped. A row's moving windows may differ between machines."""
    data = {name: formula.identity for name, formula in setup.problem.data.items()}
    return digest([data, setup.configuration.cuts, setup.configuration.final_time])
