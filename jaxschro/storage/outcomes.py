"""An outcome as the plain data of a batch file. `docs/outputs.md` describes the format."""

from typing import Any

import numpy as np

from jaxschro.notices import Code, Notice
from jaxschro.problem.configuration import Configuration
from jaxschro.results.outcome import Outcome
from jaxschro.results.status import Status
from jaxschro.space.wave import Frame, Wave


def outcome_data(outcome: Outcome) -> dict[str, Any]:
    return {
        "configuration": outcome.configuration.as_data(),
        "status": outcome.status_text,
        "numbers": outcome.numbers,
        "warnings": list(map(str, outcome.warnings)),
        "hint": outcome.hint,
        "history": outcome.history,
        "meshes": outcome.meshes,
        "solver": outcome.backend,
        "uniform": outcome.uniform and outcome_data(outcome.uniform),
        "waves": [
            (t, wave.nodes, wave.coefficients, *wave.frame) for t, wave in outcome.waves.items()
        ],
    }


def outcome_from(data: dict[str, Any]) -> Outcome:
    configuration = Configuration.from_data(data["configuration"])

    def is_ring(nodes: np.ndarray) -> bool:
        """A moving window is shorter than the domain, and has ends of its own."""
        return configuration.periodic and bool(np.ptp(nodes) == np.ptp(configuration.cuts))

    texts = (warning.partition(": ") for warning in data["warnings"])
    return Outcome(
        configuration,
        next(status for status in Status if data["status"].startswith(status)),
        data["status"],
        data["numbers"],
        {
            t: Wave(nodes, coefficients, is_ring(nodes), Frame(*frame))
            for t, nodes, coefficients, *frame in data["waves"]
        },
        tuple(Notice(Code(code), explanation) for code, _, explanation in texts),
        data["hint"],
        data["history"],
        [(t, nodes) for t, nodes in data["meshes"]],
        data["uniform"] and outcome_from(data["uniform"]),
        data.get("solver"),
    )
