"""Where a formula is narrow, jumps, has kinks or poles; or why that cannot be said."""

from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from jaxschro.formulas.features.lowering import Unsearchable, real_trees
from jaxschro.formulas.features.search import BOTH, MOST_PIECES, Found, OverBudget, Search, T, X
from jaxschro.formulas.features.table_ends import overreaches
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tables import PastEnds
from jaxschro.formulas.tree import Node
from jaxschro.notices import Code, Notice

SAME_PLACE = 2e-14  # of the largest coordinate: closer places differ by rounding
_DEGREE_SEEN = 12  # of a polynomial, by the probes on one piece
_FEWEST_PIECES, _BLIND_PIECES = 4, 512
_NONE = np.zeros(0)


class Partition(NamedTuple):
    """Of one variable. Between two cuts the formula is smooth, and a few probes see all of it."""

    cuts: np.ndarray
    jumps: np.ndarray = _NONE
    kinks: np.ndarray = _NONE  # and the other places where it may not be smooth


class Survey(NamedTuple):
    x: Partition
    t: Partition
    unseen: str | None = None  # what keeps the formula from being seen whole
    degree: float = np.inf  # if it is a polynomial in x
    notices: tuple[Notice, ...] = ()  # they leave a run assured


def survey(
    formula: Formula, values: Mapping[str, float], domain: tuple[float, float], end: float
) -> Survey:
    """Rows of a sweep share it if they agree in the values that the formula uses."""
    used = tuple(sorted((name, values[name]) for name in formula.names - {"x", "t"}))
    return _survey(formula, used, domain, end if "t" in formula.names else 1.0)


def merged(surveys: list[Survey]) -> Survey:
    if len(surveys) == 1:
        return surveys[0]
    x, t = (
        Partition(*(np.unique(np.concatenate(it)) for it in zip(*parts, strict=True)))
        for parts in ([it.x for it in surveys], [it.t for it in surveys])
    )
    unseen = next((found.unseen for found in surveys if found.unseen), None)
    notices = dict.fromkeys(notice for found in surveys for notice in found.notices)
    return Survey(x, t, unseen, notices=tuple(notices))


@lru_cache(maxsize=256)
def _survey(
    formula: Formula, values: tuple[tuple[str, float], ...], domain: tuple[float, float], end: float
) -> Survey:
    rectangle = np.array([domain, (0.0, end)])
    blind = [Partition(np.linspace(a, b, _BLIND_PIECES + 1)) for a, b in rectangle]
    root = formula.tree(dict(values))
    try:
        search = Search(real_trees(root), rectangle)
    except Unsearchable as error:
        return Survey(
            blind[0], blind[1], f"it uses {error}, which cannot be searched for narrow features"
        )
    found: tuple[list[Found], list[Found]] = [], []
    unseen, degrees = None, _degrees(search)
    try:
        for variables in filter(search.is_needed, (X, T, BOTH)):
            boxes = _between_slivers(search, found) if variables == BOTH else rectangle[..., None]
            for so_far, new in zip(found, search.run(variables, boxes), strict=True):
                so_far.append(new)
    except OverBudget as error:
        unseen = _too_much(error, variables)

    def sample(axis: int, places: np.ndarray, others: np.ndarray) -> np.ndarray:
        points = (places[:, None], others)[:: 1 - 2 * axis]
        return np.nan_to_num(formula.sample(dict(values), *points), posinf=0, neginf=0)

    cuts = [_cuts(search, axis, found[axis], degrees[axis]) for axis in (0, 1)]
    partitions = []
    for axis, name in enumerate("xt"):
        if cuts[axis].size > MOST_PIECES:
            unseen, cuts[axis] = (
                f"it is a polynomial of too high a degree in {name}",
                blind[axis].cuts,
            )
        others = _some((cuts[1 - axis][1:] + cuts[1 - axis][:-1]) / 2)
        if "tx"[axis] not in formula.names:
            others = others[:1]
        partition, problem = _classified(
            search, axis, cuts[axis], found[axis], partial(sample, axis, others=others)
        )
        partitions.append(partition)
        unseen = unseen or problem
    if unseen:
        partitions = [
            it._replace(cuts=np.union1d(it.cuts, more.cuts))
            for it, more in zip(partitions, blind, strict=True)
        ]
    is_polynomial = not (search.is_needed(X) or search.is_needed(BOTH) or search.tables_of(X))
    whole = Survey(partitions[0], partitions[1], unseen, degrees[0] if is_polynomial else np.inf)
    if set(formula.past_ends) <= {PastEnds.MEANT}:
        return whole
    return _with_table_ends(whole, root, rectangle)


def _with_table_ends(found: Survey, root: Node, rectangle: np.ndarray) -> Survey:
    """It names the first table of each kind that is read past its ends."""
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
        found = found._replace(notices=(notice,))
    if text := texts.get(PastEnds.UNKNOWN, ""):
        cause = f'a table {text}. Extend it, or give it outside = "hold" or "zero"'
        found = found._replace(unseen=cause + f". Also, {found.unseen}" * bool(found.unseen))
    return found


def _too_much(error: OverBudget, variables: int) -> str:
    x, t = f"x = {error.x:.4g}", f"t = {error.t:.4g}"
    place = {X: x, T: t, BOTH: f"{x}, {t}"}[variables]
    if error.switching and variables == BOTH:
        return f"a jump or a kink moves with t, as near {place}. Smooth it, for example with tanh"
    return f"it has more detail near {place} than the search's {MOST_PIECES:,} pieces can hold"


def _degrees(search: Search) -> np.ndarray:
    """In `x` and `t`. A product of tame factors is as wild as a polynomial with as many."""
    degrees: list[np.ndarray] = []
    for step, variables in zip(search.steps, search.variables, strict=True):
        parts = np.array(
            [degrees[i] for i in step.operands] or [np.array([variables & X, variables // T])],
            float,
        )
        if step.operation == "multiply":
            degrees.append(parts.sum(axis=0))
        elif step.operation == "whole_power":
            degrees.append(parts[0] * min(step.detail, 8))
        elif step.operation in ("less", "less_equal", "equal", "floor", "lookup", "isnan"):
            degrees.append(np.zeros(2))
        else:
            degrees.append(parts.max(axis=0))
    return np.minimum(
        np.max([degrees[i] for i in search.outputs], axis=0), 2.0 * _DEGREE_SEEN * MOST_PIECES
    )


def _cuts(search: Search, axis: int, found: list[Found], degree: float) -> np.ndarray:
    ends = search.rectangle[axis]
    knots = [table.every.clip(*ends) for table in search.tables_of(1 << axis)]
    cuts = np.unique(
        np.concatenate(
            [
                np.linspace(ends[0], ends[1], _FEWEST_PIECES + 1),
                *knots,
                _merged(search, axis, found)[0],
                *(it.cuts for it in found),
            ]
        )
    )
    parts = min(max(1, int(np.ceil(degree / _DEGREE_SEEN))), MOST_PIECES // (cuts.size - 1) + 1)
    return np.interp(np.arange((cuts.size - 1) * parts + 1) / parts, np.arange(cuts.size), cuts)


def _merged(search: Search, axis: int, found: list[Found]) -> np.ndarray:
    """Slivers that differ by rounding are one."""
    slivers = np.hstack([np.zeros((3, 0)), *(it.slivers for it in found)])
    if not slivers.size:
        return slivers
    low, high, size = slivers[:, np.argsort(slivers[0])]
    apart = (
        low[1:] - np.maximum.accumulate(high)[:-1]
        > 4 * SAME_PLACE * abs(search.rectangle[axis]).max()
    )
    starts = np.flatnonzero(np.append(True, apart))
    return np.stack(
        [low[starts], np.maximum.reduceat(high, starts), np.maximum.reduceat(size, starts)]
    )


def _between_slivers(search: Search, found: tuple[list[Found], list[Found]]) -> np.ndarray:
    """A jump in one variable would look like a narrow feature to every box that holds it."""
    sides = []
    for axis, (start, end) in enumerate(search.rectangle):
        low, high, _ = _merged(search, axis, found[axis])
        margin = search.rounding[axis]
        pieces = np.stack([np.append(start, high + margin), np.append(low - margin, end)])
        sides.append(pieces[:, pieces[0] < pieces[1]])
    if sides[0].size * sides[1].size > MOST_PIECES:
        raise OverBudget(*search.rectangle.mean(axis=1), switching=False)
    return np.stack(np.broadcast_arrays(sides[0][:, :, None], sides[1][:, None])).reshape(2, 2, -1)


def _some(places: np.ndarray) -> np.ndarray:
    return places[:: -(-places.size // 512)]


def _classified(
    search: Search,
    axis: int,
    cuts: np.ndarray,
    found: list[Found],
    sample: Callable[[np.ndarray], np.ndarray],
) -> tuple[Partition, str | None]:
    """Tells jumps from kinks by the values on both sides, and names what no probe can measure."""
    (start, end), name = search.rectangle[axis], "xt"[axis]
    slack = SAME_PLACE * max(abs(start), abs(end))
    low, high, size = _merged(search, axis, found)
    places = np.array(
        [shortest_between(a - slack / 8, b + slack / 8) for a, b in zip(low, high, strict=True)]
    )
    jumps, kinks, problem = [_NONE], [_NONE], None
    for table in search.tables_of(1 << axis):
        jumps.append(table.jumps)
        kinks.append(table.rough)
    if places.size:
        cuts = np.union1d(
            cuts[~near(cuts, places, 2 * slack)], [start, end, *places.clip(start, end)]
        )
        cuts = cuts[np.append(np.diff(cuts) > 2 * slack, True)]
        inside = (places - start > 2 * slack) & (end - places > 2 * slack)
        (left, right), (far_left, far_right) = (
            [sample(np.clip(it, start + reach, end - reach)) for it in (low - reach, high + reach)]
            for reach in (slack, 100 * slack)
        )
        close, far = (
            np.maximum(abs(a), abs(b)).max(axis=1)
            for a, b in ((left, right), (far_left, far_right))
        )
        typical = abs(sample(_some((cuts[1:] + cuts[:-1]) / 2))).max(initial=0)
        drift = abs(left - far_left) + abs(right - far_right) + 1e-14 * typical
        is_jump = (abs(right - left) > 4 * drift).any(axis=1)
        jumps.append(places[is_jump])
        kinks.append(places[~is_jump])
        if (poles := (close > 2 * far + 1e-6 * typical) & (inside | bool(axis))).any():
            problem = (
                f"it has a pole at {name} = {places[poles][0]:.6g}. Soften it"
                + ", or put a wall there" * (1 - axis)
            )
        elif (
            spikes := np.isfinite(size)
            & (size > 1e3 * np.maximum(close, typical))
            & (size > 2 * _size_beside(search, axis, high + 100 * slack) + 1e-100)
        ).any():
            problem = f"its spike at {name} = {places[spikes][0]:.6g} is as narrow as the rounding"
    inner_jumps, inner_kinks = (np.unique(np.concatenate(it)) for it in (jumps, kinks))
    inner_jumps, inner_kinks = (
        it[(it > start + 2 * slack) & (it < end - 2 * slack)] for it in (inner_jumps, inner_kinks)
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
    return np.searchsorted(others, places - distance) < np.searchsorted(
        others, places + distance, "right"
    )


def shortest_between(low: float, high: float) -> float:
    """The number with the fewest digits between two: most likely the one that was typed."""
    if low <= 0 <= high:
        return 0.0
    middle = (low + high) / 2
    return next(it for digits in range(17) if low <= (it := float(f"{middle:.{digits}e}")) <= high)
