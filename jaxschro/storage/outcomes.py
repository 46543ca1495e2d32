"""An outcome as the plain data of a batch file. `docs/outputs.md` describes the format."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxschro.notices import Notice
from jaxschro.problem.configuration import Configuration
from jaxschro.results.outcome import Outcome
from jaxschro.results.status import Status
from jaxschro.space.modal import ModalWaves
from jaxschro.space.wave import Frame, Wave
from jaxschro.storage.bases import Bases


def outcome_data(outcome: Outcome, bases: Bases) -> dict[str, Any]:
    """Its modes, if it has any, are on the disk when this returns."""
    data = {
        "configuration": outcome.configuration.as_data(),
        "status": outcome.status_text,
        "numbers": outcome.numbers,
        "warnings": list(map(str, outcome.warnings)),
        "hint": outcome.hint,
        "history": outcome.history,
        "meshes": outcome.meshes,
        "solver": outcome.backend,
        "uniform": outcome.uniform and outcome_data(outcome.uniform, bases),
    }
    if not isinstance(waves := outcome.waves, ModalWaves):
        splines = [(t, wave.nodes, wave.coefficients, *wave.frame) for t, wave in waves.items()]
        return data | {"waves": splines}
    basis = bases.write(waves.modes)
    meshes = [
        (t, None if np.array_equal(nodes, basis.mesh) else nodes) for t, nodes in outcome.meshes
    ]
    modal: dict[str, Any] = {
        "basis": basis.digest,
        "times": waves.times,
        "amplitudes": waves.amplitudes,
    }
    modal |= {} if waves.owners is None else {"owners": waves.owners}
    return data | modal | {"meshes": meshes}


def outcome_from(data: dict[str, Any], bases: Bases) -> Outcome:
    """Raises `MissingBasis` if its modes cannot be read."""
    configuration = Configuration.from_data(data["configuration"])

    def is_ring(nodes: np.ndarray) -> bool:
        """A moving window is shorter than the domain, and has ends of its own."""
        return configuration.periodic and bool(np.ptp(nodes) == np.ptp(configuration.cuts))

    waves: Mapping[float, Wave]
    if "basis" in data:
        basis = bases.read(data["basis"])
        waves = ModalWaves(
            basis.modes, tuple(data["times"]), data["amplitudes"], data.get("owners")
        )
        meshes = [(t, basis.mesh if nodes is None else nodes) for t, nodes in data["meshes"]]
    else:
        waves = {
            t: Wave(nodes, coefficients, is_ring(nodes), Frame(*frame))
            for t, nodes, coefficients, *frame in data["waves"]
        }
        meshes = [(t, nodes) for t, nodes in data["meshes"]]
    return Outcome(
        configuration,
        next(status for status in Status if data["status"].startswith(status)),
        data["status"],
        data["numbers"],
        waves,
        tuple(map(Notice.read, data["warnings"])),
        data["hint"],
        data["history"],
        meshes,
        data["uniform"] and outcome_from(data["uniform"], bases),
        data.get("solver"),
    )
