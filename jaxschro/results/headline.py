"""Which answers are printed and drawn, and in what order. The table keeps them all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxschro.columns import Row
from jaxschro.results.description import Description
from jaxschro.results.observed import Answer
from jaxschro.results.table import Table

_SHORT_BAR = 0.01  # of the largest population; a longer bar may hide a mass, and must be seen


class Headline(NamedTuple):
    names: list[str]
    remarks: list[str]  # about the answers that `names` leaves out
    answered: list[str]  # `names`, and those that it leaves out


def shown_answers(row: Row, layers: Sequence[float], description: Description) -> list[Answer]:
    """The answers to print for a row whose absorbers have these widths."""
    bars = description.names.bars
    return [
        Answer(name, row[name], np.nan if row[bars[name]] is None else row[bars[name]])
        for name in _shown_names(layers, description)
        if row[name] is not None
    ]


def _shown_names(layers: Sequence[float], description: Description) -> list[str]:
    """What the user named comes first. A side without a layer has no answer."""

    def columns(*sides: str) -> list[str]:
        return description.columns_of(description.with_surfaces(*sides))

    present = [side for side, width in zip(description.sides, layers, strict=False) if width]
    unnamed = [
        *columns(*present),
        *description.populations,
        *description.columns_of(["unabsorbed"] if layers else []),
    ]
    ours = {*unnamed, *columns(*description.sides)}
    return [name for name in description.answers if name not in ours] + unnamed


def headline_of(table: Table) -> Headline:
    """A surface's own mass gets only a remark if it is zero, or repeats another, in all rows."""
    description = table.description
    widths = {row.absorber for block in table.blocks for row in block.rows.settings}
    values, bars = {}, {}
    for name in _shown_names([max(side) for side in zip(*widths, strict=True)], description):
        is_filled = np.array([entry is not None for entry in table.entries(name)])
        if is_filled.any():
            values[name] = table.numbers(name)[is_filled]
            bars[name] = table.numbers(description.names.bars[name])[is_filled]
    populations = [name for name in description.populations if name in values]
    diabatic, adiabatic = populations[: description.surfaces], populations[description.surfaces :]
    short = _SHORT_BAR * max((values[name].max() for name in diabatic), default=0)

    def is_within_bars(difference: np.ndarray, name: str) -> bool:
        return bool(((abs(difference) <= bars[name]) & (bars[name] <= short)).all())

    pairs = zip(diabatic, adiabatic, strict=True)
    is_repeated = all(is_within_bars(values[one] - values[other], other) for one, other in pairs)
    repeated = adiabatic if is_repeated else []
    of_surfaces = populations + description.columns_of(description.by_surface(*description.sides))
    zero = [
        name
        for name in values
        if name in of_surfaces and name not in repeated and is_within_bars(values[name], name)
    ]
    remarks = []
    if zero:
        widest = max(bars[name].max() for name in zero)
        remarks.append(f"Zero within error bars of at most {widest:.1e}: {', '.join(zero)}.")
    if repeated:
        remarks.append(f"Equal to the diabatic ones within error bars: {', '.join(repeated)}.")
    return Headline([name for name in values if name not in zero + repeated], remarks, list(values))
