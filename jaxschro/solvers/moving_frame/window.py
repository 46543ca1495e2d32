"""A problem as it looks from a window that moves with its packet."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxschro.accounting.misfit import RIM
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.given import State
from jaxschro.formulas.tables import PastEnds
from jaxschro.formulas.tree import apply, variable
from jaxschro.inputs.row_data import RowData
from jaxschro.problem.geometry import cut_at
from jaxschro.problem.problem import Problem
from jaxschro.results.outcome import Outcome
from jaxschro.results.status import stop
from jaxschro.solvers.interface import Tally
from jaxschro.solvers.moving_frame.packet import Packet, find_packet, norm_beyond
from jaxschro.solvers.moving_frame.path import Path, classical_path
from jaxschro.solvers.stepping.setup import Setup
from jaxschro.space.misfit import SAFETY
from jaxschro.space.wave import Frame

_ROOM = 1.15  # for what the linearised flow does not foresee
_LEAST_CELLS = 64  # so that the splines' ringing dies out before the rim
_MOST_GROWTH = 8  # of a packet in one window; a run to a tolerance then takes a wider one
_OF_A_PATH = 0.06  # the usual work to follow it, and to search the potential in its window
# Under "auto": the radians of its carrier within a packet's spread, and its size in phase space.
_LEAST_RADIANS, _LARGEST_PACKET = 6, 4


class NoWindow(Exception):
    """Its text says why."""


@dataclass(frozen=True)
class Window:
    setup: Setup  # in the frame, for as long as the window fits
    path: Path
    hbar: float  # or ε, or 1, in the problem's other forms

    def frames(self, times: np.ndarray) -> list[Frame]:
        path = self.path
        positions = np.asarray(path.position.evaluate(np, times))
        wavenumbers = path.mass * np.asarray(path.speed.evaluate(np, times)) / self.hbar
        angles = path.action(times)[0] / self.hbar
        return list(map(Frame, positions.tolist(), wavenumbers.tolist(), angles.tolist()))

    def in_fixed_frame(self, outcome: Outcome) -> Outcome:
        """The outcome of the window's problem, with its waves and meshes moved along the path."""
        times = outcome.times
        frames = self.frames(np.array(times)) if times else []
        # The energy in the moving frame says nothing, and nor does a hint about its shift.
        numbers = {name: value for name, value in outcome.numbers.items() if name != "energy_drift"}
        return replace(
            outcome,
            waves={
                t: replace(outcome.waves[t], frame=frame)
                for t, frame in zip(times, frames, strict=True)
            },
            meshes=[
                (t, nodes + self.path.position.evaluate(np, np.array(t)))
                for t, nodes in outcome.meshes
            ],
            numbers=numbers | {"frame": "moving"},
            hint=None,
        )


def window_for(data: RowData, least_width: float, tally: Tally) -> Window:
    """Returns a window of at least `least_width` to each side of the path.

    Raises `NoWindow` if none fits, or if under "auto" it would not pay.
    """
    problem, configuration = data.problem, data.configuration
    values, is_auto = configuration.values, configuration.frame == "auto"
    if "source" in problem.data or (configuration.adaptive and not configuration.to_tolerance):
        raise NoWindow("it has a source, or runs the paper's algorithm")
    hbar, alpha = float(problem.action(values)), float(problem.coefficients(values)[0])
    tolerance = configuration.adaptive and configuration.adaptive.tolerance
    packet = find_packet(data, 1e-4 * (tolerance or 1e-6 * data.norm), 1 / hbar)
    if packet is None:
        raise NoWindow("the initial value is zero, or not finite")
    potential = Formula(problem.data["potential"].tree(values))
    real = Formula(apply("real", potential.tree({}))) if potential.is_complex else potential
    if is_auto and not (
        packet.size < _LARGEST_PACKET and _may_get_fast(data, packet, real, alpha * hbar)
    ):
        raise NoWindow("it would not pay")
    found = data.survey(real, {})
    if potential.is_complex:
        data.require_no_gain(data.survey(potential, {}))  # an error could grow outside the window
    start = packet.position, float(f"{packet.wavenumber * hbar:.15g}")
    mass = 1.0 if problem.eps is not None else hbar / (2 * alpha)
    cuts: tuple[float, ...] = (0.0, configuration.final_time)
    if problem.time_dependent:
        cuts = tuple(found.t.cuts.tolist())
    tally.spend(_OF_A_PATH)
    path = classical_path(real, mass, start, (configuration.cuts[0], configuration.cuts[-1]), cuts)
    if path is None:
        raise NoWindow("the potential gives the packet no path")
    rough = np.append(found.x.jumps, found.x.kinks)
    if is_auto:
        rough = np.append(rough, _narrow_features(real, found.x.cuts, packet, hbar, data))
    half_width, end = _extent(data, packet, path, hbar, least_width=least_width, rough=rough)
    fastest = mass * np.abs(path.speed.evaluate(np, path.knots)).max() / hbar
    if is_auto and fastest * packet.spread < _LEAST_RADIANS:
        raise NoWindow("it would not pay")
    setup = _setup_in_frame(data, potential, path, packet.position, half_width=half_width, end=end)
    return Window(setup, path, hbar)


def _may_get_fast(data: RowData, packet: Packet, potential: Formula, per_square: float) -> bool:
    """Judges by energy, which needs no path. `per_square` is that of a unit wavenumber."""
    row = data.configuration
    x = np.append(packet.position, np.linspace(row.cuts[0], row.cuts[-1], 65)[1:-1])
    t = np.linspace(0, row.final_time, 9)
    values = potential.sample({}, x[:, None], t)
    square = packet.wavenumber**2 + np.fmax.reduce(values[0] - values, axis=None) / per_square
    return bool(square * packet.covariance[0, 0] >= _LEAST_RADIANS**2)


def _narrow_features(
    potential: Formula, cuts: np.ndarray, packet: Packet, hbar: float, data: RowData
) -> np.ndarray:
    """Returns the places of features narrower than the packet. They would need tiny steps."""
    end, widths = data.configuration.final_time, np.diff(cuts)
    starts = cuts[:-1][widths < packet.spread / 4]
    if not starts.size:
        return starts
    # The search also cuts finely where the potential is plain, as at a table's knots.
    x = starts[:, None, None] + packet.spread / 4 * np.arange(-2, 3)
    differences = potential.sample({}, x, np.linspace(0, end, 5)[:, None]) @ [1, -4, 6, -4, 1]
    return starts[abs(differences).max(axis=1) * end > 0.01 * hbar]


def _extent(
    data: RowData, packet: Packet, path: Path, hbar: float, *, least_width: float, rough: np.ndarray
) -> tuple[float, float]:
    """Half of the window's width, and the time until which it stays clear of all obstacles."""
    row = data.configuration
    left, right = row.absorber or (0, 0)
    obstacles = np.concatenate([[row.cuts[0] + left, row.cuts[-1] - right], row.cuts[1:-1], rough])
    before = max([obstacles[0], *obstacles[2:][obstacles[2:] <= packet.position]])
    after = min([obstacles[1], *obstacles[2:][obstacles[2:] > packet.position]])
    times = np.union1d(path.knots, np.linspace(0, path.knots[-1], 257))
    rows = path.flow[:, 0] * [1, hbar]
    spreads = np.interp(
        times, path.knots, np.sqrt(np.einsum("ni,ij,nj->n", rows, packet.covariance, rows))
    )
    # Its tails are taken to stay as long as they are, and as a Gaussian's at least.
    needed = np.maximum.accumulate(spreads) * max(packet.reach / spreads[0], 8) * _ROOM / (1 - RIM)
    widths, q = np.maximum(needed, least_width), np.asarray(path.position.evaluate(np, times))
    room = np.minimum(q - before, after - q)
    fits = widths < 0.98 * np.minimum.accumulate(room)
    if row.to_tolerance:
        fits &= widths <= _MOST_GROWTH * widths[0]
    count = int(np.argmin(np.append(fits, False)))
    is_whole = count == times.size and times[-1] == row.final_time
    is_long = count > 0 and times[count - 1] >= row.final_time / 50
    if not (is_whole or (row.to_tolerance and is_long)):
        raise NoWindow("the packet spreads, or comes near a wall, an absorber or a breakpoint")
    return float(widths[count - 1]), float(times[count - 1])


def _setup_in_frame(
    data: RowData,
    potential: Formula,
    path: Path,
    position: float,
    *,
    half_width: float,
    end: float,
) -> Setup:
    problem, row = data.problem, data.configuration
    hbar, y = float(problem.action(row.values)), variable("x")
    trees = {
        name: formula.tree(row.values | {"x": y + position}) for name, formula in data.start.items()
    }
    phase = trees.pop("phase", 0) - path.mass * float(path.speed.evaluate(np, np.zeros(()))) * y
    (amplitude,) = trees.values()
    beyond = norm_beyond(data, position - half_width, position + half_width)
    rounding = data.norm * path.action(np.array([end]))[1] / hbar
    if row.adaptive and row.adaptive.tolerance and row.adaptive.tolerance < 4 * rounding:
        # The potential's rounding, which is charged as a misfit, is of the same size.
        raise stop(
            0.0,
            f"rounding alone moves the phase by up to {rounding:.1e}; about {6 * rounding:.0e} can "
            "be reached",
        )
    doubt = data.doubt or data.surveys["initial value"].unseen
    # A table may end outside the window.
    if {PastEnds.UNKNOWN, PastEnds.ARRAY} & set(potential.past_ends):
        doubt = doubt or data.survey(potential, {}).unseen
    form: dict[str, Any] = {name: row.values[name] for name in problem.definitions.form}
    amplitude, error = amplitude * data.scale, data.initial_error + SAFETY * beyond + rounding
    # Apart, the phase is searched without its exponential.
    start_data: dict[str, Any] = {
        "amplitude": State(amplitude, error, doubt),
        "phase": Formula(phase),
    }
    if problem.alpha is not None:
        start_data = {"initial": State(amplitude * apply("exp", 1j * phase), error, doubt)}
    moving = Problem(
        (-half_width, half_width),
        end,
        **form,
        potential=Formula(path.seen_potential(potential)),
        **start_data,
        boundary="walls",
    )
    configuration = replace(
        row,
        values=moving.values,
        cuts=(-half_width, half_width),
        time_cuts=cut_at(0, end, row.time_cuts),
        times=(*(t for t in row.times if t < end), end),
        reference=False,
        boundary="walls",
        absorber=(),
        normalize=False,
        frame="fixed",
        cells=max(row.cells, _LEAST_CELLS) if row.to_tolerance else row.cells,
    )
    return Setup(moving, configuration, is_window=True)
