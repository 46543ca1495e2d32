"""The diabatic and adiabatic populations of coupled rows, at all of their saved times."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jaxschro.analysis.groups import Rows
from jaxschro.analysis.projectors import Pieces, multiplicities, pieces_of, splitting_of, values_of
from jaxschro.backend.arrays import real_times
from jaxschro.formulas.features.many_rows import survey_each
from jaxschro.formulas.features.survey import merged
from jaxschro.formulas.formula import Formula
from jaxschro.inputs.meanings import swept_names
from jaxschro.inputs.starts import single_names
from jaxschro.problem.problem import Problem
from jaxschro.results.answers import bar_of_mass
from jaxschro.shapes import Array, Scalar, Values
from jaxschro.space.grid import gauss_rule, points_for
from jaxschro.space.modal import ModalWaves
from jaxschro.space.splines import containing_cells, spline_tables
from jaxschro.space.wave import Wave

_QUADRATURE_SHARE = 0.02  # of the bound times the norm, at which the quadrature aims
_FINEST, _COARSEST = 1e-13, 1e-5  # of those aims, relative to the mass
_MOST_COEFFICIENTS = 2_000_000  # of the waves of one batch, which bounds the memory
_AT_ONCE = 2000  # pieces of waves, so that their samples stay in the cache


class Populations(NamedTuple):
    """Each has a last axis of saved times."""

    values: np.ndarray  # of the surfaces, and then of the adiabatic levels
    bars: np.ndarray
    potential_energy: np.ndarray  # with the couplings; it has no bar


def by_surface(rows: Rows, surfaces: int) -> list[Rows]:
    """The rows as if each surface were alone, with its own modes and the bound of the whole."""
    parts: list[dict] = [{} for _ in range(surfaces)]
    modes: dict[tuple[int, int], Wave] = {}
    for i, row in rows.items():
        waves = row.waves
        assert isinstance(waves, ModalWaves)
        for j, part in enumerate(parts):
            is_own = waves.owners == j
            if (key := (id(waves.modes), j)) not in modes:
                modes[key] = replace(waves.modes, coefficients=waves.modes.coefficients[:, is_own])
            own = ModalWaves(modes[key], waves.times, waves.amplitudes[is_own])
            part[i] = replace(row, waves=own)
    return list(parts)


def populations_of(problem: Problem, parts: Sequence[Rows]) -> dict[int, Populations]:
    """`parts` are the rows `by_surface`."""
    splitting, rows = splitting_of(problem), parts[0]
    alike: dict[tuple, list[int]] = defaultdict(list)
    is_driven = problem.time_dependent
    entries = problem.entries.values()
    single = {name for entry in entries for name in single_names(entry)}
    for i, row in rows.items():
        shared = (row.configuration.values[name] for name in sorted(single))
        end = is_driven and row.configuration.final_time
        alike[id(_modal(rows, i).modes), end, *shared].append(i)
    found = {}
    for members in alike.values():
        sums = _integrated(problem, splitting, parts, members)
        ends = np.cumsum([len(rows[i].waves) for i in members])[:-1]
        for i, own in zip(members, np.split(sums, ends, axis=1), strict=True):
            values, missed = own[: 2 * len(parts)], np.zeros((2 * len(parts), own.shape[1]))
            missed[len(parts) :] = own[2 * len(parts) : -1]
            bars = bar_of_mass(values + missed, rows[i].assured_bound) + missed
            found[i] = Populations(values.clip(0), bars, own[-1])
    return found


def _modal(rows: Rows, i: int) -> ModalWaves:
    waves = rows[i].waves
    assert isinstance(waves, ModalWaves)
    return waves


def _integrated(
    problem: Problem, splitting: list[Formula], parts: Sequence[Rows], members: list[int]
) -> np.ndarray:
    """The `_sums` over the domain, for the saved waves of rows that share their modes."""
    rows = [parts[0][i] for i in members]
    first, counts = rows[0].configuration, [len(row.waves) for row in rows]
    entries = set(problem.entries.values())
    of_rows = {
        name: np.array([row.configuration.values[name] for row in rows]) for name in first.values
    }
    domain = first.cuts[0], first.cuts[-1]
    surveys = [survey_each(entry, of_rows, domain, first.final_time) for entry in entries]
    seen = merged([found for of_entry in surveys for found in of_entry])
    used = frozenset().union(*(entry.names for entry in entries))
    swept = swept_names([row.configuration.values for row in rows], used - {"x", "t"})
    varying = {"t": np.concatenate([row.times for row in rows])} if "t" in used else {}
    varying |= {name: np.repeat(of_rows[name], counts) for name in sorted(swept)}
    bounds = np.repeat([row.assured_bound for row in rows], counts)
    modes = [_modal(part, members[0]).modes for part in parts]
    amplitudes = [np.hstack([_modal(part, i).amplitudes for i in members]) for part in parts]
    cuts = np.union1d(modes[0].nodes, seen.x.cuts)
    sums = np.zeros((3 * len(parts) + 1, bounds.size))
    most = max(1, _MOST_COEFFICIENTS // (len(parts) * len(modes[0].coefficients)))
    for chosen in _batches([np.zeros(bounds.size), *varying.values()], most):
        values: dict[str, Scalar] = {"t": 0.0, **first.values}
        values |= {name: value[chosen[:, 0]] for name, value in varying.items()}
        some = [own[:, chosen.ravel()] for own in amplitudes]
        splines = np.array(
            [real_times(own.coefficients, c) for own, c in zip(modes, some, strict=True)]
        )
        coefficients = splines.reshape(*splines.shape[:2], *chosen.shape)
        masses = (abs(np.concatenate(some)) ** 2).sum(axis=0).reshape(chosen.shape)
        aims = np.fmin(_QUADRATURE_SHARE * bounds[chosen] * masses**0.5, _COARSEST * masses)
        aims = np.maximum(aims, _FINEST * masses) / cuts.size + np.finfo(float).tiny
        shares, points = _shares(modes[0], coefficients, aims), points_for(modes[0].degree)
        for pieces in pieces_of(splitting, values, cuts, points, shares):
            sums[:, chosen] += _sums(pieces, modes[0], coefficients, problem.entries[0, 0], values)
    is_unseen = [any(found.unseen for found in of_row) for of_row in zip(*surveys, strict=True)]
    sums[2 * len(parts) : -1, np.repeat(is_unseen, counts)] = np.nan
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
    pieces: Pieces, splines: Wave, coefficients: np.ndarray, offset: Formula, values: Values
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
    for some in (slice(first, first + count) for first in range(0, cells.size, count)):
        nearby = cells[some, None] + np.arange(splines.degree + 1)
        own = np.ascontiguousarray(coefficients[:, nearby, owners[some, None]])
        u = (table[some] @ own.view(float)).view(complex)
        products = [u[i].conj() * u[j] for i, j in triangle]
        if not np.iscomplexobj(weights):
            products = [entry.real for entry in products]
        forms = (weights[some] @ np.concatenate(products, axis=1)).real
        present, starts = np.unique(owners[some], return_index=True)
        sums[present] += np.add.reduceat(forms, starts)
    return sums.swapaxes(0, 1)


def _weights(pieces: Pieces, offset: Array) -> np.ndarray:
    """Each of the sums is a matrix between two waves: `(pieces, sums, triangle × points)`."""
    surfaces = len(pieces.doubts)
    rows, columns = np.triu_indices(surfaces)
    identity = (rows == columns)[:, None, None]
    weights = np.empty(
        (pieces.left.size, 3 * surfaces + 1, *pieces.matrix.shape[:2]), pieces.matrix.dtype
    )
    diabatic, adiabatic, missed, energy = np.split(
        np.moveaxis(weights, 0, -1), surfaces * np.arange(1, 4)
    )
    diabatic[:] = np.equal.outer(range(surfaces), rows)[..., None, None] * identity
    adiabatic[:] = pieces.projectors * multiplicities(surfaces)[:, None, None]
    missed[:] = pieces.doubts[:, None, None] * identity
    energy[:] = pieces.matrix * multiplicities(surfaces)[:, None, None] + offset * identity
    return weights.reshape(*weights.shape[:2], -1)


def _splines_on(pieces: Pieces, splines: Wave) -> tuple[np.ndarray, np.ndarray]:
    """The cells, and their splines as `(pieces, points, splines)` times the weights' roots."""
    nodes, (abscissae, weights) = splines.nodes, gauss_rule(points_for(splines.degree))
    # Most pieces recur in other potentials.
    distinct, which = np.unique(pieces.left + 1j * pieces.widths, return_inverse=True)
    left, widths = distinct.real, distinct.imag[:, None]
    cells = containing_cells(nodes, left)
    offsets = (left - nodes[cells])[:, None] + widths * abscissae
    (table,) = spline_tables(nodes, splines.degree, cells, offsets, 0, splines.periodic)
    return cells[which], (table.swapaxes(1, 2) * np.sqrt(widths * weights)[..., None])[which]
