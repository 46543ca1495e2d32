"""Compiles the kernels for an A100 without one, and holds the plan's memory against XLA's.

`.ci/card` runs this. Its arguments name variants; without any it takes all. Nothing runs on a card.
"""

# ruff: noqa: SLF001  (like a test, it looks inside the solver)
import os
import sys
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import jax
import numpy as np
from helpers import well
from jax.experimental import topologies
from launches import first_batch, first_launch, watch
from traffic import bytes_in_a_turn

from jaxschro.backend.kernels import USAGE, bytes_held
from jaxschro.backend.xla import compile_kernel
from jaxschro.scheme.options import block_for
from jaxschro.solvers.modes.costs import row_bytes
from jaxschro.solvers.modes.refinement import Refinement

ROWS = 256
DRIVEN = {"potential": "x**2 / 2 + x * sin(3 * t)"}
SOURCE, EXACT = {"source": "exp(-x**2 + 1j * t)"}, {"exact": "exp(-x**2 - 1j * t)"}
ABSORBER, RING = {"absorber": 0.5}, {"boundary": "periodic"}
SAVES = {"times": np.linspace(0, 0.5, 41).tolist()}


class Variant(NamedTuple):
    estimate: str
    problem: dict = {}
    settings: dict = {}
    over: dict = {"eps": np.linspace(0.2, 0.3, ROWS)}


OWN_MESHES = {"cells": list(range(1009, 1025)), "eps": np.linspace(0.2, 0.3, ROWS // 16)}
VARIANTS = {
    "none": Variant("none"),
    "paper": Variant("paper"),
    "bound": Variant("bound"),
    "all": Variant("all"),
    "all-absorber": Variant("all", ABSORBER),
    "none-driven": Variant("none", DRIVEN),
    "none-saves": Variant("none", {}, SAVES),
    "all-driven": Variant("all", DRIVEN),
    "bound-order6-degree5": Variant("bound", {}, {"order": 6, "degree": 5}),
    "bound-order4-driven": Variant("bound", DRIVEN, {"order": 4}),
    "none-meshes": Variant("none", over=OWN_MESHES),
    "none-ring": Variant("none", RING),
    "none-exact-short": Variant("none", EXACT, {"cells": 64}),
    "paper-source-degree1": Variant("paper", SOURCE, {"degree": 1}),
    "none-order8-degree5": Variant("none", {}, {"order": 8, "degree": 5}),
    "paper-driven": Variant("paper", DRIVEN, {"cells": 256}),
    "none-order4-driven": Variant("none", DRIVEN, {"order": 4, "cells": 256}),
    "none-driven-degree5": Variant("none", DRIVEN, {"degree": 5}),
}


# Sweeps in a basis of modes, over the parameter `a`.
MODAL = {
    "modes-static": {"potential": "x**2 / 2 + a * x"},
    "modes-driven": {"potential": "x**2 / 2 + a * x * sin(3 * t)"},
    "modes-absorber": {"amplitude": "exp(-6 * (x - a)**2)"} | ABSORBER,
}


# Sweeps on a Fourier grid, likewise.
TWO = {"amplitude": ["exp(-6 * x**2)", 0]}
BOX = {"domain": [[-3, 3], [-3, 3]], "amplitude": "exp(-6 * (x**2 + y**2))"}
FOURIER = {
    "fourier-static": {"potential": "x**2 / 2 + a * x"},
    "fourier-driven": {"potential": "cos(x - a * t)"},
    "fourier-absorber": {"potential": "a * x"} | ABSORBER,
    "fourier-coupled": {"potential": [["x", "a"], ["a", "-x"]]} | TWO,
    "fourier-coupled-driven": {"potential": [["x", "a * t"], ["a * t", "-x"]]} | TWO,
    "fourier-coupled-lossy": {"potential": [["x - 1j", "a * t"], ["a * t", "-x"]]} | TWO,
    "fourier-box": {"potential": "a * x * y"} | BOX,
    "fourier-box-driven": {"potential": "a * x * y * sin(t)"} | BOX | ABSORBER,
}


class Figures(NamedTuple):
    used: int  # bytes, by XLA
    planned: float
    moved: float  # bytes for each unknown and step
    seconds: float  # of the processor, to compile


def compiled_for_card(launch):
    """Also returns the seconds that this takes."""
    description = Path(__file__).with_name("a100.txtpb").read_text()
    card = topologies.get_topology_desc("a100", "cuda", target_config=description, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(card.devices[0])
    shapes = [own.update(sharding=sharding) for own in launch.shapes]
    start = sum(os.times()[:4])  # with those of the assembler, which is a child process
    with jax.enable_x64(True):
        compiled = compile_kernel(launch.function).lower(*shapes).compile()
    return compiled, sum(os.times()[:4]) - start


def of_steps(variant):
    settings = {"degree": 3, "cells": 1024, "steps": 1024, "estimate": variant.estimate}
    settings = {k: v for k, v in (settings | variant.settings).items() if k not in variant.over}
    problem, batch = first_batch(well(**variant.problem), settings, variant.over, "parallel")
    compiled, seconds = compiled_for_card(first_launch(problem, batch))
    work = batch.width * batch.capacity * block_for(batch.capacity)
    moved = bytes_in_a_turn(compiled.as_text()) / work
    return Figures(bytes_held(compiled), batch.memory, moved, seconds)


def of_modes(changes):
    """The kernels of the largest tile of rows."""
    settings = {"basis": "modes", "tolerance": 1e-4, "estimate": "bound"}
    problem = well(**changes, eps=0.02, parameters={"a": 0})
    over = {"a": np.linspace(-0.1, 0.1, 500)}
    attempt, tiles = Refinement._attempt, []

    def noted(refinement, basis, rows, **keywords):
        tiles.append((rows.size, row_bytes(basis, "parallel"), {}))
        return attempt(refinement, basis, rows, **keywords)

    with patch.object(Refinement, "_attempt", noted):
        batch = first_batch(problem, settings, over, "parallel")
        watch(*batch, lambda launch: tiles[-1][2].update({launch.name: launch}))
    rows, each, launches = max(tiles, key=itemgetter(0))
    compiled, seconds = zip(*map(compiled_for_card, launches.values()), strict=True)
    return Figures(max(map(bytes_held, compiled)), rows * each, np.nan, sum(seconds))


def of_fourier(changes):
    cells = 64 if "domain" in changes else 2048
    settings = {"basis": "fourier", "cells": cells, "steps": 100, "order": 6}
    problem, over = well(**changes, parameters={"a": 0}), {"a": np.linspace(0.1, 0.2, ROWS)}
    USAGE.planned_bytes = 0
    compiled, seconds = compiled_for_card(
        first_launch(*first_batch(problem, settings, over, "parallel"))
    )
    return Figures(bytes_held(compiled), USAGE.planned_bytes, np.nan, seconds)


def main(names):
    kinds = (of_steps, VARIANTS), (of_modes, MODAL), (of_fourier, FOURIER)
    every = {name: partial(of, variant) for of, table in kinds for name, variant in table.items()}
    if unknown := set(names) - set(every):
        return f"There is no variant {min(unknown)}. Choose among {', '.join(every)}."
    print(f"{'variant':26}  XLA, MB plan, MB  ratio  bytes compiling, s")
    missed = []
    for name in names or every:
        used, planned, moved, seconds = every[name]()
        memory = f"{used / 1e6:8.0f} {planned / 1e6:8.0f} {planned / used:6.2f}"
        print(f"{name:26} {memory} {moved:6.0f} {seconds:12.0f}", flush=True)
        if not used <= planned <= 2 * used:
            missed.append(name)
    return f"The plan is not within 1 to 2 times XLA's memory: {', '.join(missed)}" if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
