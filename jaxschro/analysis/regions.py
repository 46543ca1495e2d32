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
    """By column: each row's mass beside its bar. Rows that did not reach the end have none."""
    if block.status != Status.OK or not block.waves:
        return {}
    final = block.waves.part(times=[-1])
    surfaces = [final.on_surface(surface) for surface in range(max(1, description.surfaces))]
    rows, bounds, lost = block.rows, block.assured_bounds, final.rounding_of_masses[:, 0]
    answers = {}
    for name, region in description.regions.items():
        ends = ends_of_regions([region], rows)[:, 0]
        masses = [_masses_in(ends, rows, waves, bounds) for waves in surfaces]
        columns = description.with_surfaces(f"mass_{name}")
        for column, mass in zip(columns, [sum(masses), *masses], strict=False):
            answers[column] = np.transpose([mass, bar_of_mass(mass + lost, bounds) + lost])
    if description.momentum_regions:
        answers |= _masses_in_momentum(description, rows, surfaces, bounds)
    return answers


def _masses_in_momentum(
    description: Description, rows: Rows, surfaces: Sequence[Waves], bounds: np.ndarray
) -> dict[str, np.ndarray]:
    momenta = ends_of_regions(description.momentum_regions.values(), rows)
    wavenumbers = momenta.transpose(2, 3, 1, 0) / rows.hbar
    ring = rows.first.circumference
    found = [waves.momentum_masses(wavenumbers, bounds, ring) for waves in surfaces]
    if description.surfaces:
        total = MomentumMasses(*(np.sum(terms, axis=0) for terms in zip(*found, strict=True)))
        found.insert(0, total)
    pairs = [
        (values.clip(0), bar_of_mass(values + missed, bounds + np.sqrt(cut_off)) + missed)
        for values, missed, cut_off in found
    ]
    # The columns go region by region, each with its total and then its surfaces.
    by_column = np.transpose(pairs, (2, 0, 3, 1)).reshape(-1, len(rows), 2)
    return dict(zip(description.momenta, by_column, strict=True))


def ends_of_regions(regions: Collection[Sequence[Any]], rows: Rows) -> np.ndarray:
    """The ends as numbers, in the shape `(rows, regions, axes, 2)`."""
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
