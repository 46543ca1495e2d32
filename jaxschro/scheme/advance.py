"""Blocks of steps in one loop, until the clock stops or a limit trips."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxschro.backend.arrays import namespace
from jaxschro.backend.lanes import join
from jaxschro.backend.loops import row, while_loop, with_slice
from jaxschro.scheme.block import Factors, prepare, run_block
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.equation import Equation
from jaxschro.scheme.estimates.measure import SHARES
from jaxschro.scheme.options import Options
from jaxschro.scheme.record import TERMS, keep_jump
from jaxschro.shapes import Array, Lanes, Records, Samples, Scalar, Vector
from jaxschro.space.space import Space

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


class State(NamedTuple):
    u: Vector
    jumps: Array | np.bool_  # whether the reconstruction may jump here, so the next step pays
    tail: Samples  # u0 - U⁰ at the initial time, and zero later
    pause: Scalar  # the loop ends with the block that takes so many steps, or more
    saves: Saves = NO_SAVES


class Progress(NamedTuple):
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
    options: Options,
    space: Space,
    equation: Equation,
    factors: Factors | None,
    state: State,
    clock: Clock,
    limits: Limits,
) -> Progress:
    """Takes steps. If `factors` is None it makes them, so that compiled code is one kernel."""
    xp, grain = namespace(state.u), options.grain
    prepared = factors or prepare(options, space, equation, clock.k)

    def unfinished(so_far: Progress) -> Array:
        return ~so_far.tripped & (so_far.taken < xp.minimum(state.pause, clock.stop - clock.done))

    def run(so_far: Progress) -> Progress:
        now = clock.later(so_far.taken)
        wanted = options.steps_in_block(now.stop - now.done)
        fitted = replace(options, block=int(wanted)) if xp is np else options
        lanes, envelope, (records, shares) = run_block(
            fitted, space, equation, prepared, so_far.u, state.tail, now, wanted
        )
        block, lane = fitted.block, xp.arange(fitted.block)
        records = keep_jump(records, state.jumps & (so_far.taken == 0))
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
        return Progress(
            so_far.taken + taken,
            ends.min() <= wanted,
            (taken < wanted) & refused[last_seen],
            join(lanes[..., taken, None])[:, 0],
            with_slice(so_far.records, so_far.taken, records, axis=1),
            xp.stack(seen),
            xp.maximum(so_far.envelope, envelope),
            lanes,
            xp.stack([so_far.taken, wanted]),
            *_fill_slots(state.saves, so_far, lanes),
        )

    first = Progress(
        xp.zeros_like(clock.done),
        xp.array(False),
        xp.array(False),
        state.u,
        xp.zeros((len(TERMS), MOST_STEPS + options.block)),
        xp.zeros((len(SHARES), space.grid.widths.size * options.with_shares)),
        xp.zeros(state.u.size),
        xp.zeros((state.u.size, 2, options.block + 1)),
        xp.zeros(2, clock.done.dtype),
        xp.zeros((len(state.saves.blocks), state.u.size), state.u.dtype),
        xp.zeros_like(clock.done),
    )
    return while_loop(xp, unfinished, run, first)


def _fill_slots(saves: Saves, so_far: Progress, levels: Lanes) -> tuple[Array, Array]:
    """With the waves at the times that lie in the block which follows `so_far`."""
    if not (slots := len(saves.blocks)):
        return so_far.saved, so_far.filled
    xp = namespace(levels)

    def is_due(state: tuple[Array, Array]) -> Array:
        block = row(saves.blocks, xp.minimum(state[1], slots - 1))
        return (state[1] < slots) & (block == so_far.taken)

    def fill(state: tuple[Array, Array]) -> tuple[Array, Array]:
        saved, slot = state
        wave = join(levels @ row(saves.weights, slot)[: levels.shape[-1], None])
        return with_slice(saved, slot, wave.T, axis=0), slot + 1

    return while_loop(xp, is_due, fill, (so_far.saved, so_far.filled))
