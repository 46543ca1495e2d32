"""Decides every clash between a user's name and a column. `docs/outputs.md` states the rule."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from jaxschro.columns import (
    ABSORBED_MASSES,
    NUMBERS,
    ORDERS,
    POPULATIONS,
    Orders,
    absorbed_sides,
    means,
)
from jaxschro.errors import InputError

# The next three lists record what releases have promised, so nothing may ever join them. A column
# that is in none of them gives way to any user's name.
_FIRST_COLUMNS = {
    *("eps", "alpha", "degree", "cells", "steps", "energy_shift"),
    *("S0", "S1", "S2", "S3", "T0", "T1", "C", "D", "total"),
    *("bound", "bound_space", "bound_time", "dominant", "error", "density_error"),
    *("effectivity_total", "effectivity_bound", "mass_drift", "energy_drift"),
    *("mean_unknowns", "total_dofs", "mesh_changes", "time_reached"),
    *("global_time", "global_space", "global_total", "uniform_global_total"),
    *("uniform_total", "uniform_bound", "uniform_error", "uniform_density_error"),
    *(f"order_{name}" for name in ("S0", "S1", "S2", "S3", "D", "T0", "T1")),
    *(f"order_{name}_{size}" for name in ("total", "bound", "error") for size in "hk"),
    *("assured", "warnings", "status", "density", "current"),
}
_CLOSED_TO_PARAMETERS = {
    *_FIRST_COLUMNS,
    *("u_real", "u_imag", "t_index", "x_index", "quantity", "fitted", "predicted"),
}
_CLOSED_TO_ANSWERS = {
    *_FIRST_COLUMNS,
    *("t", "x", "u", "row", "saved", "saved_time", *means(1)),
    *("order", "frame", "error_uncertainty", *absorbed_sides(1), "absorber_leak"),
}


class UsersNames(NamedTuple):
    """All that a user has named in a study."""

    swept: Sequence[str]
    parameters: Collection[str]  # any other swept name is a setting, and shares its column
    regions: Collection[str]
    observables: Collection[str]
    overlaps: Collection[str]
    momentum_regions: Collection[str]
    surfaces: int = 0  # unless they are coupled
    dimensions: int = 1

    @property
    def of_surfaces(self) -> list[str]:
        """Our columns for each of the coupled surfaces."""
        return self.parts_of(*POPULATIONS, *absorbed_sides(self.dimensions))

    def parts_of(self, *names: str) -> list[str]:
        """The names of these quantities on each surface."""
        return [f"{name}_{j}" for name in names for j in range(self.surfaces)]

    def with_parts(self, names: Iterable[str]) -> list[str]:
        """Each of the names, followed by those of its parts."""
        return [column for name in names for column in (name, *self.parts_of(name))]


class ColumnNames(NamedTuple):
    """No two entries are the same column. A user's answer always stands under its own name."""

    parameters: dict[str, str]  # the column of each swept parameter
    ours: dict[str, str]  # the column of each quantity that jaxschro has named
    bars: dict[str, str]  # for the column of each answer, that of its error bar
    errors: dict[str, str]  # likewise, that of its measured error
    classical: dict[str, str]  # for each region and observable, that of its value along rays
    orders: Orders  # with those of the answers' errors

    @property
    def differences(self) -> dict[str, str]:
        """For each region and observable, the column of its value less the classical one."""
        return {answer: f"{answer} - {column}" for answer, column in self.classical.items()}

    @property
    def documented(self) -> set[str]:
        """The columns that can be read even if no row has filled them."""
        named = self.ours, self.bars, self.errors, self.classical, self.differences
        return {*self.orders, *(column for columns in named for column in columns.values())}

    def beside(self, column: str) -> list[str]:
        """The columns that follow an answer's."""
        return [
            named[column] for named in (self.bars, self.errors, self.classical) if column in named
        ]


def name_columns(users: UsersNames) -> ColumnNames:
    """The column of every name. It raises nothing, so that a stored study always opens."""
    of_surfaces = users.of_surfaces
    masses = users.with_parts(f"mass_{name}" for name in users.regions)
    momenta = users.with_parts(f"momentum_{name}" for name in users.momentum_regions)
    integrals = users.with_parts(users.observables)
    integrals += [f"population_{name}" for name in users.overlaps]
    parameters = [name for name in users.swept if name in users.parameters]
    of_answers = {*masses, *integrals, *users.overlaps, *map(_bar_of, integrals)}
    ours = giving_way(
        [*NUMBERS, *ORDERS, *of_surfaces, *momenta],
        to=of_answers | ({*parameters} - _CLOSED_TO_PARAMETERS),
        prefix="method_",
        others=users.swept,
    )
    # On one surface, the bars of masses were released after the parameters that have their names.
    later = [*masses, *(ours[name] for name in ABSORBED_MASSES)]
    earlier = [*integrals, *(ours[name] for name in (*of_surfaces, *momenta))]
    closed = _CLOSED_TO_PARAMETERS | of_answers | {*map(_bar_of, earlier)}
    if users.surfaces:
        closed |= {*map(_bar_of, later)}
    of_parameters = giving_way(parameters, to=closed, prefix="parameter_")
    of_bars = giving_way(
        map(_bar_of, [*earlier, *later]),
        to={*masses, *of_parameters.values()},
        prefix="method_",
        others=ours.values(),
    )
    bars = {answer: of_bars[_bar_of(answer)] for answer in (*earlier, *later)}
    taken = {*users.swept, *of_parameters.values(), *ours.values(), *of_answers, *bars.values()}

    def free(name: str) -> str:
        (column,) = giving_way([name], to=taken, prefix="method_").values()
        taken.add(column)
        return column

    errors = {answer: free(f"{answer}_error") for answer in bars}
    along_rays = *masses, *(ours[name] for name in momenta), *users.observables
    classical = {answer: free(f"{answer}_classical") for answer in along_rays}
    orders = {
        free(f"order_{error}_{size}"): (error, count)
        for error in errors.values()
        for size, count in (("h", "cells"), ("k", "steps"))
    }
    return ColumnNames(of_parameters, ours, bars, errors, classical, {**ORDERS, **orders})


def giving_way(
    names: Iterable[str], *, to: Collection[str], prefix: str, others: Iterable[str] = ()
) -> dict[str, str]:
    """Each of the names, with the prefix if it is taken. A changed one avoids all `others` too."""
    changed = {name: name for name in names}
    used = {*changed, *to, *others}
    for name in [name for name in changed if name in to]:
        while changed[name] in used:
            changed[name] = prefix + changed[name]
        used.add(changed[name])
    return changed


def _bar_of(column: str) -> str:
    return f"{column}_bound"


def require_usable(users: UsersNames) -> None:
    """Refuses the names of answers that could not keep their columns."""
    series = [*users.observables, *users.overlaps]
    # A problem with several axes has series and fields of its own.
    closed = _CLOSED_TO_ANSWERS | {*means(users.dimensions), *"xyz"[: users.dimensions]}
    for key, names, prefix, beside in (
        ("regions", users.regions, "mass_", []),
        ("momentum_regions", users.momentum_regions, "momentum_", []),
        ("observables", users.observables, "", [*users.overlaps, *users.swept, *users.of_surfaces]),
        ("overlaps", users.overlaps, "", []),
    ):
        taken = {*beside, *(prefix + name for name in names)}
        for name in names:
            is_closed = prefix + name in closed
            if not prefix:  # Files and datasets add these endings to the name of a series.
                is_closed |= name.endswith(("_bound", "_real", "_imag"))
                is_closed |= name.startswith(("mass_", "population_"))
                is_closed |= name in users.swept or series.count(name) > 1
            if is_closed or not name.isidentifier():
                raise InputError(
                    f"output.{key}.{name}: the name must be a plain word that no column has."
                )
            parts = [] if key == "overlaps" else users.parts_of(prefix + name)
            brought = set(parts)
            if prefix:
                brought.update(map(_bar_of, [prefix + name, *parts]))
            # On one surface, the bar of a region's mass gives way instead.
            if (users.surfaces or key != "regions") and (clashes := brought & taken):
                raise InputError(
                    f"output.{key}.{name}: it brings the column {min(clashes)}, but that name is "
                    "taken. Rename one of the two."
                )
