"""Redraw the gallery: `python plots/redraw.py`. It runs the studies that `results/` lacks."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from jaxschro.cli import main

GALLERY = {
    "experiment-1b": ["convergence.png"],
    "eps-scaling": ["sensitivity.png"],
    "coarse-answers": ["convergence.png"],
    "eps-cost": ["cost.png"],
    "electron-barrier": ["sweep.png"],
    "double-well": ["expectations.png"],
    "driven-well": ["sweep.png"],
    "harmonics": ["spectra.png"],
    "absorption": ["spectra.png"],
    "avoided-crossing": ["sweep.png", "surfaces.png"],
    "double-slit": ["snapshots.png", "observables.png"],
    "cone": ["density.gif"],
    "resolution-map": ["bound-map.png"],
    "tunnelling": ["sweep.png", "maps.png"],
    "caustic-tolerance": ["density-map.png", "density.gif"],
    "adaptive-case-2": ["history.png"],
    "adaptive-driven-2": ["effort.png", "mesh.png", "snapshots.png"],
    "observables-1": ["observables.png", "history.png"],
}

for study, figures in GALLERY.items():
    if main(["run", study]) != 0:
        raise SystemExit(f"{study} failed")
    for figure in figures:
        shutil.copy(Path("results", study, figure), Path(__file__).parent / f"{study}-{figure}")

tutorial = (Path(__file__).parent.parent / "docs/tutorial.md").read_text("utf-8")
code = "".join(re.findall(r"```python\n(.*?)```", tutorial, re.DOTALL))
subprocess.run([sys.executable, "-c", code], cwd="results", check=True)
for figure in re.findall(r'savefig\("(.*?)"\)', code):
    shutil.copy(Path("results", figure), Path(__file__).parent / f"tutorial-{figure}")
