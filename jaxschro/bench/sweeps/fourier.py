"""The Fourier grid beside bare splitting, which gets whatever is cheapest for its true error."""

import math
import tomllib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxschro.bench.search import cheaper_than
from jaxschro.bench.sweeps.bare import Resolution, bare_splitting
from jaxschro.bench.sweeps.cases import Case
from jaxschro.bench.sweeps.measures import cold_and_warm, known_values, summary
from jaxschro.bench.timing import Entry, Timed, once, run_in_turn, seconds
from jaxschro.inputs.starts import InitialValues
from jaxschro.problem.axes import values_of
from jaxschro.problem.rows import groups, numbered
from jaxschro.solvers.fourier.data import BatchData
from jaxschro.solvers.fourier.kernel.splittings import splitting_for
from jaxschro.space.fourier.grid import regridded
from jaxschro.space.fourier.line import size_for
from jaxschro.study.file import read_study, shipped_studies

_STUDIES = Path(__file__).with_name("studies")
# By splitting at two resolutions, which agree to these digits.
KNOWN: dict[str, dict[str, dict[int, float]]] = {
    "caustic": {"spread": {0: 0.081697, 63: 0.080553}},
    "tweezer": {"position": {0: 1.001217, 1023: 4.036942}},
    "shape-map": {"mass_through": {0: 0.97560, 1023: 0.00984}},
    "zener": {"adiabatic_1": dict(enumerate([0.35023, 0.55968, 0.87074, 0.98328, 0.99972]))},
    "dual-crossing": {"surface_1": {0: 0.18585, 4: 0.66597, 7: 0.11620}},
    "three-crossing": {"surface_0": {0: 0.000201}, "surface_1": {0: 0.027557}},
    "sodium-iodide": {"surface_1": {0: 0.026300}},
    "extended-coupling": {"absorbed_right": {0: 0.698}},
    "flashes": {"population_start": {0: 0.049026, 1: 0.087540}},
    "ring-tail": {"mass_remaining": {0: 0.46658}},
    "torsion": {"across": dict(enumerate([0.897328, 0.902053, 0.903638]))},
    "cone": {"surface_1": {0: 0.219952}},
    "driven-dot": {"population_ground": {0: 0.991801, 255: 0.769992}},
    "double-slit": {"mass_fringe": {0: 0.274, 2: 0.056}},
}
FOR_OTHER_BASES = ("ring-tail",)
ON_A_BOX = ("torsion", "cone", "driven-dot", "double-slit")
WITHOUT_PEER = ("extended-coupling", "flashes")
_MOST_WORK = 50.0  # stages at each point and step of ours, up to which the search goes
_MANY_ROWS = 100  # More share one resolution, which their corners decide. Fewer each get their own.


class Share(NamedTuple):
    """Rows that the peer solves at one resolution."""

    rows: np.ndarray
    resolution: Resolution


def case_named(name: str) -> Case:
    tables = tomllib.loads(_file(name).read_text("utf-8"))
    statement = tables["problem"] | {"parameters": tables.get("parameters", {})}
    over = {key: values_of(given) for key, given in tables.get("sweep", {}).items()}
    tolerance = tables["method"]["tolerance"]
    return Case(name, statement, tolerance, over, tables.get("output", {}), KNOWN[name])


def against_bare_splitting(name: str, repeats: int, **resources: Any) -> Iterator[Entry]:
    """The peer runs in NumPy and in JAX. The faster counts, for first calls and for later ones."""
    case, study = case_named(name), read_study(_file(name))
    ours = Timed(partial(case.solve, basis="fourier", **resources)).run()
    initial, every = InitialValues(study.problem, study.rows), np.arange(len(study.rows))
    strengths = BatchData(study.problem, study.rows).layer_strengths[:, 0]
    in_numpy = partial(bare_splitting, initial, compiled=False, strengths=strengths)
    shares = []
    for rows in [every] if every.size > _MANY_ROWS else every[:, None]:
        deciding = np.array(case.corners) if rows.size > 1 else rows
        resolution = _cheapest(in_numpy, initial, deciding, case.tolerance, ours.answer)
        shares.append(Share(rows, resolution))
    joined = [
        Share(np.concatenate([shares[i].rows for i in alike]), shares[alike[0]].resolution)
        for alike in groups(numbered(share.resolution for share in shares))
    ]

    def peer(*, compiled: bool) -> None:
        fresh = InitialValues(study.problem, study.rows)
        for share in joined:
            bare_splitting(fresh, *share, compiled=compiled, strengths=strengths)

    peers = {
        "NumPy": Timed(partial(peer, compiled=False)).run(),
        "JAX": Timed(partial(peer, compiled=True)).run(),
    }
    run_in_turn([ours, *peers.values()], repeats - 1)
    first = min(peers.values(), key=lambda timed: timed.runs[0])
    later = min(peers.values(), key=lambda timed: timed.seconds)
    outer = dict.fromkeys([shares[0].resolution, shares[-1].resolution])
    details = {
        "peer": "; ".join("order {}, {} points, {} steps".format(*sizes) for sizes in outer),
        **{
            f"peer in {library}": f"{timed.runs[0]:.3g} s at first, then {timed.seconds:.3g} s"
            for library, timed in peers.items()
        },
        "ours": summary(ours.answer),
        **known_values(case, ours.answer),
    }
    fastest = Timed(later.program, [first.runs[0], *later.runs[1:]])
    yield from cold_and_warm(f"{name}: ours / bare splitting", ours, fastest, every.size, details)


def against_the_tweezer(repeats: int, **resources: Any) -> Iterator[Entry]:
    """These have absorbers or jumps in time, which bare splitting does not take."""
    tweezer = seconds(partial(case_named("tweezer").solve, basis="fourier", **resources))
    for case in map(case_named, WITHOUT_PEER):
        ours = Timed(partial(case.solve, basis="fourier", **resources)).run()
        details = {"ours": summary(ours.answer), **known_values(case, ours.answer)}
        entry = once(f"{case.name} / tweezer, first calls, s", ours.seconds, tweezer)
        yield entry | {"details": details}


def _cheapest(
    peer: Callable[[np.ndarray, Resolution], np.ndarray],
    initial: InitialValues,
    rows: np.ndarray,
    tolerance: float,
    ours: Any,
) -> Resolution:
    """The true waves are the peer's own, on a grid and with steps far finer than ours."""
    row, steps = initial.rows.first, int(np.max(ours["steps"][rows]))
    columns = [f"cells_{axis}" for axis in "xyz"[: len(row.box)]] or ["cells"]
    cells = np.array([int(np.max(ours[column][rows])) for column in columns])
    fine, rings = tuple((2 * cells).tolist()), (True,) * cells.size

    def spectra(resolution: Resolution) -> np.ndarray:
        waves = np.fft.fftn(peer(rows, resolution), axes=range(-cells.size, 0), norm="forward")
        flat = waves.reshape(*waves.shape[:2], -1) * np.sqrt(np.ptp(row.ends, axis=1).prod())
        return regridded(flat, resolution.shape, fine, rings)

    truth, best = spectra(Resolution(6, fine, 2 * steps)), None

    def distance(waves: np.ndarray) -> float:
        return float(np.linalg.norm(waves - truth, axis=(0, 2)).max())

    def holds_it(shape: tuple[int, ...]) -> bool:
        cut = regridded(truth, fine, shape, rings)
        return distance(regridded(cut, shape, fine, rings)) < tolerance

    # Each axis gets the fewest points that hold the true waves, and then they grow together.
    fewest = [
        next(
            size
            for size in np.unique(size_for(np.geomspace(count / 4, 2 * count, 50))).tolist()
            if holds_it((*fine[:axis], size, *fine[axis + 1 :]))
        )
        for axis, count in enumerate(cells)
    ]
    factors = np.geomspace(1, 1.6 * (cells / fewest).max(), 50)
    every = map(tuple, np.minimum(size_for(factors[:, None] * fewest), fine).tolist())
    shapes = {math.prod(shape): shape for shape in every}
    most = _MOST_WORK * cells.prod() * steps
    for order in (4, 6, 2):
        stages = len(splitting_for(order, initial.problem.surfaces).drifts)

        def error(points: int, steps: int, order: int = order) -> float:
            return distance(spectra(Resolution(order, shapes[points], steps)))

        if found := cheaper_than(most / stages, error, list(shapes), tolerance, first_steps=1):
            best = Resolution(order, shapes[found[0]], found[1])
            most = math.prod(found) * stages
    assert best is not None, "no resolution within the search reaches the tolerance"
    return best


def _file(name: str) -> Path:
    return file if (file := _STUDIES / f"{name}.toml").exists() else shipped_studies()[name]
