"""Checkpoints of earlier formats, in today's form."""

from typing import Any

import numpy as np

from jaxschro.accounting.ledger import Charge, Ledger
from jaxschro.inputs.leak import NO_SIGNAL
from jaxschro.scheme.record import SUMMED, TOTALS
from jaxschro.space.meshes.bisection import DEEPEST

_DEEPEST = 24
_TOTALS = (
    *("S1", "S2", "S3", "T1", "C", "D", "residual", "jump", "space", "time"),
    *("S0", "T0", "space_peak", "time_peak", "error", "bound"),
)
# Formats 1 and 2 kept a controller's state flat. Each name goes to a field, or to a record's field.
_STATE_FIELDS = {
    **{"changes": "log.changes", "meshes": "log.meshes", "mesh_stride": "log.stride"},
    **{"capacities": "effort.capacities", "work": "effort.work"},
    **{"cutoff": "filter.cutoff", "sharpness": "filter.order", "cleanings": "filter.cleanings"},
    **{"moved": "jump.distance", "eta": "jump.eta", "gap": "jump.gap", "before": "before_jump"},
    **{"best": "in_space.best", "futile": "in_space.futile", "careful": "no_growth_until"},
    **{"best_in_time": "in_time.best", "futile_in_time": "in_time.futile"},
    **{"changed_at": "last_change.t", "changed_after": "last_change.step"},
    **{"margin": "last_change.margin", "tolerance": "lowered_tolerance", "centre": "cut_centre"},
}


def migrated(checkpoint: dict[str, Any], version: int) -> dict[str, Any]:
    """The checkpoint keeps its `format`, which tells whether it can be trusted."""
    if version == 1:
        _from_format_1(checkpoint)
    if version <= 2:
        _from_format_2(checkpoint)
    return checkpoint | {"format": version}


def _from_format_2(checkpoint: dict[str, Any]) -> None:
    run = checkpoint["run"]
    charges, *others = run["ledger"]
    run["ledger"] = np.pad(charges, (0, len(Charge) - charges.size)), *others
    run["discretisation"] = dict(zip(("nodes", "capacity", "shift"), run.pop("stage"), strict=True))
    run["history"], run["misfit_totals"] = run.pop("tally"), run.pop("audit")
    run["fingerprint"], run["signal"] = run.pop("view", None), NO_SIGNAL
    state = checkpoint["state"] = {}
    for old_name, value in checkpoint.pop("memory", {}).items():
        record, _, name = _STATE_FIELDS.get(old_name, old_name).rpartition(".")
        (state.setdefault(record, {}) if record else state)[name] = value


def _from_format_1(checkpoint: dict[str, Any]) -> None:
    run = checkpoint["run"]
    history = run["tally"] = run["ledger"]
    totals = dict(zip(_TOTALS, history["totals"], strict=True))
    for name, terms in (("totals", TOTALS), ("largest_rates", SUMMED), ("one_offs", SUMMED)):
        history[name] = np.array(
            [history[name][_TOTALS.index(term)] if term in _TOTALS else 0.0 for term in terms]
        )
    # That format kept the jumps as one sum, whatever their cause.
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
