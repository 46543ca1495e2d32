"""One call of the scheme for every row of some runs: in turn, or side by side under `vmap`.

Runs keep their rows along the last axis, and the kernels take them along the first.
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from jaxschro.backend.kernels import launch, launch_in_turn
from jaxschro.backend.structs import map_arrays
from jaxschro.scheme.advance import MOST_STEPS, NO_LIMITS, Outset, Stepped, advance
from jaxschro.scheme.clock import Clock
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
        self.on_host = [
            (Stepping(), map_arrays(itemgetter((..., *place)), equation))
            for run in (runs if self.backend == "host" else ())
            for equation in [_equation_of(run)]
            for place in np.ndindex(run.setup.data.shape)
        ]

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
            state, rows = run.state(max(1, _HOST_WORK_PER_CALL // mesh.capacity), slots), []
            for place, index in zip(places, np.ndindex(shape), strict=True):
                (stepping, equation), start = self.on_host[place], _of_row(state, index)
                found = stepping(options, mesh.space, equation, start, clock, NO_LIMITS)
                rows.append(_reported(found))
        else:
            state, equation = run.state(MOST_STEPS, slots), _equation_of(run)
            index = (0,) * len(shape)
            first, every = (
                (options, mesh.space, data, None, start, clock, NO_LIMITS)
                for data, start in [
                    (map_arrays(itemgetter((..., *index)), equation), _of_row(state, index)),
                    (equation, state),
                ]
            )
            outputs = launch_in_turn(advance, len(Stepped._fields), first, every, len(places))
            rows = [_reported(Stepped(*row)) for row in outputs]
        return Stepped(*map(_stacked, zip(*rows, strict=True))) if shape else rows[0]


class SideBySide:
    """The mesh, the equations and the waves stay on the device from the first call to the last."""

    def __init__(self, runs: list[Run], batch: Batch) -> None:
        import jax

        from jaxschro.backend import xla  # noqa: F401  (it makes the structs pytrees)

        first, self.width = runs[0].discretisation, batch.width
        self.options = runs[0].setup.options(batch.backend, first.capacity)
        self.slots = self.options if any(map(_saves_on_the_way, runs)) else None
        space, self.space_axis = first.space, None
        if not all(np.array_equal(run.discretisation.nodes, first.nodes) for run in runs):
            space, self.space_axis = (
                self._shared(runs, [run.discretisation.space for run in runs]),
                0,
            )
        equation = self._joined(runs, list(map(_equation_of, runs)))
        self.space, self.equation = jax.device_put((space, equation))
        self.state: Outset | None = None

    def advance(self, runs: Runs) -> list[Stepped | None]:
        import jax.numpy as jnp

        every = [run for run, _ in runs]
        states = [run.state(MOST_STEPS, self.slots) for run in every]
        small = self._shared(every, [state._replace(u=None, tail=None) for state in states])  # type: ignore[arg-type]
        if self.state is None:
            u, tail = self._joined(every, [(state.u, state.tail) for state in states])
        else:
            u, tail = self.state.u, jnp.zeros(self.state.tail.shape)
        clock = self._shared(every, [run.clock() if goes_on else _IDLE for run, goes_on in runs])
        state = small._replace(u=u, tail=tail)
        arguments = self.options, self.space, self.equation, None, state, clock, NO_LIMITS
        axes = None, self.space_axis, 0, None, 0, 0, None
        whole = Stepped(*launch(advance, len(Stepped._fields), arguments, axes))
        self.state = state._replace(u=whole.u)
        whole = map_arrays(lambda array: np.moveaxis(array, 0, -1), _reported(whole))
        return [
            map_arrays(itemgetter((..., _index_of(places))), whole) if goes_on else None
            for (_, goes_on), places in zip(runs, _places(runs), strict=True)
        ]

    def _joined(self, runs: list[Run], trees: list[Any]) -> Any:
        """From arrays with their runs' axis of rows. Spare places repeat the last row."""
        import jax

        def join(*leaves: np.ndarray) -> np.ndarray:
            parts = [
                np.moveaxis(leaf, -1, 0) if run.setup.data.shape else np.asarray(leaf)[None]
                for run, leaf in zip(runs, leaves, strict=True)
            ]
            return np.concatenate(parts + [parts[-1][-1:]] * (self.width - sum(map(len, parts))))

        return jax.tree.map(join, *trees)

    def _shared(self, runs: list[Run], trees: list[Any]) -> Any:
        """Likewise from arrays that the rows of each run share."""
        spread = [
            map_arrays(lambda leaf, data=run.setup.data: data.each(data.widened(leaf)), tree)  # type: ignore[misc]
            for run, tree in zip(runs, trees, strict=True)
        ]
        return self._joined(runs, spread)


# A run that is done, or has failed, idles along with no steps.
_IDLE = Clock(*np.array([0.0, 1.0]), *np.zeros(2, np.int64), *np.zeros(2))


def _equation_of(run: Run) -> Equation:
    """With the run's axis of rows on every array."""
    data, equation = run.setup.data, run.discretisation.equation
    values = {
        name: value if isinstance(data.values.get(name), np.ndarray) else data.widened(value)
        for name, value in equation.values.items()
    }
    return map_arrays(data.each, replace(equation, values=values))


def _of_row(state: Outset, index: Any) -> Outset:
    return state._replace(u=state.u[..., *index], tail=state.tail[..., *index])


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
    taken, *flags, u, records, shares, envelope, levels, block, saved, filled = stepped
    steps, slots = int(max(np.asarray(taken).flat)), int(max(np.asarray(filled).flat))
    # A copy lets go of the rest, which is most of a call's output.
    records = np.array(records[..., : 1 + (1 << (steps - 1).bit_length())])
    levels = levels if 0 < slots == saved.shape[-2] else np.zeros((*taken.shape, 0))
    saved = saved[..., : slots and 1 << (slots - 1).bit_length(), :]
    needed = taken, *flags, u, records, shares, envelope, levels, block, saved, filled
    return Stepped(*map(np.asarray, needed))


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Along a last axis. The arrays of a row that failed may be shorter, and are padded."""
    if len(shapes := {array.shape for array in arrays}) > 1:
        largest = max(shapes, key=lambda shape: (len(shape), np.prod(shape)))
        padded = np.zeros((len(arrays), *largest), arrays[0].dtype)
        for row, array in zip(padded, arrays, strict=True):
            row[tuple(map(slice, array.shape))] = array if array.size else 0
        arrays = list(padded)
    return np.moveaxis(np.array(arrays), 0, -1)
