"""Work that a block does once, and not for each point or step."""

import math
import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import well

from jaxschro.backend.xla import IS_TRIED
from jaxschro.scheme.block import prepare, run_block
from jaxschro.scheme.clock import Clock
from jaxschro.scheme.data import sample_data
from jaxschro.scheme.equation import equation_of
from jaxschro.scheme.options import Options
from jaxschro.scheme.record import term
from jaxschro.space.space import make_space

STEPS = 8
SPACE = make_space(np.linspace(-3, 3, 21), 3)
CLOCK = Clock(*map(np.asarray, (0.0, 0.05, 0, STEPS, 0.0, 1.0)))
PULSE = "sin(pi * t / 20)**2 * cos(2 * t)"


def equation_with(**data):
    return equation_of(well(**data), {"eps": 0.5}, SPACE.grid, np.float64(0.3), np)


@pytest.mark.skipif(not IS_TRIED, reason="this JAX runs without the hints")
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", ["potential", "source", "exact"])
def test_no_sine_of_time_or_of_place_is_taken_at_every_pair(name):
    def sampled(equation, grid, clock):
        return sample_data(equation, grid, clock, STEPS)

    equation = equation_with(**{name: f"x**2 + cos(x) * {PULSE}"})
    code = jax.jit(sampled).lower(equation, SPACE.grid, CLOCK).compile().as_text()
    # Each sine rounds its angle down to a quadrant, and XLA repeats all that it fuses.
    loops = [block for block in code.split("\n\n") if " floor(" in block]
    shapes = [re.search(r"ROOT \S+ = \w+\[([\d,]*)\]", loop)[1] for loop in loops]
    sizes = {math.prod(map(int, shape.split(","))) for shape in shapes}
    assert sizes - {STEPS} == {STEPS + 1, SPACE.grid.x.size}


@pytest.mark.parametrize(
    "data",
    [
        {"potential": "x**2"},
        {"potential": "x**2 - 2j * exp(-x**2)"},
        {"potential": "x**2", "source": "exp(-x**2)"},
        {"potential": f"x**2 + x * {PULSE}"},
    ],
)
def test_a_block_records_what_its_steps_record_alone(data):
    equation, options = equation_with(**data), Options("paper", "host", STEPS)
    factors = prepare(options, SPACE, equation, CLOCK.k)
    load = SPACE.basis.load(SPACE.grid, np.exp(-2 * SPACE.grid.x**2 + 1j * SPACE.grid.x))

    def run(u, done, count):
        fitted, clock = replace(options, block=count), CLOCK.later(done)
        lanes, _, measured = run_block(fitted, SPACE, equation, factors, u, 0.0, clock, count)
        return lanes[:, 0] + 1j * lanes[:, 1], measured.records

    levels, records = run(factors.mass.solve(load), 0, STEPS)
    alone = np.hstack([run(levels[:, n], n, 1)[1] for n in range(STEPS)])
    assert term(records, "T0").min() > 1e-4
    assert records == pytest.approx(alone, rel=1e-10, abs=0)
