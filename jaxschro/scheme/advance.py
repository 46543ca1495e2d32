"""Blocks of steps in one compiled loop, until the clock stops or a limit trips."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxschro.arrays import Array
from jaxschro.scheme.block import Factors, Options, run_block
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.equation import Equation
from jaxschro.scheme.record import TERMS
from jaxschro.space.space import Space

MOST_STEPS = 2048  # in one call: the records' size, whatever the length of the run
SHARES = ("S0", "S3", "space", "space_peak")


class Limits(NamedTuple):
    """Weights `(3, TERMS)` that turn a step's record into fractions of what is allowed.

    A step is refused if a fraction exceeds 1. The loop also ends after a step whose fractions in
    time are all below `slack`, since a longer step would then do.
    """

    time: Array
    space: Array
    slack: Array


NO_LIMITS = Limits(np.zeros((3, len(TERMS))), np.zeros((3, len(TERMS))), np.float64(-1))


class Progress(NamedTuple):
    taken: Array  # steps accepted
    tripped: Array  # by a refusal or by slack
    refused: Array
    u: Array
    previous: Array  # the level before u
    tail: Array
    records: Array  # (TERMS, steps); column `taken` is the refused step, if there is one
    shares: Array  # (SHARES, cells), of the last step looked at
    envelope: Array  # the largest |coefficient|² so far


def advance(
    options: Options,
    space: Space,
    equation: Equation,
    factors: Factors,
    u: Array,
    tail: Array,
    clock: Clock,
    limits: Limits,
) -> Progress:
    block, cells = options.block, space.grid.widths.size
    lane = jnp.arange(block)

    def unfinished(state: Progress) -> Array:
        return ~state.tripped & (clock.done + state.taken < clock.stop)

    def run(state: Progress) -> Progress:
        now = clock.later(state.taken)
        levels, lanes, measured = run_block(
            options, space, equation, factors, state.u, state.tail, now
        )
        in_time, in_space = ((weights @ measured.records).max(axis=0) for weights in limits[:2])
        # Written so that a NaN refuses its step.
        refused = ~((in_time <= 1) & (in_space <= 1))
        wanted = jnp.minimum(now.stop - now.done, block)
        ends = jnp.where(refused, lane, jnp.where(in_time < limits.slack, lane + 1, block + 1))
        taken = jnp.minimum(ends.min(), wanted)
        last_seen = jnp.minimum(taken, wanted - 1)
        shares = [
            measured.shares[name][..., last_seen].sum(axis=1)
            if name in measured.shares
            else jnp.zeros(cells)
            for name in SHARES
        ]
        tail = state.tail
        if measured.gap is not None:
            tail = jnp.where(taken > 0, measured.gap[..., taken, None], tail)
        return Progress(
            state.taken + taken,
            ((lane < wanted) & (ends <= wanted)).any(),
            (taken < wanted) & refused[last_seen],
            levels[:, taken],
            jnp.where(taken > 0, levels[:, taken - 1], state.previous),
            tail,
            lax.dynamic_update_slice_in_dim(state.records, measured.records, state.taken, 1),
            jnp.stack(shares),
            jnp.maximum(state.envelope, lanes[:, 0] ** 2 + lanes[:, 1] ** 2),
        )

    first = Progress(
        jnp.zeros_like(clock.done),
        jnp.array(False),
        jnp.array(False),
        u,
        u,
        tail,
        jnp.zeros((len(TERMS), MOST_STEPS)),
        jnp.zeros((len(SHARES), cells)),
        jnp.zeros((u.size, block + 1)),
    )
    final = lax.while_loop(unfinished, run, first)
    return final._replace(envelope=final.envelope.max(axis=1))
