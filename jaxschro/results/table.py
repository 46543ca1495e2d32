"""The table of results. It reads the blocks' columns, and makes a row only when it is asked for."""

import copy
from collections.abc import Sequence
from itertools import repeat
from typing import Any

import numpy as np

from jaxschro.columns import ABSORBED_MASSES, ALWAYS_SHOWN, NUMBERS, ORDERS, REMARKS, Orders, Row
from jaxschro.problem.axes import Axis, positions, shape_of, swept_columns
from jaxschro.problem.configuration import Configuration
from jaxschro.results.block import Block
from jaxschro.results.description import Description
from jaxschro.results.orders import add_orders, refinement_axis
from jaxschro.results.status import Status
from jaxschro.waves.integrals import bar_of_mass


class Table:
    """`keys` name its rows. Those that no block holds were not run."""

    def __init__(
        self, description: Description, blocks: Sequence[Block], keys: Sequence[str]
    ) -> None:
        self.description = description
        self._hold(blocks, keys)
        # A parameter may share a result's name, as a depth `D` does.
        parameters, swept = description.names.parameters, swept_columns(description.axes)
        self.axes: list[Axis] = [
            {parameters.get(name, name): axis[name] for name in axis} for axis in description.axes
        ]
        self.positions = positions(self.axes)
        self.origins = np.arange(self.size)  # where the rows stand in the whole sweep
        # What holds where the blocks say nothing.
        self._defaults = {"status": np.full(self.size, Status.NOT_RUN.value, object)} | {
            parameters.get(name, name): self._resolved(name, column)
            for name, column in swept.items()
        }
        self.columns = self._columns()
        if any(refinement_axis(self.axes, count) is not None for count in ("cells", "steps")):
            rows, orders = self.rows(self.columns), self.orders
            add_orders(rows, self.axes, self.lattice, orders, description.dimensions)
            self._defaults |= {
                name: np.array([row[name] for row in rows], object) for name in orders
            }

    def _hold(self, blocks: Sequence[Block], keys: Sequence[str]) -> None:
        self.blocks, self.keys, self.size = blocks, keys, len(keys)
        solved = [key for block in blocks for key in block.keys]
        places = dict(zip(solved, range(len(solved)), strict=True))
        # Where each row stands among those of all blocks. A row that was not run stands past them.
        self._places = np.array(list(map(places.get, keys, repeat(-1))), int)
        self._starts = np.cumsum([0, *(len(block.rows) for block in blocks)])
        self._of_blocks = [_columns_of(block, self.description) for block in blocks]

    def _columns(self) -> list[str]:
        description, named = self.description, self.description.names
        filled = set(self._defaults).union(*self._of_blocks)
        if "eps" in description.problem:
            filled.discard("alpha")
        shown = {*description.columns_of(ALWAYS_SHOWN), *filled, *description.answers}
        if description.surfaces:  # The absorbed masses then stand with their parts.
            shown -= {*description.answers}
        names = [
            *(name for axis in self.axes for name in axis),
            *(column for column in description.columns_of(NUMBERS) if column in shown),
            *description.answers,
            *description.columns_of(ORDERS),
            *(
                order
                for order, (name, _) in named.orders.items()
                if order not in ORDERS and name in filled
            ),
            *REMARKS,
        ]
        filled.update(named.bars.values())
        return [
            column
            for name in dict.fromkeys(names)
            for column in (name, *filter(filled.__contains__, named.beside(name)))
        ]

    @property
    def orders(self) -> Orders:
        """The orders of convergence that are among its columns."""
        orders = self.description.names.orders
        return {column: orders[column] for column in self.columns if column in orders}

    @property
    def lattice(self) -> np.ndarray:
        """With an index for each axis: the row that has those values, or -1 if there is none."""
        lattice = np.full(shape_of(self.axes), -1)
        if self.size:
            lattice[tuple(self.positions)] = np.arange(self.size) if self.axes else 0
        return lattice

    def part(self, chosen: np.ndarray) -> "Table":
        """These rows with all their entries, on the swept values that they have."""
        part, keys = copy.copy(self), [self.keys[index] for index in chosen]
        places = self._places[chosen]
        used = np.unique(np.searchsorted(self._starts, places[places >= 0], "right") - 1)
        part._hold([self.blocks[number] for number in used], keys)  # noqa: SLF001
        part._defaults = {name: column[chosen] for name, column in self._defaults.items()}  # noqa: SLF001
        part.origins, part.positions = self.origins[chosen], self.positions[:, chosen]
        part.axes = []
        for axis, along in zip(self.axes, part.positions, strict=True):
            kept, along[:] = np.unique(along, return_inverse=True)
            part.axes.append({name: [values[i] for i in kept] for name, values in axis.items()})
        return part

    def entries(self, column: str) -> list[Any]:
        """A column as a list, with None for what is empty."""
        entries = self.gathered([columns.get(column) for columns in self._of_blocks])
        if column in self._defaults:
            defaults = zip(entries, self._defaults[column].tolist(), strict=True)
            return [default if entry is None else entry for entry, default in defaults]
        return entries

    def numbers(self, column: str) -> np.ndarray:
        """A column as an array, with NaN for what is empty."""
        return np.array(self.entries(column), float)

    def rows(self, columns: Sequence[str]) -> list[Row]:
        lines = zip(*map(self.entries, columns), strict=True)
        return [dict(zip(columns, line, strict=True)) for line in lines]

    def row(self, index: int) -> Row:
        row = dict.fromkeys(self.columns)
        row |= {name: column.item(index) for name, column in self._defaults.items()}
        if found := self._located(index):
            columns, place = self._of_blocks[found[0]], found[1]
            row |= {name: columns[name].item(place) for name in row.keys() & columns.keys()}
        return row

    def find(self, index: int) -> tuple[Block, int] | None:
        """A row's block, and its place there. None if it was not run."""
        found = self._located(index)
        return found and (self.blocks[found[0]], found[1])

    def _located(self, index: int) -> tuple[int, int] | None:
        """The number of a row's block, and its place there. None if it was not run."""
        if (place := int(self._places[index])) < 0:
            return None
        number = int(np.searchsorted(self._starts, place, "right")) - 1
        return number, place - int(self._starts[number])

    def members(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each block: the indices of its rows in the table, and their places in the block."""
        order = np.argsort(self._places, kind="stable")
        parts = np.split(order, np.searchsorted(self._places[order], self._starts))[1:-1]
        return [(part, self._places[part] - self._starts[n]) for n, part in enumerate(parts)]

    def gathered(self, of_blocks: Sequence[Any]) -> list[Any]:
        """A column in the table's order, from an entry or a column for each block."""
        entries = np.full(self._starts[-1] + 1, None)
        for start, stop, column in zip(self._starts, self._starts[1:], of_blocks, strict=False):
            entries[start:stop] = column
        return entries[self._places].tolist()

    def stacked(self, of_blocks: Sequence[np.ndarray | None]) -> np.ndarray:
        """Like `gathered`, for arrays with further axes, which are padded with NaN."""
        present = [array for array in of_blocks if array is not None]
        shape = np.max([array.shape[1:] for array in present], axis=0)
        kind = np.result_type(*{array.dtype for array in present})
        entries = np.full((self._starts[-1] + 1, *shape), np.nan, kind)
        for start, array in zip(self._starts, of_blocks, strict=False):
            if array is not None:
                entries[start:][tuple(map(slice, array.shape))] = array
        return entries[self._places]

    def _resolved(self, name: str, swept: np.ndarray) -> np.ndarray:
        """The swept column, with the number behind each expression."""
        for index, value in enumerate(swept):
            if isinstance(value, str):
                found = self.find(index)
                swept[index] = found and _setting(found[0].rows[found[1]], name)
        return swept


def _columns_of(block: Block, description: Description) -> dict[str, np.ndarray]:
    ours, bars = description.names.ours, description.names.bars
    # Absorbed masses are answers, which a row that stopped does not have.
    columns = {
        ours[name]: _without_nan(column)
        for name, column in block.numbers.items()
        if name in NUMBERS and name not in ABSORBED_MASSES
    }
    columns["status"] = np.full(len(block.rows), None)
    columns["status"][:] = block.status_text
    columns["warnings"] = np.array(list(map(" ".join, block.warning_texts)), object)
    if "bound" in block.numbers or block.status != Status.OK:
        columns["assured"] = block.assured
    for name, (values, errors) in final_answers(block, description).items():
        columns |= {name: values, bars[name]: _without_nan(errors)}
    if block.observed:
        columns |= {name: _without_nan(values) for name, values in block.observed.compared.items()}
        for answer, name in description.names.differences.items():
            if (
                classical := block.observed.compared.get(description.names.classical[answer])
            ) is not None:
                columns[name] = _without_nan(columns[answer] - classical)
    return columns


def _without_nan(column: np.ndarray) -> np.ndarray:
    is_missing = column != column
    return np.where(is_missing, np.array(None), column) if is_missing.any() else column


def _setting(configuration: Configuration, name: str) -> Any:
    if (value := configuration.values.get(name)) is not None:
        return value
    sizes = {
        "mesh_size": min(
            (span.cuts[-1] - span.cuts[0]) / span.cells for span in configuration.spans
        ),
        "time_step": configuration.final_time / configuration.steps,
    }
    setting = getattr(configuration, name, None) or getattr(configuration.adaptive, name, None)
    return sizes.get(name) or setting or ("splines" if name == "basis" else None)


def final_answers(block: Block, description: Description) -> dict[str, Sequence[np.ndarray]]:
    """The values and their bars. A row that did not reach the final time has none."""
    if block.status != Status.OK:
        return {}
    answers: dict[str, Sequence[np.ndarray]] = {
        description.names.ours[name]: (mass, bar_of_mass(mass, block.assured_bounds))
        for name in description.absorbed
        if (mass := block.numbers.get(name)) is not None
    }
    if block.observed is None:
        return answers
    answers |= {name: (*pairs.T,) for name, pairs in block.observed.final.items()}
    last = {name: series[:, -1] for name, series in block.observed.series.items()}
    for name in (*description.populations, *description.with_surfaces(*description.observables)):
        if name in last:
            answers[name] = last[name].real, last[f"{name}_bound"]
    for name in description.overlaps:
        if name in last:
            mass = abs(last[name]) ** 2
            answers[f"population_{name}"] = mass, bar_of_mass(mass, last[f"{name}_bound"])
    return answers
