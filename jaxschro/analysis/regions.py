"""The masses in regions of space and of momentum, at the final time."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxschro.formulas.syntax import names_in
from jaxschro.problem import checks
from jaxschro.problem.rows import Rows, groups
from jaxschro.results.block import Block
from jaxschro.results.description import Description
from jaxschro.results.status import Status
from jaxschro.space.ends import boxes
from jaxschro.waves.integrals import bar_of_mass
from jaxschro.waves.interface import MomentumMasses, Waves


def region_masses(block: Block, description: Description) -> dict[str, np.ndarray]:
    """As in `Observed.final`. Rows that did not reach the final time have none."""
    if block.status != Status.OK or not block.waves:
        return {}
    final, rows, bounds = block.waves.part(times=[-1]), block.rows, block.assured_bounds
    parts = [final.on_surface(surface) for surface in range(max(1, description.surfaces))]
    answers, lost = {}, final.rounding_of_masses[:, 0]
    for name, region in description.regions.items():
        masses = [
            _masses_in(ends_of_regions([region], rows)[:, 0], rows, waves, bounds)
            for waves in parts
        ]
        columns = description.with_surfaces(f"mass_{name}")
        for column, mass in zip(columns, [sum(masses), *masses], strict=False):
            answers[column] = np.transpose([mass, bar_of_mass(mass + lost, bounds) + lost])
    if regions := description.momentum_regions.values():
        wavenumbers, ring = (
            ends_of_regions(regions, rows).transpose(2, 3, 1, 0) / rows.hbar,
            rows.first.circumference,
        )
        found = [waves.momentum_masses(wavenumbers, bounds, ring) for waves in parts]
        if description.surfaces:
            total = MomentumMasses(*(np.sum(terms, axis=0) for terms in zip(*found, strict=True)))
            found.insert(0, total)
        pairs = [
            (values.clip(0), bar_of_mass(values + missed, bounds + np.sqrt(cut_off)) + missed)
            for values, missed, cut_off in found
        ]
        # The columns go region by region, each with its total and then its surfaces.
        by_column = np.transpose(pairs, (2, 0, 3, 1)).reshape(-1, len(rows), 2)
        answers |= dict(zip(description.momenta, by_column, strict=True))
    return answers


def ends_of_regions(regions: Collection[Sequence[Any]], rows: Rows) -> np.ndarray:
    """As `(rows, regions, axes, 2)`."""
    given = np.array(list(regions), object).ravel()
    ends = rows.each(
        lambda row: [checks.end(end, row.values) for end in given],
        rows.labels(names_in(given) & rows.values.keys()),
    )
    return ends.reshape(len(rows), len(regions), -1, 2)


def _masses_in(ends: np.ndarray, rows: Rows, waves: Waves, bounds: np.ndarray) -> np.ndarray:
    masses, row = np.zeros(len(rows)), rows.first
    for alike in groups(*ends.reshape(len(rows), -1).T):
        for box in boxes(ends[alike[0]].tolist(), row.ends.tolist(), row.rings):
            masses[alike] += waves.part(alike).masses(box, bounds[alike])[:, 0]
    return masses
