"""The diabatic and adiabatic populations of coupled rows, at all of their saved times."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxschro.analysis.groups import Rows
from jaxschro.analysis.projectors import Pieces, multiplicities, pieces_of, splitting_of
from jaxschro.backend.arrays import real_times
from jaxschro.formulas.features.many_rows import survey_each
from jaxschro.formulas.features.survey import merged
from jaxschro.formulas.formula import Formula
from jaxschro.inputs.meanings import swept_names
from jaxschro.problem.problem import Problem
from jaxschro.results.answers import bar_of_mass
from jaxschro.shapes import Values
from jaxschro.space.grid import gauss_rule, points_for
from jaxschro.space.modal import ModalWaves
from jaxschro.space.splines import containing_cells, spline_tables
from jaxschro.space.wave import Wave

_QUADRATURE_SHARE = 0.02  # of the bound times the norm, at which the quadrature aims
_FINEST, _COARSEST = 1e-13, 1e-5  # of those aims, relative to the mass
_MOST_COEFFICIENTS = 2_000_000  # of the waves of one batch, which bounds the memory
_MOST_POTENTIALS = 128  # in one batch; each adds the pieces that it needs to the rule of all
_MANY_WAVES = 32  # so many with one potential get a rule of their own
_AT_ONCE = 40_000  # samples of waves, so that they stay in the cache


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
    is_driven = any("t" in entry.names for entry in problem.entries.values())
    for i, row in rows.items():
        alike[id(_modal(rows, i).modes), is_driven and row.configuration.final_time].append(i)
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
    seen = merged(
        [own for entry in entries for own in survey_each(entry, of_rows, domain, first.final_time)]
    )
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
    for chosen, is_shared in _batches([np.zeros(bounds.size), *varying.values()], most):
        own = {name: value[chosen[:1] if is_shared else chosen] for name, value in varying.items()}
        values = {**first.values, **own}
        coefficients = np.array(
            [
                real_times(mode.coefficients, some[:, chosen])
                for mode, some in zip(modes, amplitudes, strict=True)
            ]
        )
        masses = sum(np.linalg.norm(some[:, chosen], axis=0) ** 2 for some in amplitudes)
        aims = np.fmin(_QUADRATURE_SHARE * bounds[chosen] * masses**0.5, _COARSEST * masses)
        aims = np.maximum(aims, _FINEST * masses) / cuts.size + np.finfo(float).tiny
        shares = _shares(modes[0], coefficients, aims, is_shared)
        points = points_for(modes[0].degree)
        for pieces in pieces_of(splitting, values, cuts, points, shares):
            sums[:, chosen] += _sums(pieces, modes[0], coefficients, problem.entries[0, 0], values)
    if seen.unseen:
        sums[2 * len(parts) : -1] = np.nan
    return sums


def _batches(columns: list[np.ndarray], most: int) -> Iterator[tuple[np.ndarray, bool]]:
    """Indices of waves, and whether they share a potential, as those with equal `columns` do."""
    _, kinds, counts = np.unique(columns, axis=1, return_inverse=True, return_counts=True)
    order = np.argsort(kinds.ravel(), kind="stable")
    is_common = (counts >= _MANY_WAVES) | (counts.size == 1)
    alike = np.split(order, np.cumsum(counts)[:-1])
    for kind in np.flatnonzero(is_common):
        for first in range(0, counts[kind], most):
            yield alike[kind][first : first + most], True
    others, most = order[~np.repeat(is_common, counts)], min(most, _MOST_POTENTIALS)
    for first in range(0, others.size, most):
        yield others[first : first + most], False


def _shares(
    splines: Wave, coefficients: np.ndarray, aims: np.ndarray, is_shared: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """B-splines are a partition of unity, so their coefficients bound the density."""
    shares = (coefficients.real**2 + coefficients.imag**2).sum(axis=0) / aims
    shares = shares.max(axis=1, keepdims=True) if is_shared else shares
    nearby = np.arange(splines.degree + 1)
    return lambda x: shares[containing_cells(splines.nodes, x)[:, None] + nearby].max(axis=1)


def _sums(
    pieces: Pieces, splines: Wave, coefficients: np.ndarray, offset: Formula, values: Values
) -> np.ndarray:
    """For each wave: the populations, what the adiabatic ones may miss, and the potential energy.

    `coefficients` are `(surfaces, splines, waves)`, and `offset` is what the matrix lacks.
    """
    (surfaces, _, waves), nodes, degree = coefficients.shape, splines.nodes, splines.degree
    abscissae, weights = gauss_rule(points_for(degree))
    cells = containing_cells(nodes, pieces.left)
    within = pieces.widths[:, None] * abscissae
    offsets = (pieces.left - nodes[cells])[:, None] + within
    (table,) = spline_tables(nodes, degree, cells, offsets, 0, splines.periodic)
    table = table.swapaxes(1, 2) * np.sqrt(pieces.widths[:, None] * weights)[..., None]
    rows, columns = np.triu_indices(surfaces)
    diagonal = rows == columns
    energy = pieces.matrix.copy()
    energy[diagonal] += offset.evaluate(
        np, {**values, "x": (pieces.left[:, None] + within)[..., None]}
    ).real
    operators = np.concatenate([pieces.projectors, energy[None]])
    operators *= multiplicities(surfaces)[:, None, None, None]
    sums, count = np.zeros((3 * surfaces + 1, waves)), max(1, _AT_ONCE // (weights.size * waves))
    for first in range(0, cells.size, count):
        some = slice(first, first + count)
        nearby = coefficients[:, cells[some, None] + np.arange(degree + 1)]
        u = (table[some] @ np.ascontiguousarray(nearby).view(float)).view(complex)
        forms, masses = np.zeros((surfaces + 1, waves)), []
        for entry, (i, j) in enumerate(zip(rows, columns, strict=True)):
            product, weight = u[i].conj() * u[j], operators[:, entry, some]
            forms += _contracted(weight.real, product.real)
            if i == j:
                masses.append(product.real.sum(axis=1))
            elif np.iscomplexobj(weight):
                forms -= _contracted(weight.imag, product.imag)
        missed = _contracted(pieces.doubts[:, some], np.sum(masses, axis=0))
        sums += np.concatenate([np.sum(masses, axis=1), forms[:-1], missed, forms[-1:]])
    return sums


def _contracted(weights: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Sums over all but the first axis of the weights, and the last of both, which is of waves."""
    samples = samples.reshape(-1, samples.shape[-1])
    weights = weights.reshape(len(weights), len(samples), -1)
    if weights.shape[2] == 1:
        return np.ascontiguousarray(weights[..., 0]) @ np.ascontiguousarray(samples)
    return np.einsum("kpw,pw->kw", weights, samples)
