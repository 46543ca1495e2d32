"""One call of the scheme for every row of some runs: in turn, or side by side under `vmap`.

Runs keep their rows along the last axis, and the kernels take them along the first.
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from jaxschro.backend.arrays import power_of_two_from
from jaxschro.backend.kernels import launch, launch_in_turn
from jaxschro.backend.structs import map_arrays
from jaxschro.scheme.advance import MOST_STEPS, NO_LIMITS, Outset, Stepped, advance
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.discrete import DiscreteProblem
from jaxschro.scheme.equation import Equation
from jaxschro.solvers.interface import Batch
from jaxschro.solvers.stepping.kernel import Stepping
from jaxschro.solvers.stepping.run import Run

_HOST_WORK_PER_CALL = 2_000_000  # cells times steps, so that Ctrl-C is heard

Runs = Sequence[tuple[Run, bool]]  # each with whether it is to go on; their rows keep their order


class InTurn:
    """A CPU's lanes are filled by the time levels of one row, so rows need not share a call."""

    def __init__(self, runs: list[Run], batch: Batch) -> None:
        self.backend = batch.backend
        # The host keeps each row's factors from call to call.
        self.on_host: list[tuple[Stepping, Equation]] = []
        if self.backend == "host":
            for run in runs:
                equation, places = _equation_of(run), np.ndindex(run.setup.data.shape)
                self.on_host += [(Stepping(), _rows_at(equation, place)) for place in places]

    def advance(self, runs: Runs) -> list[Stepped | None]:
        return [
            self._advance(run, places) if goes_on else None
            for (run, goes_on), places in zip(runs, _places(runs), strict=True)
        ]

    def _advance(self, run: Run, places: range) -> Stepped:
        mesh, clock, shape = run.discretisation, run.clock(), run.setup.data.shape
        options = run.setup.options(self.backend, mesh.capacity)
        slots = options if _saves_on_the_way(run) else None
        if self.backend == "host":
            outset = run.outset(max(1, _HOST_WORK_PER_CALL // mesh.capacity), slots)
            rows = []
            for place, index in zip(places, np.ndindex(shape), strict=True):
                stepping, equation = self.on_host[place]
                discrete = DiscreteProblem(options, mesh.space, equation)
                rows.append(_reported(stepping(discrete, _of_row(outset, index), clock, NO_LIMITS)))
        else:

            def arguments(equation: Equation, outset: Outset) -> tuple[Any, ...]:
                return (
                    DiscreteProblem(options, mesh.space, equation),
                    None,
                    outset,
                    clock,
                    NO_LIMITS,
                )

            outset, equation = run.outset(MOST_STEPS, slots), _equation_of(run)
            index = (0,) * len(shape)
            first = arguments(_rows_at(equation, index), _of_row(outset, index))
            every = arguments(equation, outset)
            outputs = launch_in_turn(advance, len(Stepped._fields), first, every, len(places))
            rows = [_reported(Stepped(*row)) for row in outputs]
        return Stepped(*map(_stacked, zip(*rows, strict=True))) if shape else rows[0]


class SideBySide:
    """The mesh, the equations and the waves stay on the device from the first call to the last."""

    def __init__(self, runs: list[Run], batch: Batch) -> None:
        import jax

        from jaxschro.backend import xla  # noqa: F401  (it makes the structs pytrees)

        first, self.width = runs[0].discretisation, batch.width
        options = runs[0].setup.options(batch.backend, first.capacity)
        self.slots = options if any(map(_saves_on_the_way, runs)) else None
        space, space_axis = first.space, None
        if not all(np.array_equal(run.discretisation.nodes, first.nodes) for run in runs):
            space = self._shared(runs, [run.discretisation.space for run in runs])
            space_axis = 0
        equation = self._joined(runs, list(map(_equation_of, runs)))
        self.discrete = DiscreteProblem(options, *jax.device_put((space, equation)))
        self.axes = DiscreteProblem._make((None, space_axis, 0)), None, 0, 0, None
        self.outset: Outset | None = None

    def advance(self, runs: Runs) -> list[Stepped | None]:
        import jax.numpy as jnp

        every = [run for run, _ in runs]
        outsets = [run.outset(MOST_STEPS, self.slots) for run in every]
        small = self._shared(every, [outset._replace(u=None, tail=None) for outset in outsets])  # type: ignore[arg-type]
        if self.outset is None:
            u, tail = self._joined(every, [(outset.u, outset.tail) for outset in outsets])
        else:
            u, tail = self.outset.u, jnp.zeros(self.outset.tail.shape)
        clock = self._shared(every, [run.clock() if goes_on else _IDLE for run, goes_on in runs])
        outset = small._replace(u=u, tail=tail)
        arguments = self.discrete, None, outset, clock, NO_LIMITS
        whole = Stepped(*launch(advance, len(Stepped._fields), arguments, self.axes))
        self.outset = outset._replace(u=whole.u)
        whole = map_arrays(lambda array: np.moveaxis(array, 0, -1), _reported(whole))
        return [
            _rows_at(whole, (_index_of(places),)) if goes_on else None
            for (_, goes_on), places in zip(runs, _places(runs), strict=True)
        ]

    def _joined(self, runs: list[Run], trees: list[Any]) -> Any:
        """Stacks the rows of all the runs along a first axis. Spare places repeat the last row."""
        import jax

        def join(*leaves: np.ndarray) -> np.ndarray:
            parts = [
                np.moveaxis(leaf, -1, 0) if run.setup.data.shape else np.asarray(leaf)[None]
                for run, leaf in zip(runs, leaves, strict=True)
            ]
            return np.concatenate(parts + [parts[-1][-1:]] * (self.width - sum(map(len, parts))))

        return jax.tree.map(join, *trees)

    def _shared(self, runs: list[Run], trees: list[Any]) -> Any:
        """Stacks arrays that the rows of each run share, with a copy for each row."""
        spread = [
            map_arrays(lambda leaf, data=run.setup.data: data.each(data.widened(leaf)), tree)  # type: ignore[misc]
            for run, tree in zip(runs, trees, strict=True)
        ]
        return self._joined(runs, spread)


# A run that is done, or has failed, idles along with no steps.
_IDLE = Clock(*np.array([0.0, 1.0]), *np.zeros(2, np.int64), *np.zeros(2))


def _equation_of(run: Run) -> Equation:
    """Returns the equation with the run's axis of rows on every array."""
    data, equation = run.setup.data, run.discretisation.equation
    values = {
        name: value if isinstance(data.values.get(name), np.ndarray) else data.widened(value)
        for name, value in equation.values.items()
    }
    return map_arrays(data.each, replace(equation, values=values))


def _rows_at(tree: Any, index: tuple[int | slice, ...]) -> Any:
    return map_arrays(itemgetter((..., *index)), tree)


def _of_row(outset: Outset, index: tuple[int, ...]) -> Outset:
    return outset._replace(u=_rows_at(outset.u, index), tail=_rows_at(outset.tail, index))


def _saves_on_the_way(run: Run) -> bool:
    row = run.configuration
    return any(0 < t < row.final_time for t in (*row.times, *run.compared_times))


def _places(runs: Runs) -> list[range]:
    ends = np.cumsum([0, *(len(run.setup.data.rows) for run, _ in runs)]).tolist()
    return list(map(range, ends[:-1], ends[1:]))


def _index_of(places: range) -> int | slice:
    return slice(places.start, places.stop) if len(places) > 1 else places.start


def _reported(stepped: Stepped) -> Stepped:
    """Brings to the host only what a run books. Sizes are powers of 2, since each is compiled."""
    steps, slots = (int(max(np.asarray(count).flat)) for count in (stepped.taken, stepped.filled))
    are_slots_full = 0 < slots == stepped.saved.shape[-2]
    needed = stepped._replace(
        # A copy lets go of the rest, which is most of a call's output.
        records=np.array(stepped.records[..., : 1 + power_of_two_from(max(steps, 1))]),
        levels=stepped.levels if are_slots_full else np.zeros((*stepped.taken.shape, 0)),
        saved=stepped.saved[..., : power_of_two_from(slots) if slots else 0, :],
    )
    return Stepped(*map(np.asarray, needed))


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Stacks along a last axis. The arrays of a row that failed may be shorter, and are padded."""
    if len(shapes := {array.shape for array in arrays}) > 1:
        largest = max(shapes, key=lambda shape: (len(shape), np.prod(shape)))
        padded = np.zeros((len(arrays), *largest), arrays[0].dtype)
        for row, array in zip(padded, arrays, strict=True):
            row[tuple(map(slice, array.shape))] = array if array.size else 0
        arrays = list(padded)
    return np.moveaxis(np.array(arrays), 0, -1)
