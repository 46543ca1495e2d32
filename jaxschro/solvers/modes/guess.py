"""A first look at a family: how many modes its initial values need, and how fast they move."""

from itertools import product
from typing import NamedTuple

import numpy as np

from jaxschro.solvers.modes.basis import static_potentials
from jaxschro.solvers.modes.families.family import Family, Unsuited
from jaxschro.solvers.modes.mesh import Profile, profile_nodes
from jaxschro.space.grid import make_grid

FEWEST_MODES = 24  # fewer would be no faster
MOST_MODES = 1200  # on a surface; the work that is done once grows like their cube
_MOST_PILOTS = 8
_DEVIATIONS = 1.6  # times the root of ln(1 / tolerance); a Gaussian's tail would ask for 2
_OTHER_SURFACES = 1.5  # times the modes that the wave needs where it starts
_WITH_COUPLINGS = 1.25  # A coupling mixes each mode with those above it.
_SLOPE_STEP, _KINK_STEP = 1e-9, 1e-7  # of the domain
_HOPELESS = 2  # tolerances, by which a rough start must miss for modes not to be tried


class Guess(NamedTuple):
    pilots: np.ndarray  # the rows on which a basis is tried first
    centres: np.ndarray  # see `ModalBasis`
    profiles: list[Profile]  # for each surface
    modes: float  # on each surface
    fewest_modes: float  # that the easiest of those rows needs


def first_guess(family: Family) -> Guess:
    """It costs a few evaluations of the data, so that giving up is cheap."""
    pilots = _extreme_rows(family)
    tame = np.union1d(family.initial.survey.x.cuts, family.searches.shapes.x.cuts)
    grid, step = make_grid(tame, 6), _SLOPE_STEP * np.ptp(tame)
    x, step = np.ravel(grid.x), max(step, 4 * np.spacing(abs(tame).max()))
    # The surfaces' places follow one another along the first axis.
    u, beside = (
        np.nan_to_num(family.initial.sample(at, pilots).reshape(-1, pilots.size))
        for at in (x, x + step)
    )
    weights = np.tile(np.ravel(grid.weights), len(family.surfaces))[:, None]
    weights = weights / ((weights * abs(u) ** 2).sum(axis=0) + 1e-300)
    density = weights * abs(u) ** 2
    if not (np.isfinite(density).all() and density.any()):
        raise Unsuited("the initial value is zero, or is not finite")
    shapes = np.stack([term.shape.sample({}, x) for term in family.terms])
    if not (is_finite := np.isfinite(shapes).all(axis=0)).all():
        raise Unsuited(f"the potential is not finite at x = {x[~is_finite][0]:.6g}")
    mixed = density.reshape(-1, x.size, pilots.size).sum(axis=(0, 2)) / density.sum()
    # A shape that is constant must vanish exactly, and a complex coefficient is no phase.
    centres = np.where(np.ptp(shapes, axis=1) == 0, shapes[:, 0], shapes @ mixed)
    centres = centres * family.statistics.is_real * family.is_everywhere
    nodes = profile_nodes(family.domain, family.searches.shapes.x.cuts)
    potentials = static_potentials(family, centres, (nodes[1:] + nodes[:-1]) / 2)
    profiles = [Profile(nodes, np.nan_to_num(g), family.alpha) for g in potentials]

    def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = (density * values).sum(axis=0)
        return mean, np.sqrt((density * (values - mean) ** 2).sum(axis=0))

    local = np.angle(beside * u.conj()) / step
    blur = np.sqrt((weights * ((abs(beside) - abs(u)) / step) ** 2).sum(axis=0))
    energy, spread = moments(
        static_potentials(family, centres, x).reshape(-1, 1) + family.alpha * local**2
    )
    reach = _DEVIATIONS * np.sqrt(np.log(2 + 1 / family.tolerances[pilots]))
    carrier, chirp = moments(local)
    kinetic = family.alpha * reach * blur * (2 * np.hypot(carrier, chirp) + reach * blur)
    bandwidths = np.hypot(reach * spread, kinetic)
    tops = energy + bandwidths
    levels = np.array([[profile.levels_below(top) for top in tops] for profile in profiles])
    # A surface far below the wave's own may never be reached with that energy.
    at_start = (levels * density.reshape(len(levels), x.size, -1).sum(axis=1)).sum(axis=0)
    needs = np.minimum(levels.max(axis=0), _OTHER_SURFACES * at_start)
    needs = np.maximum(needs * (_WITH_COUPLINGS if len(levels) > 1 else 1), FEWEST_MODES)
    if not np.isfinite(needs).all():
        raise Unsuited("the energy of the initial value is not finite")
    if (_out_of_reach(family, pilots, profiles) > _HOPELESS * family.tolerances[pilots]).all():
        raise Unsuited("the initial value has a jump or a kink, or does not vanish at a wall")
    return Guess(pilots, centres, profiles, needs.max(), needs.min())


def _out_of_reach(family: Family, rows: np.ndarray, profiles: list[Profile]) -> np.ndarray:
    """The norm of the initial values beyond the most modes, from their rough places' tails."""
    (left, right), found = family.domain, family.initial.survey.x
    step = _KINK_STEP * (right - left)
    places = np.union1d(found.jumps, found.kinks)
    places = places[(left + 3 * step < places) & (places < right - 3 * step)]
    far_left, before, after, far_right = np.moveaxis(
        family.initial.sample(places + step * np.array([[-2], [-1], [1], [2]]), rows), 1, 0
    )
    jumps = (2 * after - far_right) - (2 * before - far_left)
    kinks = ((far_right - after) - (before - far_left)) / step
    ends = family.initial.sample(np.array([left, right]), rows)
    jumps = np.hstack([jumps, np.diff(ends, axis=1) if family.first.periodic else ends])
    k = max(profile.wavenumbers(profile.energy_of(MOST_MODES)).max() for profile in profiles)
    squares = (abs(jumps) ** 2).sum(axis=(0, 1)) + (abs(kinks) ** 2).sum(axis=(0, 1)) / (3 * k**2)
    scale = family.initial.norms / np.linalg.norm(family.initial.given_norms, axis=0)
    return np.sqrt(squares / (np.pi * k)) * scale[rows]


def _extreme_rows(family: Family) -> np.ndarray:
    """The rows nearest to the corners of the sweep, which are usually the hardest."""
    if len(family.rows) <= _MOST_PILOTS // 2:
        return np.arange(len(family.rows))
    if not (swept := _swept(family)).size:
        return np.zeros(1, int)
    # With more than three swept values, the further ones move with the first three.
    corners = np.array(list(product((-1, 1), repeat=3)))[:, np.arange(len(swept)) % 3]
    return np.unique(np.argmax(corners @ swept, axis=1))


def middle_row(family: Family) -> int:
    """The row nearest to the centre of the sweep."""
    swept = _swept(family).reshape(-1, len(family.rows))
    return int(np.square(swept - 0.5).sum(axis=0).argmin())


def _swept(family: Family) -> np.ndarray:
    """`(values that vary, rows)`, each scaled to run from 0 to 1."""
    values = family.values.items()
    numbers = (column for name, column in values if column.dtype != object and name != "final_time")
    columns = [*numbers, family.ends, np.log(family.tolerances)]
    return np.array(
        [(column - column.min()) / np.ptp(column) for column in columns if np.ptp(column)]
    )
