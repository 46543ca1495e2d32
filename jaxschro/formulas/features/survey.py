"""Where a formula is narrow, jumps, has kinks or poles; or why that cannot be said."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from jaxschro.coordinates import (
    COORDINATES,
    Domain,
    Positions,
    as_positions,
    combinations_of,
    point_text,
    spelt,
)
from jaxschro.formulas.features.enclosures import HIGH_POWER
from jaxschro.formulas.features.lowering import Unsearchable, real_trees
from jaxschro.formulas.features.search import MOST_PIECES, Found, OverBudget, Search, Variables
from jaxschro.formulas.features.table_ends import overreaches
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.operations import COMPARISONS, STAIRS
from jaxschro.formulas.tables import PastEnds
from jaxschro.formulas.tree import Node
from jaxschro.notices import Code, Notice

SAME_PLACE = 2e-14  # of the largest coordinate: closer places differ by rounding
_DEGREE_SEEN = 12  # the probes on one piece resolve a polynomial of this degree
_FEWEST_PIECES = 4
# So many tame pieces are one to two widths of a bump or a step, or about four radians of a wave.
PIECES_IN_A_WIDTH = 1.4
_BLIND_PIECES = 512, 64, 16  # equal pieces where the search has failed, by the number of axes
_MOST_PROBES = 512  # values of the other variable at which a jump is looked for
_NONE = np.zeros(0)
_PAST_ENDS = {
    PastEnds.UNKNOWN: 'a table {}. Extend it, or give it outside = "hold" or "zero"',
    PastEnds.ARRAY: "an array {}. It spans 0 to 1; to hold its ends, write clip(s, 0, 1)",
}


class Partition(NamedTuple):
    """Cuts one variable into pieces on which the formula is smooth and a few probes see it."""

    cuts: np.ndarray
    jumps: np.ndarray = _NONE
    kinks: np.ndarray = _NONE  # and the other places where it may not be smooth

    @property
    def narrowest(self) -> float:
        """The width of the narrowest feature. One piece alone may be a sliver beside a jump."""
        rough = np.union1d(self.cuts[[0, -1]], np.append(self.jumps, self.kinks))
        pairs = self.cuts[2:] - self.cuts[:-2]
        return float(min(PIECES_IN_A_WIDTH / 2 * pairs.min(initial=np.inf), np.diff(rough).min()))


@dataclass(frozen=True, eq=False)
class Survey:
    """Rows in which the search finds the same share one, so it also serves as their label."""

    axes: tuple[Partition, ...]
    t: Partition
    unseen: str | None = None  # what keeps the formula from being seen whole
    degree: float = np.inf  # if it is a polynomial in x
    notices: tuple[Notice, ...] = ()  # they leave a run assured
    has_curves: bool = False  # it may jump or have a kink along one

    @property
    def x(self) -> Partition:
        return self.axes[0]

    @property
    def narrowest(self) -> np.ndarray:
        """For each axis, the width of the narrowest feature."""
        return np.array([axis.narrowest for axis in self.axes])

    @property
    def is_rough(self) -> bool:
        """Whether it may jump or have a kink anywhere in space."""
        return self.has_curves or any(axis.jumps.size or axis.kinks.size for axis in self.axes)

    @property
    def tame(self) -> Positions:
        """The cuts along each axis."""
        return as_positions([axis.cuts for axis in self.axes])


def survey(
    formula: Formula,
    values: Mapping[str, float],
    domain: Domain,
    end: float,
    *,
    every_period: bool = False,
) -> Survey:
    """The survey is cached, so rows that agree in the values which it uses share one.

    A lone oscillation that is very fast is cut into its periods only with `every_period`.
    """
    used = tuple(sorted((name, values[name]) for name in formula.names - COORDINATES))
    return _survey(formula, used, domain, end if "t" in formula.names else 1.0, every_period)


def merged(surveys: list[Survey]) -> Survey:
    surveys = list(dict.fromkeys(surveys))
    if len(surveys) == 1:
        return surveys[0]
    *axes, t = (
        Partition(*(np.unique(np.concatenate(places)) for places in zip(*parts, strict=True)))
        for parts in zip(*((*found.axes, found.t) for found in surveys), strict=True)
    )
    unseen = next((found.unseen for found in surveys if found.unseen), None)
    notices = dict.fromkeys(notice for found in surveys for notice in found.notices)
    has_curves = any(found.has_curves for found in surveys)
    return Survey(tuple(axes), t, unseen, notices=tuple(notices), has_curves=has_curves)


def rectangle_of(domain: Domain, end: float) -> np.ndarray:
    """The ends of each axis and then of `t`, as `(variables, 2)`."""
    return np.append(domain, (0.0, end)).reshape(-1, 2)


@lru_cache(maxsize=256)
def _survey(
    formula: Formula,
    values: tuple[tuple[str, float], ...],
    domain: Domain,
    end: float,
    every_period: bool,
) -> Survey:
    rectangle = rectangle_of(domain, end)
    root = formula.tree(dict(values))
    try:
        search = Search(real_trees(root), rectangle, every_period=every_period)
    except Unsearchable as error:
        cause = f"it uses {error}, which cannot be searched for narrow features"
        *axes, t = _blind(rectangle)
        return Survey(tuple(axes), t, cause)
    found: list[list[Found]] = [[] for _ in rectangle]
    unseen = None
    try:
        for variables in search.passes:
            boxes = between_slivers(search, found, variables)
            for so_far, new in zip(found, search.run(variables, boxes), strict=True):
                so_far += new
    except OverBudget as error:
        unseen = _too_much(error, search, variables)
    whole = concluded(search, found, formula, dict(values), unseen)
    if not formula.may_overreach:
        return whole
    return _with_table_ends(whole, root, rectangle)


def concluded(
    search: Search,
    found: Sequence[list[Found]],
    formula: Formula,
    values: Mapping[str, Any],
    unseen: str | None = None,
) -> Survey:
    """The survey that follows from what a search found in each variable.

    Each of `values` is a number, or is `(rows, 1, 1)`.
    """
    degrees, names = _degrees(search), search.names

    def sample(name: str, others: Mapping[str, np.ndarray], places: np.ndarray) -> np.ndarray:
        """The formula's values as `(rows, places, others)`, with zero for those not finite."""
        samples = formula.evaluate(np, {**values, **others, name: places[:, None]})
        shape = np.broadcast_shapes(np.shape(samples), (search.rows, places.size, 1))
        return np.broadcast_to(np.nan_to_num(samples, posinf=0, neginf=0), shape)

    cuts = [_cuts(search, axis, found[axis], degrees[axis]) for axis in range(len(names))]
    partitions = []
    for axis, name in enumerate(names):
        if cuts[axis].size > MOST_PIECES:
            unseen = f"it is a polynomial of too high a degree in {spelt(name)}"
            cuts[axis] = _blind(search.rectangle)[axis].cuts
        middles = {
            other: _some((places[1:] + places[:-1]) / 2)
            for other, places in zip(names, cuts, strict=True)
            if other in formula.names - {name}
        }
        others = zip(middles, combinations_of(list(middles.values()), _MOST_PROBES), strict=True)
        probe = partial(sample, name, dict(others))
        partition, problem = _classified(search, axis, cuts[axis], found[axis], probe)
        partitions.append(partition)
        unseen = unseen or problem
    if unseen:
        partitions = [
            partition._replace(cuts=np.union1d(partition.cuts, more.cuts))
            for partition, more in zip(partitions, _blind(search.rectangle), strict=True)
        ]
    is_polynomial = not (any(0 in variables for variables in search.passes) or search.tables_of(0))
    return Survey(
        tuple(partitions[:-1]),
        partitions[-1],
        unseen,
        degrees[0] if is_polynomial else np.inf,
        has_curves=any(map(search.curved_switches, search.passes)),
    )


def _blind(rectangle: np.ndarray) -> list[Partition]:
    """Equal pieces in each variable, for where the search has failed."""
    *axes, times = rectangle
    in_space = [np.linspace(a, b, _BLIND_PIECES[len(axes) - 1] + 1) for a, b in axes]
    in_time = np.linspace(times[0], times[1], _BLIND_PIECES[0] + 1)
    return [Partition(cuts) for cuts in (*in_space, in_time)]


def _with_table_ends(found: Survey, root: Node, rectangle: np.ndarray) -> Survey:
    """Adds a warning for the first table of each kind that is read past its ends."""
    texts: dict[PastEnds, str] = {}
    for past_ends, text, is_sure in overreaches(root, rectangle):
        # What defeated the search is the likelier cause of a mere doubt.
        if is_sure or not found.unseen:
            texts.setdefault(past_ends, text)
    if text := texts.get(PastEnds.AS_WRITTEN, ""):
        notice = Notice(
            Code.TABLE,
            f"a table {text}. There jnp.interp holds the value at the end, and the bound "
            "is for that. If it is meant, say so with left and right.",
        )
        found = replace(found, notices=(notice,))
    for kind, advice in _PAST_ENDS.items():
        if kind in texts:
            cause = advice.format(texts[kind])
            if found.unseen:
                cause += f". Also, {found.unseen}"
            found = replace(found, unseen=cause)
    return found


def _too_much(error: OverBudget, search: Search, variables: Variables) -> str:
    axes = sorted(variables)
    names = [search.names[axis] for axis in axes]
    # A singular point is found only to rounding.
    point = np.round(error.point / search.rounding, -3) * search.rounding + 0.0
    place = point_text((point if error.singular else error.point)[axes], 4, names)
    if error.singular:
        return f"it is singular at {place}. Soften it, as in 1 / sqrt(x**2 + y**2 + 0.01)"
    if error.switching and len(names) > 1:
        trouble = "moves with t" if "t" in names else "bounds a region that is too thin"
        return f"a jump or a kink {trouble}, as near {place}. Smooth it, for example with tanh"
    return f"it has more detail near {place} than the search's {MOST_PIECES:,} pieces can hold"


def _degrees(search: Search) -> np.ndarray:
    """The degree in each variable. A tame function has the degree of its argument."""
    degrees: list[np.ndarray] = []
    for step, variables in zip(search.steps, search.variables, strict=True):
        linear = np.array([line in variables for line in range(len(search.names))], float)
        parts = np.array([degrees[i] for i in step.operands] or [linear], float)
        if step.operation == "multiply":
            degrees.append(parts.sum(axis=0))
        elif step.operation == "whole_power":
            degrees.append(parts[0] * min(step.detail, HIGH_POWER))
        elif step.operation in (*COMPARISONS, *STAIRS, "lookup", "isnan", "signbit"):
            degrees.append(0.0 * linear)
        else:
            degrees.append(parts.max(axis=0))
    highest = np.max([degrees[i] for i in search.outputs], axis=0)
    return np.minimum(highest, 2.0 * _DEGREE_SEEN * MOST_PIECES)


def _cuts(search: Search, axis: int, found: list[Found], degree: float) -> np.ndarray:
    ends = search.rectangle[axis]
    knots = [table.every.clip(*ends) for table in search.tables_of(axis)]
    series = (step.detail for step in search.steps if step.operation == "series")
    knots += [part.cuts[axis].clip(*ends) for part in series if axis < len(part.cuts)]
    fewest = np.linspace(ends[0], ends[1], _FEWEST_PIECES + 1)
    slivers = _merged(search, axis, found)[0]
    cuts = np.unique(np.concatenate([fewest, *knots, slivers, *(part.cuts for part in found)]))
    parts = min(max(1, int(np.ceil(degree / _DEGREE_SEEN))), MOST_PIECES // (cuts.size - 1) + 1)
    return np.interp(np.arange((cuts.size - 1) * parts + 1) / parts, np.arange(cuts.size), cuts)


def _merged(search: Search, axis: int, found: list[Found]) -> np.ndarray:
    """Joins the slivers whose places differ only by rounding."""
    slivers = np.hstack([np.zeros((2 + search.rows, 0)), *(part.slivers for part in found)])
    if not slivers.size:
        return slivers
    slivers = slivers[:, np.argsort(slivers[0])]
    low, high = slivers[:2]
    gaps = low[1:] - np.maximum.accumulate(high)[:-1]
    is_apart = gaps > 4 * SAME_PLACE * abs(search.rectangle[axis]).max()
    starts = np.flatnonzero(np.append(True, is_apart))
    return np.vstack([low[starts], np.maximum.reduceat(slivers[1:], starts, axis=1)])


def between_slivers(
    search: Search, found: Sequence[list[Found]], variables: Variables
) -> np.ndarray:
    """The first boxes of a search in these variables. One across a jump would stay wild."""
    if len(variables) == 1:
        return search.rectangle[..., None]
    sides = [ends[:, None] for ends in search.rectangle]
    for axis in variables:
        (start, end), margin = search.rectangle[axis], search.rounding[axis]
        low, high = _merged(search, axis, found[axis])[:2]
        pieces = np.stack([np.append(start, high + margin), np.append(low - margin, end)])
        sides[axis] = pieces[:, pieces[0] < pieces[1]]
    counts = [side.shape[1] for side in sides]
    if 4 * np.prod(counts, dtype=float) > MOST_PIECES:
        raise OverBudget(search.rectangle.mean(axis=1), switching=False)
    picks = np.indices(counts).reshape(len(sides), -1)
    return np.stack([side[:, pick] for side, pick in zip(sides, picks, strict=True)])


def _some(places: np.ndarray) -> np.ndarray:
    """At most `_MOST_PROBES` of the places, taken at equal strides."""
    return places[:: math.ceil(places.size / _MOST_PROBES)]


def _classified(
    search: Search,
    axis: int,
    cuts: np.ndarray,
    found: list[Found],
    sample: Callable[[np.ndarray], np.ndarray],
) -> tuple[Partition, str | None]:
    """Tells jumps from kinks by the values on both sides, and names what no probe can measure."""
    start, end = search.rectangle[axis]
    name = spelt(search.names[axis])
    slack = SAME_PLACE * max(abs(start), abs(end))
    slivers = _merged(search, axis, found)
    (low, high), size = slivers[:2], slivers[2:]
    brackets = zip(low - slack / 8, high + slack / 8, strict=True)
    places = np.array([shortest_between(a, b) for a, b in brackets])
    tables, problem = search.tables_of(axis), None
    jumps = [_NONE, *(table.jumps for table in tables)]
    kinks = [_NONE, *(table.rough for table in tables)]
    if places.size:
        elsewhere = cuts[~near(cuts, places, 2 * slack)]
        cuts = np.union1d(elsewhere, [start, end, *places.clip(start, end)])
        cuts = cuts[np.append(np.diff(cuts) > 2 * slack, True)]
        inside = (places - start > 2 * slack) & (end - places > 2 * slack)
        (left, right), (far_left, far_right) = (
            [sample(np.clip(at, start + reach, end - reach)) for at in (low - reach, high + reach)]
            for reach in (slack, 100 * slack)
        )
        close = np.maximum(abs(left), abs(right)).max(axis=2)
        far = np.maximum(abs(far_left), abs(far_right)).max(axis=2)
        typical = abs(sample(_some((cuts[1:] + cuts[:-1]) / 2))).max(axis=(1, 2))[:, None]
        # A jump is a difference that the slopes on its two sides cannot explain.
        drift = abs(left - far_left) + abs(right - far_right) + 1e-14 * typical[..., None]
        is_jump = (abs(right - left) > 4 * drift).any(axis=2)
        jumps.append(places[is_jump[0]])
        kinks.append(places[~is_jump[0]])
        # A pole grows towards its place. One at a wall is harmless.
        poles = (close > 2 * far + 1e-6 * typical).any(axis=0) & (inside | (name == "t"))
        # A spike's enclosure is far larger than any value that a probe finds.
        is_tall = np.isfinite(size) & (size > 1e3 * np.maximum(close, typical))
        is_tall &= size > 2 * _size_beside(search, axis, high + 100 * slack) + 1e-100
        spikes = is_tall.any(axis=0)
        if poles.any():
            advice = "Soften it, or put a wall there" if name != "t" else "Soften it"
            problem = f"it has a pole at {name} = {places[poles][0]:.6g}. {advice}"
        elif spikes.any():
            problem = f"its spike at {name} = {places[spikes][0]:.6g} is as narrow as the rounding"
        elif (is_jump != is_jump[0]).any():
            problem = "it jumps in some of its rows only"
    inner_jumps, inner_kinks = (
        at[(at > start + 2 * slack) & (at < end - 2 * slack)]
        for at in (np.unique(np.concatenate(jumps)), np.unique(np.concatenate(kinks)))
    )
    inner_kinks = inner_kinks[~near(inner_kinks, inner_jumps, 2 * slack)]
    cuts = np.unique(np.concatenate([cuts, inner_jumps, inner_kinks, (start, end)]))
    return Partition(cuts, inner_jumps, inner_kinks), problem


def _size_beside(search: Search, axis: int, places: np.ndarray) -> np.ndarray:
    """An enclosure of terms that cancel is too wide everywhere, and not only at a spike."""
    boxes = np.repeat(search.rectangle[..., None], places.size, axis=2)
    boxes[axis] = places
    return np.nan_to_num(search.sizes(boxes), posinf=0)


def near(places: np.ndarray, others: np.ndarray, distance: float) -> np.ndarray:
    """Which of the places lie within a distance of the sorted others."""
    first = np.searchsorted(others, places - distance)
    return first < np.searchsorted(others, places + distance, "right")


def shortest_between(low: float, high: float) -> float:
    """The number with the fewest digits between two: most likely the one that was typed."""
    if low <= 0 <= high:
        return 0.0
    rounded = (float(f"{(low + high) / 2:.{digits}e}") for digits in range(17))
    return next(number for number in rounded if low <= number <= high)
