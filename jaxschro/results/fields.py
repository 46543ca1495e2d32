"""The waves of all rows on equally spaced points."""

import numpy as np

from jaxschro.coordinates import LETTERS
from jaxschro.errors import InputError
from jaxschro.problem.rows import groups, in_tiles, numbered
from jaxschro.results.block import Block
from jaxschro.results.solution import DROPPED
from jaxschro.results.table import Table
from jaxschro.space.ends import onto_domain
from jaxschro.space.wave import flux

_AT_ONCE = 4_000_000  # samples in one product, which bounds the memory beside the result


def fields_of(table: Table, points: list[int]) -> dict[str, np.ndarray]:
    """See `Results.fields`."""
    blocks, surfaces = table.blocks, table.description.surfaces
    if len({len(row.times) for block in blocks for row in block.rows.settings}) != 1:
        raise InputError("fields need finished rows that save the same number of times.")
    if not all(block.has_waves("final") for block in blocks):
        raise InputError(f"fields need waves, which were not kept. {DROPPED}")
    if all(block.has_waves("all") for block in blocks):
        times = [block.rows.setting(lambda row: row.times) for block in blocks]
    else:
        times = [block.rows.final_times[:, None] for block in blocks]
    domains = [block.rows.setting(lambda row: row.ends) for block in blocks]
    t, ends = table.stacked(times), table.stacked(domains)
    is_run = ~np.isnan(ends[:, 0, 0])
    t[~is_run], ends[~is_run] = t[is_run][0], ends[is_run][0]
    shape = (*t.shape, max(surfaces, 1))
    u = np.full((*shape, *points), complex(np.nan))
    current = np.full((*shape, len(points), *points), np.nan)
    for block, wanted, (indices, places) in zip(blocks, times, table.members(), strict=True):
        if block.waves and places.size:
            _sample(block.take(places), wanted[places], indices, u, current)
    if len(points) == 1:
        current = current[:, :, :, 0]
    if not surfaces:
        u, current = u[:, :, 0], current[:, :, 0]
    axes = {}
    for letter, count, of_rows in zip(LETTERS, points, ends.swapaxes(0, 1), strict=False):
        left, right = of_rows[0] if (of_rows == of_rows[0]).all() else of_rows.T
        axes[letter] = np.linspace(left, right, count, axis=-1)
    axes["t"] = t[0] if (t == t[0]).all() else t
    return axes | {"u": u, "density": abs(u) ** 2, "current": current}


def _sample(
    block: Block, wanted: np.ndarray, indices: np.ndarray, u: np.ndarray, current: np.ndarray
) -> None:
    """Fills these `indices` of `u` and `current`, at those `wanted` times that the rows reached."""
    assert block.waves is not None
    row, saved = block.rows.first, block.waves.times
    lines = [np.linspace(a, b, count) for (a, b), count in zip(row.ends, u.shape[3:], strict=True)]
    if row.periodic:  # A moving window does not know that it lies on a ring.
        lines[0] = onto_domain(lines[0], np.array(row.cuts), periodic=True)
    size = u[0, 0, 0].size
    columns = np.empty(wanted.shape, int)
    for alike in groups(block.rows.kinds):
        known = {t: column for column, t in enumerate(saved[alike[0]].tolist())}
        columns[alike] = [known.get(t, -1) for t in wanted[alike[0]].tolist()]
    for surface in range(u.shape[2]):
        waves = block.waves.on_surface(surface)
        for alike in groups(numbered(map(bytes, columns))):
            reached = np.flatnonzero(columns[alike[0]] >= 0)
            for times in in_tiles(reached, _AT_ONCE // size):
                for rows in in_tiles(alike, _AT_ONCE // (times.size * size)):
                    values, slopes = waves.part(rows, columns[rows[0], times]).sampled(lines)
                    place = indices[rows, None], times, surface
                    alphas = block.rows.alphas[:, rows, None, *[None] * len(lines)]
                    u[place] = values
                    current[place] = np.moveaxis(flux(alphas, values, np.array(slopes)), 0, 2)
