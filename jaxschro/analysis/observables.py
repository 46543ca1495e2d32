"""Integrals of a solution at its saved times, with error bars.

A bar holds what the solution's bound allows, the error of the state that it is taken with, and that
of the quadrature.
"""

from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jaxschro.formulas.formula import Formula
from jaxschro.formulas.rounding import with_rounding
from jaxschro.formulas.tree import as_node
from jaxschro.inputs.row_data import Inexact, RowData
from jaxschro.notices import Code, Notice
from jaxschro.problem.problem import Problem
from jaxschro.results.solution import Solution
from jaxschro.results.status import Ending
from jaxschro.shapes import Array
from jaxschro.space.basis import basis_on
from jaxschro.space.grid import Grid
from jaxschro.space.quadrature import Rule, integral, rule_for
from jaxschro.space.splines import containing_cells
from jaxschro.space.wave import Wave

_QUADRATURE_SHARE = 0.01  # of the solution's relative error, at which the quadrature aims
_FINEST, _COARSEST = 1e-13, 1e-8  # of those aims; the last also serves where there is no bound
_PEAK_MARGIN = 1.5  # on the largest value of an observable that the samples show
_AT_ONCE = 1_000_000  # samples of waves, which bounds the memory


class _Waves(NamedTuple):
    """Saved waves that share a mesh and a frame."""

    times: list[float]
    first: Wave
    coefficients: np.ndarray  # (rows, times)

    def cuts(self, tame: np.ndarray) -> np.ndarray:
        """The nodes with the tame cuts between them, in the frame."""
        nodes = self.first.nodes
        return np.union1d(nodes, (tame - self.first.frame.position).clip(nodes[0], nodes[-1]))

    def size(self, y: np.ndarray) -> np.ndarray:
        """B-splines are a partition of unity, so their coefficients bound the waves."""
        rows = containing_cells(self.first.nodes, y)[:, None] + np.arange(self.first.degree + 1)
        return abs(self.coefficients).max(axis=1)[rows].max(axis=1)

    def on(self, grid: Grid, derivative: int = 0) -> Iterator[np.ndarray]:
        """The splines as `(pieces, points, times)`, a few times at once."""
        wave, count = self.first, max(1, _AT_ONCE // grid.x.size)
        basis = basis_on(wave.nodes, wave.degree, grid, wave.periodic, wave.coefficients.size)
        for start in range(0, len(self.times), count):
            yield np.asarray(
                basis.evaluate(self.coefficients[:, start : start + count], derivative)
            )


class _Weight(NamedTuple):
    """A formula as a function of `x`."""

    formula: Formula
    data: RowData
    t: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.formula.sample(self.data.configuration.values, x, self.t)

    def with_rounding(self, rule: Rule, position: float) -> Rule:
        """Rounding that varies slowly is no misfit that a rule could see."""
        values = {**self.data.configuration.values, "x": rule.grid.x + position, "t": self.t}
        errors = with_rounding(self.formula, values)[1]
        return rule._replace(misfits=rule.misfits + np.sqrt((rule.grid.weights * errors**2).sum(1)))


def observe(
    problem: Problem,
    solution: Solution,
    observables: Mapping[str, Formula],
    overlaps: Mapping[str, Formula],
) -> dict[str, np.ndarray]:
    """A bar is NaN unless the run is assured, and so is what it is taken with."""
    data = RowData(problem, solution._configuration)
    bound = solution.numbers["bound"] if solution.assured else np.nan
    norm = np.sqrt(solution.mass(t=solution.times[-1])) or 1
    accuracy = float(np.fmin(np.maximum(_QUADRATURE_SHARE * bound / norm, _FINEST), _COARSEST))
    series = {"t": np.array(solution.times)}
    for name, formula in {**observables, **overlaps}.items():
        parts, fixed, warnings = [], None, []
        for waves in _groups(solution._waves, apart="t" in formula.names):
            if fixed is None or "t" in formula.names:
                fixed, tame, remarks = _at_time(data, formula, waves.times[0])
                warnings += [text.replace("{name}", name) for text in remarks]
            take = _expectation if name in observables else _overlap
            # With t still a name, its rounding is seen too.
            weight = _Weight(
                formula if "t" in formula.names else fixed.formula, data, waves.times[0]
            )
            parts += take(
                waves, weight, tame, accuracy, np.nan if fixed.doubt else bound, fixed.error
            )
        series[name], series[f"{name}_bound"] = map(np.concatenate, zip(*parts, strict=True))
        if solution.assured and not np.isfinite(series[f"{name}_bound"]).all():
            warnings.append(
                Notice(Code.BAR, f"{name} has none, since it is not bounded on the domain.")
            )
        solution.warnings += [text for text in warnings[:1] if text not in solution.warnings]
    return series | _means(data, solution._waves)


def _groups(saved: Mapping[float, Wave], *, apart: bool) -> Iterator[_Waves]:
    def kind(t: float) -> object:
        return t if apart else (saved[t].nodes.tobytes(), saved[t].frame)

    for _, group in groupby(sorted(saved), kind):
        times = list(group)
        yield _Waves(times, saved[times[0]], np.stack([saved[t].coefficients for t in times], 1))


def _at_time(data: RowData, formula: Formula, t: float) -> tuple[Inexact, np.ndarray, list[str]]:
    """With its tame cuts, and warnings in which `{name}` stands for its name."""
    try:
        fixed = data.with_eigenstates(formula, t)
    except Ending as ending:
        unknown = Inexact(Formula(as_node(np.nan)), np.nan)
        return (
            unknown,
            np.array(data.configuration.cuts),
            [Notice(Code.OVERLAP, f"{{name}} {ending}.")],
        )
    found = data.survey(fixed.formula, data.configuration.values)
    if doubt := fixed.doubt or found.unseen:
        return (
            fixed._replace(doubt=doubt),
            found.x.cuts,
            [Notice(Code.BAR, f"{{name}} has none: {doubt}.")],
        )
    return fixed, found.x.cuts, list(found.notices)


def _expectation(
    waves: _Waves, weight: _Weight, tame: np.ndarray, accuracy: float, bound: float, _: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """`∫ a |u|²`, which is wrong by at most `2 ‖a U‖ b + max|a| b²`."""
    rule, parts = _rule_for_density(waves, weight, tame, accuracy), []
    everywhere = rule_for(weight.__call__, tame, np.ones_like, 1.0).samples
    peak = np.nanmax(abs(np.concatenate([rule.samples.ravel(), everywhere.ravel(), weight(tame)])))
    for u in waves.on(rule.grid):
        density = u.real**2 + u.imag**2
        weighted = np.sqrt(_sum(rule.grid, rule.samples**2, density))
        weighted += np.sqrt(rule.misfits**2 @ density.max(axis=1))
        quadrature = rule.misfits @ _piece_norms(rule.grid, density)
        bar = 2 * weighted * bound + _PEAK_MARGIN * peak * bound**2 + quadrature
        parts.append((_sum(rule.grid, rule.samples, density), bar))
    return parts


def _overlap(
    waves: _Waves, state: _Weight, tame: np.ndarray, accuracy: float, bound: float, error: float
) -> list[tuple[np.ndarray, np.ndarray]]:
    """`∫ φ* u`, for a state that is itself known to within `error`."""
    (position, wavenumber, angle), parts = waves.first.frame, []

    def weight(y: np.ndarray) -> np.ndarray:
        return state(y + position).conj() * np.exp(1j * wavenumber * y) * np.exp(1j * angle)

    rule = state.with_rounding(rule_for(weight, waves.cuts(tame), waves.size, accuracy), position)
    size = np.sqrt(sum(integral(lambda x: abs(state(x)) ** 2, tame, _QUADRATURE_SHARE)))
    for u in waves.on(rule.grid):
        norms = _piece_norms(rule.grid, u)
        bar = size * bound + error * (np.linalg.norm(norms, axis=0) + bound) + rule.misfits @ norms
        parts.append((_sum(rule.grid, rule.samples, u), bar))
    return parts


def _means(data: RowData, saved: Mapping[float, Wave]) -> dict[str, np.ndarray]:
    """The mean momentum and energy. The bound says nothing of derivatives, so they have no bar."""
    problem, values = data.problem, data.configuration.values
    alpha, action = problem.coefficients(values)[0], problem.action(values)
    potential, parts = problem.data["potential"], list[tuple[Array, Array]]()
    tame = data.survey(potential, values).x.cuts
    for waves in _groups(saved, apart=problem.time_dependent):
        rule = _rule_for_density(waves, _Weight(potential, data, waves.times[0]), tame, _COARSEST)
        for u, slope in zip(waves.on(rule.grid), waves.on(rule.grid, 1), strict=True):
            slope = slope + 1j * waves.first.frame.wavenumber * u
            mass, momentum, kinetic = (
                _sum(rule.grid, 1.0, density)
                for density in (abs(u) ** 2, (u.conj() * slope).imag, alpha * abs(slope) ** 2)
            )
            energy = action * kinetic + _sum(rule.grid, rule.samples.real, abs(u) ** 2)
            parts.append((action * momentum / mass, energy / mass))
    momentum, energy = map(np.concatenate, zip(*parts, strict=True))
    no_bar = np.full(len(saved), np.nan)
    return {
        "mean_momentum": momentum,
        "mean_momentum_bound": no_bar,
        "mean_energy": energy,
        "mean_energy_bound": no_bar,
    }


def _rule_for_density(waves: _Waves, weight: _Weight, tame: np.ndarray, accuracy: float) -> Rule:
    position = waves.first.frame.position
    rule = rule_for(
        lambda y: weight(y + position), waves.cuts(tame), lambda y: waves.size(y) ** 2, accuracy
    )
    return weight.with_rounding(rule, position)


def _sum(grid: Grid, weight: np.ndarray | float, samples: np.ndarray) -> np.ndarray:
    return np.tensordot(grid.weights * weight, samples)


def _piece_norms(grid: Grid, samples: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("cq,cqn->cn", grid.weights, abs(samples) ** 2))
