"""Blocks of steps in one loop, until the clock stops or a limit trips."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from jaxschro.backend.arrays import namespace
from jaxschro.backend.lanes import join
from jaxschro.backend.loops import row, while_loop, with_slice
from jaxschro.scheme.block import Prepared, prepare, run_block
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.discrete import DiscreteProblem
from jaxschro.scheme.estimates.measure import SHARES
from jaxschro.scheme.options import Options
from jaxschro.scheme.record import TERMS, keep_jump
from jaxschro.shapes import Array, Lanes, Records, Samples, Scalar, Vector

MOST_STEPS = 2048  # in one call: the records' size, whatever the length of the run


class Limits(NamedTuple):
    """Weights `(3, TERMS)` that turn a step's record into fractions of what is allowed.

    A step is refused if a fraction exceeds 1. The loop also ends after a step whose fractions in
    time are all below `slack`, since a longer step would then do.
    """

    time: Array
    space: Array
    slack: Scalar


NO_LIMITS = Limits(np.zeros((3, len(TERMS))), np.zeros((3, len(TERMS))), np.float64(-1))


class Saves(NamedTuple):
    """Slots for the waves at the next saved times, so that a call need not stop for each."""

    blocks: Array  # (slots,): the steps before the block that holds each time; -1 if none does
    weights: Array  # (slots, block + 1): of that block's levels


NO_SAVES = Saves(np.zeros(0, np.int64), np.zeros((0, 0)))


class Outset(NamedTuple):
    """What a call starts from, and where it is to pause."""

    u: Vector
    jumps: Array | np.bool_  # whether the reconstruction may jump here, so the next step pays
    tail: Samples  # u0 - U⁰ at the initial time, and zero later
    pause: Scalar  # the loop ends with the block that takes so many steps, or more
    saves: Saves = NO_SAVES


class Stepped(NamedTuple):
    """What a call has done."""

    taken: Array  # steps accepted
    tripped: Array  # whether a refused step, or one with slack, ended the loop
    refused: Array
    u: Vector
    records: Records  # column `taken` is the refused step, if there is one
    shares: Array  # (SHARES, cells), of the last step looked at
    envelope: Array  # the largest |coefficient|² so far
    levels: Lanes  # of the last block
    block: Array  # the steps before that block, and those measured in it
    saved: Array  # (slots, rows)
    filled: Array  # the number of slots that hold a wave


def advance(
    discrete: DiscreteProblem,
    prepared: Prepared | None,
    outset: Outset,
    clock: Clock,
    limits: Limits,
) -> Stepped:
    """Takes steps. If nothing is `prepared` it does that too, so compiled code is one kernel."""
    options, xp = discrete.options, namespace(outset.u)
    grain, cells = options.grain, discrete.space.grid.widths.size
    prepared = prepared or prepare(discrete, clock.k)

    def unfinished(so_far: Stepped) -> Array:
        return ~so_far.tripped & (so_far.taken < xp.minimum(outset.pause, clock.stop - clock.done))

    def run(so_far: Stepped, is_live: Array | None) -> Stepped:
        now = clock.later(so_far.taken)
        wanted = options.steps_in_block(now.stop - now.done)
        fitted = replace(options, block=int(wanted)) if xp is np else options
        lanes, envelope, records, shares = run_block(
            discrete._replace(options=fitted),
            prepared,
            so_far.u,
            now,
            tail=outset.tail,
            steps=wanted,
        )
        block, lane = fitted.block, xp.arange(fitted.block)
        records = keep_jump(records, outset.jumps & (so_far.taken == 0))
        in_time, in_space = ((weights @ records).max(axis=0) for weights in limits[:2])
        # Written so that a NaN refuses its step.
        refused = ~((in_time <= 1) & (in_space <= 1))
        # Each step proposes where the block should end: before its panel if it is refused, after
        # its panel if it has slack, and otherwise past the block.
        start = lane // grain * grain
        eases = xp.where(in_time < limits.slack, xp.minimum(start + grain, wanted), block + 1)
        ends = xp.where(lane < wanted, xp.where(refused, start, eases), block + 1)
        taken = xp.minimum(ends.min(), wanted)
        last_seen = xp.minimum(taken, wanted - 1)
        seen = [
            shares[name][..., last_seen].sum(axis=1) if name in shares else unused
            for name, unused in zip(SHARES, so_far.shares, strict=True)
        ]
        slots = _fill_slots(options, outset.saves, so_far, lanes, is_live)
        return Stepped(
            taken=so_far.taken + taken,
            tripped=ends.min() <= wanted,
            refused=(taken < wanted) & refused[last_seen],
            u=join(lanes[..., taken, None])[:, 0],
            records=_written(so_far.records, so_far.taken, records, 1, is_live),
            shares=xp.stack(seen),
            envelope=xp.maximum(so_far.envelope, envelope),
            levels=lanes,
            block=xp.stack([so_far.taken, wanted]),
            saved=slots.saved,
            filled=slots.filled,
        )

    rows = outset.u.size
    first = Stepped(
        taken=xp.zeros_like(clock.done),
        tripped=xp.zeros((), bool),
        refused=xp.zeros((), bool),
        u=outset.u,
        records=xp.zeros((len(TERMS), MOST_STEPS + options.block)),
        shares=xp.zeros((len(SHARES), cells if options.with_shares else 0)),
        envelope=xp.zeros(rows),
        levels=xp.zeros((rows, 2, options.block + 1)),
        block=xp.zeros(2, clock.done.dtype),
        saved=xp.zeros((len(outset.saves.blocks), rows), outset.u.dtype),
        filled=xp.zeros_like(clock.done),
    )
    return _loop(options, unfinished, run, first, in_place=("records", "saved"))


class _Slots(NamedTuple):
    saved: Array
    filled: Array


def _fill_slots(
    options: Options, saves: Saves, so_far: Stepped, levels: Lanes, is_live: Array | None
) -> _Slots:
    """Stores the waves at the saved times that lie in the block which follows `so_far`."""
    xp, first = namespace(levels), _Slots(so_far.saved, so_far.filled)
    if not (count := len(saves.blocks)):
        return first

    def is_due(slots: _Slots) -> Array:
        block = row(saves.blocks, xp.minimum(slots.filled, count - 1))
        due = (slots.filled < count) & (block == so_far.taken)
        return due if is_live is None else due & is_live

    def fill(slots: _Slots, due: Array | None) -> _Slots:
        wave = join(levels @ row(saves.weights, slots.filled)[: levels.shape[-1], None])
        return _Slots(_written(slots.saved, slots.filled, wave.T, 0, due), slots.filled + 1)

    return _loop(options, is_due, fill, first, in_place=("saved",))


_Carried = TypeVar("_Carried", Stepped, _Slots)


def _loop(
    options: Options,
    goes_on: Callable[[_Carried], Array],
    turn: Callable[[_Carried, Array | None], _Carried],
    first: _Carried,
    in_place: tuple[str, ...],
) -> _Carried:
    """A while loop in which rows that run side by side may end at different turns.

    `vmap` would keep a row that has ended by copying all of its arrays in every turn. So on a card
    `turn` is told whether its row goes on, and itself keeps the large fields that are `in_place`.
    """
    xp = namespace(first.saved)
    if options.solver != "parallel":
        return while_loop(xp, goes_on, lambda old: turn(old, None), first)
    from jaxschro.backend.xla import in_any_row

    def guarded(old: _Carried) -> _Carried:
        new = turn(old, is_live := goes_on(old))
        kept = {
            name: xp.where(is_live, after, before)
            for name, before, after in zip(old._fields, old, new, strict=True)
            if name not in in_place
        }
        return new._replace(**kept)

    return while_loop(xp, lambda old: in_any_row(goes_on(old)), guarded, first)


def _written(array: Array, start: Array, part: Array, axis: int, is_live: Array | None) -> Array:
    """Writes `part` into the array from `start` on, unless the row has ended."""
    if is_live is None:
        return with_slice(array, start, part, axis)
    xp = namespace(array, part)
    places = xp.where(is_live, start, array.shape[axis]) + np.arange(part.shape[axis])
    return xp.asarray(array).at[(slice(None),) * axis + (places,)].set(part, mode="drop")
