"""The figure of eigenstates."""

import math

import numpy as np
from matplotlib.figure import Figure

from jaxschro.errors import InputError
from jaxschro.plot import style
from jaxschro.plot.boxes import Plane
from jaxschro.space.fourier.series import Series
from jaxschro.spectrum.eigenstates import UNDETERMINED, Eigenstates

_MOST_STATES, _COLUMNS = 24, 4
_POINTS = 1001


def eigenstates(levels: Eigenstates, figure: Figure | None = None) -> Figure:
    """The lowest states side by side, up to 24 of them, each under its energy.

    With three axes, each is shown in the slice across `z` that holds the most of it.

    Args:
        levels: What `jaxschro.eigenstates` returns.
        figure: An empty one to draw on. By default a new one is made.
    """
    if not isinstance(levels, Eigenstates):
        raise InputError(f"expected the result of eigenstates, not {type(levels).__name__}.")
    first, count = levels.waves[0], min(len(levels), _MOST_STATES)
    rows, columns = math.ceil(count / _COLUMNS), min(count, _COLUMNS)
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure(figsize=(2.6 * columns, 2.6 * rows), layout="constrained")
    if isinstance(first, Series):
        whole = Plane.of(first.ends)
        drawn = whole.closer(levels.states(whole.places)[:count] ** 2, first.ends)
        x = drawn.places
    else:
        x = (np.linspace(first.nodes[0], first.nodes[-1], _POINTS),)
    for n, state in enumerate(levels.states(x if len(x) > 1 else x[0])[:count]):
        ax, where = figure.add_subplot(rows, columns, n + 1), ""
        if len(x) > 1:
            state, where = drawn.cut(state, state**2)
            drawn.show(ax, state, cmap="RdBu_r", vmin=-abs(state).max(), vmax=abs(state).max())
        else:
            style.label(ax, "x", "").plot(x[0], state, color=style.COLOURS[0], linewidth=1)
        doubt = "one of a degenerate level" if levels.state_bounds[n] >= UNDETERMINED else ""
        title = style.joined(f"{n}: E = {levels.energies[n]:.6g}", doubt, where, by="\n")
        ax.set_title(title, fontsize="medium")
    return figure
