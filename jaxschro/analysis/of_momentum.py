"""Observables of the momentum, for all rows of a block."""

from itertools import product

import numpy as np

from jaxschro.analysis.groups import Integrals, at_equal_times
from jaxschro.coordinates import AXES, COORDINATES
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tree import variable
from jaxschro.notices import Code, Notice
from jaxschro.problem.rows import Rows, groups
from jaxschro.waves.interface import Waves
from jaxschro.waves.of_momentum import expectations


def momentum_integrals(
    name: str, formula: Formula, rows: Rows, waves: Waves, bounds: np.ndarray
) -> Integrals:
    """The expectations on one surface. The places of the formula stand for the momenta."""
    axes = AXES[: len(rows.alphas)]
    if _is_quadratic(formula, axes):
        values, bars = _from_slopes(formula, rows, waves), np.full(waves.times.shape, np.inf)
    else:
        values, bars = _from_transforms(formula, axes, rows, waves, bounds)
    remark = Notice(
        Code.BAR,
        f"{name} has no error bar. A function of the momentum gets one only if it is bounded, "
        "and has no very narrow feature.",
    )
    has_none = np.flatnonzero(~np.isfinite(bars).all(axis=1) & np.isfinite(bounds))
    return Integrals(
        values, np.where(np.isfinite(bars), bars, np.nan), dict.fromkeys(has_none.tolist(), remark)
    )


def _is_quadratic(formula: Formula, axes: tuple[str, ...]) -> bool:
    """Whether it is a sum of a constant, momenta and their squares, with any factors."""
    terms: list[set[tuple[str, ...]]] = []  # of each step: the products of momenta that it sums
    for step in formula.steps:
        parts = [terms[place] for place in step.operands]
        # A quotient is linear in its numerator.
        arguments = parts[1:] if step.operation == "divide" else parts
        is_curved = any(part != {()} for part in arguments)
        if step.operation in ("square", "whole_power") and step.detail in (None, 2):
            parts *= 2
        elif step.operation == "variable" and step.detail in axes:
            parts = [{(step.detail,)}]
        elif step.operation in ("add", "subtract"):
            parts = [parts[0] | parts[1]]
        elif is_curved and step.operation not in ("negative", "multiply"):
            return False
        terms.append({sum(factors, ()) for factors in product(*parts)})
        if any(len(term) > 2 or len(set(term)) > 1 for term in terms[-1]):
            return False
    return not (formula.single_names or formula.array_names)


def _from_transforms(
    formula: Formula, axes: tuple[str, ...], rows: Rows, waves: Waves, bounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values and their bars, as sums over the momenta."""
    values, bars = np.full((2, *waves.times.shape), np.inf)
    for alike in groups(rows.labels(formula.names - COORDINATES), rows.hbar):
        row = rows[alike[0]]
        scaled = {axis: row.hbar * variable(axis) for axis in axes}
        for places, times in at_equal_times(alike, waves, formula):
            part = waves.part(places, times)
            function = Formula(formula.tree(row.values | scaled | {"t": part.times.item(0)}))
            values[places, times], bars[places, times] = expectations(
                function, part, bounds[places], row.circumference
            )
    return values, bars


def _from_slopes(formula: Formula, rows: Rows, waves: Waves) -> np.ndarray:
    """A sum over momenta would converge slowly where the wave touches a wall."""
    mass, *moments = waves.moments()
    means, squares = np.split(np.array(moments), 2)
    values = {name: column[:, None] for name, column in rows.values.items()}

    def at(momenta: np.ndarray) -> np.ndarray:
        return formula.sample(values, tuple(momenta), waves.times)

    # Along each axis, two momenta have the wave's mean and spread.
    centre = means / mass * rows.hbar[:, None]
    spreads = np.sqrt((squares / mass - (means / mass) ** 2).clip(0)) * rows.hbar[:, None]
    steps = np.eye(len(centre))[..., None, None] * spreads
    bends = sum((at(centre + step) + at(centre - step)) / 2 - at(centre) for step in steps)
    return np.where(mass > 0, mass * (at(centre) + bends), 0)
