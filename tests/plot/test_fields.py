"""Figures of the wave itself."""

import io

import pytest
from helpers import well
from matplotlib.figure import Figure

import jaxschro
from jaxschro import InputError, plot


def test_figures_over_time_say_how_to_keep_the_waves_that_they_need():
    solution = jaxschro.solve(well(), cells=32, steps=8, times={"count": 5}, waves="final")
    with pytest.raises(InputError, match='not kept.*waves = "all"'):
        plot.density_map(solution, Figure().subplots())
    with pytest.raises(InputError, match='not kept.*waves = "all"'):
        plot.animate(solution, io.BytesIO())
