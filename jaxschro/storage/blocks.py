"""A block as the plain data of a batch file. `docs/outputs.md` describes the format."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxschro.formulas.arrays import Entries
from jaxschro.notices import Notice
from jaxschro.problem.configuration import Configuration
from jaxschro.problem.rows import Rows, numbered
from jaxschro.results.block import Block
from jaxschro.results.outcome import Outcome
from jaxschro.results.status import Status
from jaxschro.space.wave import Frame, Wave
from jaxschro.storage.bases import Bases
from jaxschro.waves.fourier import FourierWaves
from jaxschro.waves.fourier_line import LineWaves
from jaxschro.waves.interface import RowWaves, Waves
from jaxschro.waves.modal import ModalWaves
from jaxschro.waves.splines import SplineWaves

_KINDS_OF_WAVES: dict[str, type[Waves]] = {
    "splines": SplineWaves,
    "modes": ModalWaves,
    "fourier": LineWaves,
    "fourier box": FourierWaves,
}


def block_data(block: Block, bases: Bases) -> dict[str, Any]:
    """Its modes, if it has any, are on the disk when this returns."""
    rows = block.rows
    last = block.waves.wave(0, -1).places if block.waves and block.meshes else ()
    return {
        "keys": block.keys,
        "settings": [settings.as_data() for settings in rows.settings],
        "kinds": rows.kinds,
        "values": {name: _column_data(column) for name, column in rows.values.items()},
        "status": block.status_text,
        "numbers": block.numbers,
        "times": block.times,
        "waves": block.waves and block.waves.as_data(bases.write),
        "warnings": block.warnings,
        "hints": block.hints,
        "history": block.history,
        "meshes": [
            (t, None if np.array_equal(nodes, last) else nodes) for t, nodes in block.meshes
        ],
        "solver": block.backend,
        "uniform": block.uniform and block_data(block.uniform, bases),
        "reference": block.reference and block_data(block.reference, bases),
    }


def block_from(data: Mapping[str, Any], bases: Bases) -> Block:
    """Raises `MissingBasis` if its modes cannot be read."""
    settings = list(map(Configuration.from_data, data["settings"]))
    values = {name: _column_from(column) for name, column in data["values"].items()}
    stored = data["waves"]
    waves = stored and _KINDS_OF_WAVES[stored["kind"]].from_data(stored, bases.read)
    return Block(
        Rows(settings, data["kinds"], values, np.array(data["keys"], object)),
        _status_of(data["status"]),
        data["status"],
        data["numbers"],
        times=data["times"],
        waves=waves,
        warnings=warnings_from(data["warnings"]),
        hints=data["hints"],
        history=data["history"],
        meshes=_meshes_from(data["meshes"], waves),
        uniform=data["uniform"] and block_from(data["uniform"], bases),
        backend=data["solver"],
        reference=data["reference"] and block_from(data["reference"], bases),
    )


def warnings_from(data: Sequence[Sequence[Sequence[str]]]) -> list[tuple[Notice, ...]]:
    """The warnings of each row. A warning is stored as its code and its explanation."""
    return [tuple(Notice.read(": ".join(pair)) for pair in row) if row else () for row in data]


def _meshes_from(data: Sequence[Sequence[Any]], waves: Waves) -> list[tuple[float, np.ndarray]]:
    return [(t, waves.wave(0, -1).places if nodes is None else nodes) for t, nodes in data]


def _column_data(column: np.ndarray) -> Any:
    """A parameter that is an array is stored once for all rows that share it."""
    if column.dtype != object:
        return column
    return {"arrays": [entries.array for entries in dict.fromkeys(column)], "of": numbered(column)}


def _column_from(data: Any) -> np.ndarray:
    if isinstance(data, np.ndarray):
        return data
    return np.array(list(map(Entries, data["arrays"])), object)[data["of"]]


def _status_of(text: str) -> Status:
    return next(status for status in Status if text.startswith(status))


def outcome_from(data: Mapping[str, Any], bases: Bases) -> Outcome:
    """Up to format 3, each row was stored by itself. It may raise `MissingBasis`."""
    configuration = Configuration.from_data(data["configuration"])

    def is_ring(nodes: np.ndarray) -> bool:
        """A moving window is shorter than the domain, and has ends of its own."""
        return configuration.periodic and bool(np.ptp(nodes) == np.ptp(configuration.cuts))

    waves: Mapping[float, Wave]
    meshes = [(t, nodes) for t, nodes in data["meshes"]]
    if "basis" in data:
        shapes, times = bases.read(data["basis"]), np.array([data["times"]])
        waves = RowWaves(ModalWaves(times, shapes, data["amplitudes"][:, None], data.get("owners")))
        meshes = [(t, shapes.splines.places if nodes is None else nodes) for t, nodes in meshes]
    else:
        waves = {
            t: Wave(nodes, coefficients, is_ring(nodes), Frame(*frame))
            for t, nodes, coefficients, *frame in data["waves"]
        }
    return Outcome(
        configuration,
        _status_of(data["status"]),
        data["status"],
        data["numbers"],
        waves,
        warnings=tuple(map(Notice.read, data["warnings"])),
        hint=data["hint"],
        history=data["history"],
        meshes=meshes,
        uniform=data["uniform"] and outcome_from(data["uniform"], bases),
        backend=data.get("solver"),
    )
