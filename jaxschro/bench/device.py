"""Each compiled solver on the accelerator beside the host: agreement, memory and speed.

All rows are packets in a harmonic well under a force, whose exact waves are known.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxschro.api import sweep
from jaxschro.backend.cache import keep_compiled_code
from jaxschro.backend.kernels import USAGE
from jaxschro.bench.exact import forced_packet
from jaxschro.bench.timing import Entry, Timed, once
from jaxschro.coordinates import as_positions, by_axis
from jaxschro.execution.devices import find_devices
from jaxschro.problem.problem import Problem
from jaxschro.results.results import Results
from jaxschro.results.solution import Solution

_DOMAIN, _END, _LOSS, _COUPLING = (-8, 8), 1.0, 0.2, 0.5
_POINTS = 801  # across a wave's mesh, at which waves are compared
_POINTS_ACROSS = 65  # likewise along `y`
_ROUNDING = 1e-9  # in L²: two runs on one mesh, with the same steps, differ by less
_MORE_ON_A_CARD = 16  # times the rows of a batched solver, since few would leave a card idle


class Variant(NamedTuple):
    rows: int  # on a CPU
    settings: dict[str, Any]
    is_driven: bool = False
    is_lossy: bool = False
    is_coupled: bool = False
    boundary: str = "walls"
    eps: float = 1.0
    has_two_axes: bool = False  # The wave then rests in the ground state along `y`.

    @property
    def has_given_mesh(self) -> bool:
        return not self.settings.keys() & {"tolerance", "tol_time"}

    @property
    def problem(self) -> Problem:
        potential: Any = "x**2 / 2 - force * x"
        if self.is_driven:
            potential += " * sin(2 * t)"
        if self.is_lossy:
            potential += f" - {_LOSS}j"
        initial: Any = "(pi * eps)**-0.25 * exp(-(x - 1)**2 / (2 * eps))"
        if self.has_two_axes:
            potential += " + y**2 / 2"
            initial += " * pi**-0.25 * exp(-y**2 / 2)"
        if self.is_coupled:
            potential, initial = [[potential, _COUPLING], [_COUPLING, potential]], [initial, 0]
        data = {"potential": potential, "initial": initial, "boundary": self.boundary}
        domain: Any = [_DOMAIN] * 2 if self.has_two_axes else _DOMAIN
        return Problem(domain, _END, eps=self.eps, parameters={"force": 0}, **data)

    def exact(self, x: np.ndarray, force: float) -> np.ndarray:
        """Returns the wave along `x` at the final time."""
        wave = forced_packet(
            self.eps, lambda t: force * (np.sin(2 * t) if self.is_driven else 1 + 0 * t), x, _END
        )
        if self.is_lossy:
            wave *= np.exp(-_LOSS * _END / self.eps)
        angle = _COUPLING * _END / self.eps
        return np.outer([np.cos(angle), -1j * np.sin(angle)], wave) if self.is_coupled else wave


_MESH = {"degree": 3, "cells": 128, "steps": 128, "estimate": "bound"}
_MODES = {"tolerance": 1e-6, "basis": "modes", "estimate": "bound"}
_FOURIER = {"tolerance": 1e-6, "basis": "fourier", "cells": 96}
_ADAPTIVE = {"degree": 3, "cells": 64, "order": 2, "frame": "fixed"}
VARIANTS = {
    "uniform": Variant(32, _MESH | {"estimate": "all"}),
    "driven": Variant(32, _MESH | {"order": 4}, is_driven=True),
    "ring": Variant(32, _MESH, is_lossy=True, boundary="periodic"),
    "moving": Variant(2, _MESH | {"frame": "moving"}, eps=1e-3),
    "tolerance": Variant(1, _ADAPTIVE | {"tolerance": 1e-2, "estimate": "bound"}),
    "paper": Variant(1, _ADAPTIVE | {"tol_time": 1e-3}),
    "modes-static": Variant(256, _MODES),
    "modes-driven": Variant(64, _MODES, is_driven=True),
    "modes-absorbing": Variant(8, _MODES, is_lossy=True),
    "modes-coupled": Variant(64, _MODES, is_coupled=True),
    "fourier-static": Variant(64, _FOURIER),
    "fourier-driven": Variant(
        64,
        {"basis": "fourier", "cells": 96, "steps": 64, "order": 4},
        is_driven=True,
        is_lossy=True,
    ),
    "fourier-coupled": Variant(32, _FOURIER, is_driven=True, is_coupled=True, boundary="periodic"),
    "fourier-box": Variant(8, _FOURIER | {"cells": 48}, is_driven=True, has_two_axes=True),
}


def beside_the_host(name: str, repeats: int, *, device: str, solver: str) -> Iterator[Entry]:
    """It needs a process of its own, since a card tells only the peak of its memory so far."""
    keep_compiled_code(wanted=False)
    variant, first = VARIANTS[name], find_devices(device)[0]
    count = variant.rows * (_MORE_ON_A_CARD if first.platform != "cpu" and variant.rows > 2 else 1)
    forces = np.linspace(0.1, 0.5, count)
    run = partial(sweep, variant.problem, {"force": forces}, **variant.settings, progress=False)
    compiled = partial(run, device=device, solver="parallel" if solver == "auto" else solver)
    compiled()
    ours, hosts = Timed(compiled).run(), Timed(partial(run, solver="host", workers=1)).run()
    what = f"{name}, {count:,} rows: host / {first.device_kind}, s"
    entry = once(what, hosts.seconds, ours.seconds)
    comparison = _compared(variant, ours.answer, hosts.answer)
    if not any(USAGE.running.values()):
        comparison["faults"].append("no compiled code ran")
    peak = (first.memory_stats() or {}).get("peak_bytes_in_use", USAGE.kernel_bytes)
    memory = {"planned_bytes": USAGE.planned_bytes or None, "peak_bytes": peak}
    yield entry | comparison | memory | {"compile_seconds": USAGE.compiling}


def _compared(variant: Variant, ours: Results, hosts: Results) -> Entry:
    """Runs that choose their resolution may choose differently, within their bounds."""
    if not (ours["assured"] & hosts["assured"]).all():
        doubted = next(row for row in (*ours, *hosts) if row and not row.assured)
        return {"faults": [f"a row is not assured: {doubted.status} {doubted.warnings}"]}
    differences, errors = np.transpose(
        [_distances(variant, ours[row], hosts[row]) for row in range(len(ours))]
    )
    allowed = _ROUNDING if variant.has_given_mesh else ours["bound"] + hosts["bound"]
    checks = {
        "the waves differ from the host's": (differences <= allowed).all(),
        "an error exceeds its bound": (errors <= ours["bound"]).all(),
    }
    return {
        "largest_difference": differences.max(),
        "largest_error_over_bound": (errors / ours["bound"]).max(),
        "faults": [fault for fault, holds in checks.items() if not holds],
    }


def _distances(variant: Variant, ours: Solution, hosts: Solution) -> np.ndarray:
    """Returns the L² distances of our wave from the host's and from the exact one."""
    nodes = by_axis(ours.nodes())[0]
    x, spacing = np.linspace(nodes[0], nodes[-1], _POINTS, retstep=True)
    exact, places = variant.exact(x, ours["force"]), as_positions([x])
    if variant.has_two_axes:
        y, across = np.linspace(_DOMAIN[0], _DOMAIN[1], _POINTS_ACROSS, retstep=True)
        exact = np.outer(exact, np.pi**-0.25 * np.exp(-(y**2) / 2 - 0.5j * _END))
        places, spacing = (x[:, None], y), spacing * across
    gaps = ours.u(places) - np.array([hosts.u(places), exact])
    return np.linalg.norm(gaps.reshape(2, -1), axis=1) * np.sqrt(spacing)


def remarks(entry: Entry) -> list[str]:
    """The lines that follow an entry's times."""
    lines = []
    if "largest_difference" in entry:
        ratio = entry["largest_error_over_bound"]
        lines.append(
            f"largest difference {entry['largest_difference']:.1e}; the bound "
            f"{'held' if ratio <= 1 else 'failed'}, with errors of up to {ratio:.2g} times it"
        )
    if "peak_bytes" in entry:
        planned = entry["planned_bytes"]
        plan = f"{planned / 1e6:,.1f} MB" if planned else "none, since the mesh adapts"
        lines.append(f"memory: planned {plan}; peak {entry['peak_bytes'] / 1e6:,.1f} MB")
    return lines + [f"FAULT: {fault}" for fault in entry.get("faults", ())]
