"""Which answers are printed and drawn, and in what order. The table keeps them all."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxschro.columns import ABSORBED_SIDES
from jaxschro.results.answers import answers_of
from jaxschro.results.description import Description
from jaxschro.results.observed import Answer
from jaxschro.results.outcome import Outcome

_SHORT_BAR = 0.01  # of the largest population; a longer bar may hide a mass, and must be seen


class Headline(NamedTuple):
    names: list[str]
    remarks: list[str]  # about the answers that `names` leaves out


def shown_answers(outcome: Outcome, description: Description) -> list[Answer]:
    """What the user named comes first. A side without a layer has no answer."""
    widths = zip(ABSORBED_SIDES, outcome.configuration.absorber, strict=False)
    present = [side for side, width in widths if width]

    def columns(*sides: str) -> list[str]:
        return description.columns_of(description.with_surfaces(*sides))

    answers = {answer.name: answer for answer in answers_of(outcome, description)}
    unnamed = [
        *columns(*present),
        *description.populations,
        *description.columns_of(["unabsorbed"]),
    ]
    ours = {*unnamed, *columns(*ABSORBED_SIDES)}
    names = [name for name in answers if name not in ours] + unnamed
    return [answers[name] for name in names if name in answers]


def headline_of(rows: Sequence[Sequence[Answer]], description: Description) -> Headline:
    """A surface's own mass gets only a remark if it is zero, or repeats another, in all rows."""
    by_name: dict[str, list[Answer]] = {}
    for answer in (answer for row in rows for answer in row):
        by_name.setdefault(answer.name, []).append(answer)
    count, populations = description.surfaces, description.populations
    diabatic, adiabatic = populations[:count], populations[count:]
    masses = (answer.value for name in diabatic for answer in by_name.get(name, ()))
    short = _SHORT_BAR * max(masses, default=0)
    pairs = [
        pair
        for one, other in zip(diabatic, adiabatic, strict=True)
        for pair in zip(by_name.get(one, ()), by_name.get(other, ()), strict=True)
    ]
    is_repeated = bool(pairs) and all(
        abs(one.value - other.value) <= other.bar <= short for one, other in pairs
    )
    repeated = adiabatic * is_repeated
    of_surfaces = populations + description.columns_of(description.by_surface(*ABSORBED_SIDES))
    zero = [
        name
        for name, answers in by_name.items()
        if name in of_surfaces and name not in repeated
        if all(abs(answer.value) <= answer.bar <= short for answer in answers)
    ]
    remarks = []
    if zero:
        widest = max(answer.bar for name in zero for answer in by_name[name])
        remarks.append(f"Zero within error bars of at most {widest:.1e}: {', '.join(zero)}.")
    if repeated:
        remarks.append(f"Equal to the diabatic ones within error bars: {', '.join(repeated)}.")
    return Headline([name for name in by_name if name not in zero + repeated], remarks)
