"""Results as an xarray Dataset."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxschro.errors import InputError
from jaxschro.names import giving_way
from jaxschro.problem.axes import Axis


def as_dataset(
    axes: Sequence[Axis],
    lattice: np.ndarray,
    columns: Mapping[str, np.ndarray],
    fields: Mapping[str, np.ndarray],
    observables: Mapping[str, np.ndarray],
    *,
    title: str,
) -> Any:
    """Each axis is a dimension, named after its first name; its other names are coordinates.

    A swept parameter keeps its name. Whatever else would have that name gets the prefix `output_`.
    """
    try:
        import xarray
    except ImportError:
        raise InputError('this needs the xarray extra: pip install ".[xarray]".') from None
    dimensions = [next(iter(axis)) for axis in axes]
    coordinates: dict[str, Any] = {
        name: (dimension, np.array(values))
        for dimension, axis in zip(dimensions, axes, strict=True)
        for name, values in axis.items()
    }
    taken = set(coordinates)

    def laid_out(values: np.ndarray) -> np.ndarray:
        """With an index for each axis, and a value that stands for none where there is no row."""
        if np.array_equal(lattice.ravel(), np.arange(len(values))):
            return values.reshape(lattice.shape + values.shape[1:])
        if (lattice >= 0).all():
            return values[lattice]
        nothing = {"U": "", "b": False}.get(values.dtype.kind, np.nan)
        return np.concatenate([values, np.full((1, *values.shape[1:]), nothing)])[lattice]

    def claim(name: str) -> str:
        (free,) = giving_way([name], to=taken, prefix="output_").values()
        taken.add(free)
        return free

    # The column of an observable is the last value of its series.
    variables = {
        claim(name): (dimensions, laid_out(values))
        for name, values in columns.items()
        if name not in coordinates and name not in observables
    }
    if observables:
        along_time = [*dimensions, claim("saved")]
        coordinates[claim("saved_time")] = along_time, laid_out(observables["t"])
        series = {name: values for name, values in observables.items() if name != "t"}
        for name, values in _in_real_parts(series).items():
            variables[claim(name)] = along_time, laid_out(values)
    if fields:
        along_fields = list(dimensions)
        letters = [name for name in "xyz" if name in fields]
        for name in ("t", *letters):
            label = claim(name)
            if fields[name].ndim == 1:
                along_fields.append(label)
                coordinates[label] = label, fields[name]
            else:
                along_fields.append(claim(f"{name}_index"))
                coordinates[label] = [*dimensions, along_fields[-1]], laid_out(fields[name])
        if fields["u"].ndim == 3 + len(letters):
            along_fields.insert(-len(letters), label := claim("surface"))
            coordinates[label] = label, np.arange(fields["u"].shape[2])
        sampled = {name: fields[name] for name in ("u", "density", "current")}
        if len(letters) > 1:
            parts = np.moveaxis(sampled.pop("current"), -1 - len(letters), 0)
            sampled |= {f"current_{axis}": part for axis, part in zip(letters, parts, strict=True)}
        for name, values in _in_real_parts(sampled).items():
            variables[claim(name)] = along_fields, laid_out(values)
    return xarray.Dataset(variables, coordinates, {"title": title})


def _in_real_parts(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """netCDF has no complex numbers."""
    parts: dict[str, np.ndarray] = {}
    for name, values in arrays.items():
        if np.iscomplexobj(values):
            parts |= {f"{name}_real": values.real, f"{name}_imag": values.imag}
        else:
            parts[name] = values
    return parts
