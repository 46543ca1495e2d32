"""Checkpoints of earlier formats, in today's form."""

from typing import Any

import numpy as np

from jaxschro.accounting.ledger import Charge, Ledger
from jaxschro.inputs.leak import NO_SIGNAL
from jaxschro.scheme.record import SUMMED, TOTALS
from jaxschro.space.bisection import DEEPEST

_DEEPEST = 24
_TOTALS = (
    *("S1", "S2", "S3", "T1", "C", "D", "residual", "jump", "space", "time"),
    *("S0", "T0", "space_peak", "time_peak", "error", "bound"),
)


def migrated(checkpoint: dict[str, Any], version: int) -> dict[str, Any]:
    """It keeps its `format`, which tells whether it can be trusted."""
    if version == 1:
        _from_format_1(checkpoint)
    elif version == 2:
        charges, *others = checkpoint["run"]["ledger"]
        checkpoint["run"]["ledger"] = np.pad(charges, (0, len(Charge) - charges.size)), *others
    checkpoint["run"].setdefault("signal", NO_SIGNAL)
    return checkpoint | {"format": version}


def _from_format_1(checkpoint: dict[str, Any]) -> None:
    run = checkpoint["run"]
    history = run["tally"] = run["ledger"]
    totals = dict(zip(_TOTALS, history["totals"], strict=True))
    for name, terms in (("totals", TOTALS), ("largest_rates", SUMMED), ("one_offs", SUMMED)):
        history[name] = np.array(
            [history[name][_TOTALS.index(it)] if it in _TOTALS else 0.0 for it in terms]
        )
    # It kept the jumps as one sum, whatever their cause.
    ledger = Ledger(largest=totals["bound"]).enter(Charge.STEP, totals["residual"])
    effects = run["audit"]["effects"]
    run["ledger"] = ledger.enter(Charge.MESH_CHANGE, totals["jump"]).enter(
        Charge.MISFIT, sum(effects.values())
    )
    del run["audit"]["gross"]
    run["position"]["jumps"] = Charge.MESH_CHANGE if run["position"]["jumps"] else None
    if memory := checkpoint.get("memory"):
        memory |= memory.pop("own")
        checkpoint["marks"] = checkpoint["marks"] << (DEEPEST - _DEEPEST)
        if "floor" in memory:
            memory["floor"], memory["before"] = memory["floor"] << (DEEPEST - _DEEPEST), None
