"""The diabatic and adiabatic populations of coupled rows, at all of their saved times."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxschro.formulas.features.many_rows import survey_each
from jaxschro.formulas.features.survey import merged
from jaxschro.formulas.formula import Formula
from jaxschro.problem.problem import Problem
from jaxschro.problem.rows import Rows, groups
from jaxschro.shapes import Array, Scalar, Values
from jaxschro.space.grid import gauss_rule, points_for
from jaxschro.space.splines import containing_cells
from jaxschro.space.wave import Wave
from jaxschro.waves.integrals import bar_of_mass
from jaxschro.waves.interface import Populations
from jaxschro.waves.projectors import RulePieces, multiplicities, pieces_of, splitting_of, values_of

_QUADRATURE_SHARE = 0.02  # of the bound times the norm, at which the quadrature aims
_FINEST, _COARSEST = 1e-13, 1e-5  # of those aims, relative to the mass
_MOST_COEFFICIENTS = 2_000_000  # of the waves of one batch, which bounds the memory
_AT_ONCE = 2000  # pieces of waves, so that their samples stay in the cache


class SavedSplines(NamedTuple):
    """Saved waves, which are numbered like the entries of their `times`."""

    mesh: Wave
    splines_of: Callable[[np.ndarray], np.ndarray]  # some numbers, as (surfaces, splines, waves)
    times: np.ndarray  # (rows, times)
    masses: np.ndarray  # likewise


def populations_of(
    problem: Problem, rows: Rows, saved: SavedSplines, bounds: np.ndarray
) -> Populations:
    count, is_driven = problem.surfaces, problem.time_dependent
    single = {name for entry in problem.entries.values() for name in entry.single_names}
    numbers = np.arange(saved.times.size).reshape(saved.times.shape)
    sums = np.empty((3 * count + 1, *numbers.shape))
    for alike in groups(rows.labels(single, lambda row: is_driven and row.final_time)):
        found = _integrated(problem, rows.take(alike), saved, numbers[alike].ravel(), bounds[alike])
        sums[:, alike] = found.reshape(len(sums), alike.size, -1)
    values, missed = sums[: 2 * count], np.zeros_like(sums[: 2 * count])
    missed[count:] = sums[2 * count : -1]
    bars = bar_of_mass(values + missed, bounds[:, None]) + missed
    return Populations(values.clip(0), bars, sums[-1])


def _integrated(
    problem: Problem, rows: Rows, saved: SavedSplines, numbers: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """The `_sums` over the domain, with a last axis for the rows' waves, by their `numbers`."""
    first, counts, entries = rows.first, saved.times.shape[1], set(problem.entries.values())
    domain, splitting = (first.cuts[0], first.cuts[-1]), splitting_of(problem)
    surveys = [survey_each(entry, rows.values, domain, first.final_time) for entry in entries]
    seen = merged([found for of_entry in surveys for found in of_entry])
    used = frozenset().union(*(entry.names for entry in entries))
    varying = {"t": saved.times.take(numbers)} if "t" in used else {}
    for name in sorted(rows.swept(used - {"x", "t"})):
        varying[name] = np.repeat(rows.values[name], counts)
    bounds = np.repeat(bounds, counts)
    mesh, surfaces = saved.mesh, problem.surfaces
    cuts, sums = np.union1d(mesh.nodes, seen.x.cuts), np.zeros((3 * surfaces + 1, bounds.size))
    most = max(1, _MOST_COEFFICIENTS // (surfaces * len(mesh.coefficients)))
    for chosen in _batches([np.zeros(bounds.size), *varying.values()], most):
        values: dict[str, Scalar] = {"t": 0.0, **first.values}
        values |= {name: value[chosen[:, 0]] for name, value in varying.items()}
        splines = saved.splines_of(numbers[chosen.ravel()])
        coefficients = splines.reshape(*splines.shape[:2], *chosen.shape)
        mass = saved.masses.take(numbers[chosen])
        aims = np.fmin(_QUADRATURE_SHARE * bounds[chosen] * mass**0.5, _COARSEST * mass)
        aims = np.maximum(aims, _FINEST * mass) / cuts.size + np.finfo(float).tiny
        shares, points = _shares(mesh, coefficients, aims), points_for(mesh.degree)
        for pieces in pieces_of(splitting, values, cuts, points, shares):
            sums[:, chosen] += _sums(pieces, mesh, coefficients, problem.entries[0, 0], values)
    is_unseen = [any(found.unseen for found in of_row) for of_row in zip(*surveys, strict=True)]
    sums[2 * surfaces : -1, np.repeat(is_unseen, counts)] = np.nan
    return sums


def _batches(columns: list[np.ndarray], most: int) -> Iterator[np.ndarray]:
    """Indices as `(potentials, waves of each)`. Waves with equal `columns` share a potential."""
    _, kinds, counts = np.unique(columns, axis=1, return_inverse=True, return_counts=True)
    order = np.argsort(kinds.ravel(), kind="stable")
    for count in np.unique(counts):
        alike = order[np.repeat(counts == count, counts)].reshape(-1, count)
        height = max(1, most // count)
        for row, column in product(range(0, len(alike), height), range(0, count, most)):
            yield alike[row : row + height, column : column + most]


def _shares(
    splines: Wave, coefficients: np.ndarray, aims: np.ndarray
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """B-splines are a partition of unity, so their coefficients bound the density."""
    shares = ((coefficients.real**2 + coefficients.imag**2).sum(axis=0) / aims).max(axis=2)
    on_cells = sliding_window_view(shares, splines.degree + 1, axis=0).max(axis=2)
    return lambda x, owners: on_cells[containing_cells(splines.nodes, x), owners]


def _sums(
    pieces: RulePieces, splines: Wave, coefficients: np.ndarray, offset: Formula, values: Values
) -> np.ndarray:
    """For each wave: the populations, what the adiabatic ones may miss, and the potential energy.

    `coefficients` are `(surfaces, splines, potentials, waves)`. `offset` is what the matrix lacks.
    """
    (surfaces, _, potentials, waves), owners = coefficients.shape, pieces.owners
    cells, table = _splines_on(pieces, splines)
    x = pieces.left + pieces.widths * gauss_rule(table.shape[1])[0][:, None]
    weights = _weights(pieces, offset.evaluate(np, values_of(values, owners) | {"x": x}).real)
    sums, count = np.zeros((potentials, weights.shape[1], waves)), max(1, _AT_ONCE // waves)
    triangle = np.transpose(np.triu_indices(surfaces)).tolist()
    for first in range(0, cells.size, count):
        some = slice(first, first + count)
        nearby = cells[some, None] + np.arange(splines.degree + 1)
        local = np.ascontiguousarray(coefficients[:, nearby, owners[some, None]])
        u = (table[some] @ local.view(float)).view(complex)
        products = [u[i].conj() * u[j] for i, j in triangle]
        if not np.iscomplexobj(weights):
            products = [entry.real for entry in products]
        forms = (weights[some] @ np.concatenate(products, axis=1)).real
        present, starts = np.unique(owners[some], return_index=True)
        sums[present] += np.add.reduceat(forms, starts)
    return sums.swapaxes(0, 1)


def _weights(pieces: RulePieces, offset: Array) -> np.ndarray:
    """Each of the sums is a matrix between two waves: `(pieces, sums, triangle × points)`."""
    surfaces = len(pieces.doubts)
    rows, columns = np.triu_indices(surfaces)
    identity = (rows == columns)[:, None, None]
    shape = pieces.left.size, 3 * surfaces + 1, *pieces.matrix.shape[:2]
    weights = np.empty(shape, pieces.matrix.dtype)
    by_sum = np.moveaxis(weights, 0, -1)
    diabatic, adiabatic, missed, energy = np.split(by_sum, surfaces * np.arange(1, 4))
    diabatic[:] = np.equal.outer(range(surfaces), rows)[..., None, None] * identity
    adiabatic[:] = pieces.projectors * multiplicities(surfaces)[:, None, None]
    missed[:] = pieces.doubts[:, None, None] * identity
    energy[:] = pieces.matrix * multiplicities(surfaces)[:, None, None] + offset * identity
    return weights.reshape(*weights.shape[:2], -1)


def _splines_on(pieces: RulePieces, splines: Wave) -> tuple[np.ndarray, np.ndarray]:
    """The cells, and their splines as `(pieces, points, splines)` times the weights' roots."""
    nodes, (abscissae, weights) = splines.nodes, gauss_rule(points_for(splines.degree))
    # Most pieces recur in other potentials.
    distinct, which = np.unique(pieces.left + 1j * pieces.widths, return_inverse=True)
    left, widths = distinct.real, distinct.imag[:, None]
    cells = containing_cells(nodes, left)
    offsets = (left - nodes[cells])[:, None] + widths * abscissae
    (table,) = splines.tables(cells, offsets)
    return cells[which], (table.swapaxes(1, 2) * np.sqrt(widths * weights)[..., None])[which]
