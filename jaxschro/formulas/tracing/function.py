"""Data given as Python callables, whose arguments are matched by name. They are traced at once."""

import inspect
from collections.abc import Callable, Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxschro.coordinates import AXES, COORDINATES, spelt
from jaxschro.errors import InputError, suggestion
from jaxschro.formulas.arrays import numbers_of
from jaxschro.formulas.expression import ONE_SURFACE
from jaxschro.formulas.formula import Formula
from jaxschro.formulas.tabulated import Tabulated, stray_reads
from jaxschro.formulas.tracing.agreement import agrees
from jaxschro.formulas.tracing.indices import reads_past_an_end
from jaxschro.formulas.tree import Node, apply, as_node, marked, variable
from jaxschro.shapes import Values

if TYPE_CHECKING:
    from jaxschro.formulas.tracing.jaxprs import Translator

_MIXING = {
    "reduce_sum": "a sum, a mean or a norm",
    "dot_general": "an inner product or a norm",
    "reduce_max": "a maximum",
    "reduce_min": "a minimum",
    "cumsum": "a running sum",
}
_MISMATCH = "steps that NumPy computes otherwise, such as integers that overflow or a branch cut"
_NO_DEFAULT = inspect.Parameter.empty
_TIMES_COMPARED = 13  # at each of the examples' places


class FrozenFunction(Formula):
    def __init__(self, root: Node, call: "ByName", strict: Formula | None = None) -> None:
        """`strict` is the same function, but marked where it has an index past an array."""
        super().__init__(root)
        self.strict = strict
        self.replaced_defaults, self.kept_defaults = call.replaced_defaults, call.kept_defaults
        self.lengths = {name: shape[0] for name, shape in call.array_shapes.items()}

    def require_indices_inside(self, values: Values) -> None:
        """JAX takes the nearest entry for an index past an array. `values` hold `x` and `t`."""
        if self.strict is not None and reads_past_an_end(self, self.strict, values):
            lengths = "".join(
                f" ({name} has {size} entries)" for name, size in self.lengths.items()
            )
            raise InputError(
                f"the function has an index that lies past the end of an array{lengths}. If the "
                "nearest entry is meant, clip the index with jnp.clip."
            )


class ByName:
    """Calls a function with those of the values that its arguments name."""

    def __init__(
        self, function: Callable[..., Any], known: Collection[str], examples: Values
    ) -> None:
        try:
            parameters = _free_parameters(function)
        except (TypeError, ValueError):
            advice = "wrap this function in one with named arguments: lambda x: ..."
            raise InputError(advice) from None
        axes = {spelt(axis): axis for axis in AXES if axis in known}
        parameters = {axes.get(name, name): given for name, given in parameters.items()}
        self.tables = {
            name: table for name in parameters if isinstance(table := examples.get(name), Tabulated)
        }
        # A function may have had a default of this name before the problem supplied it.
        if "final_time" in parameters and parameters["final_time"].default is not _NO_DEFAULT:
            known = set(known) - {"final_time"}
        parameters = {name: given for name, given in parameters.items() if name not in self.tables}
        for name, given in parameters.items():
            is_starred = given.kind in (given.VAR_KEYWORD, given.VAR_POSITIONAL)
            if name not in known and given.default is given.empty and not is_starred:
                raise InputError(
                    f"the function's argument '{name}' is unknown; arguments are matched by name. "
                    + suggestion(name, list(map(spelt, known)))
                )
        self.function, self.names = function, [name for name in parameters if name in known]
        self.kept_defaults = parameters.keys() - self.names
        self.shapes = {name: np.shape(numbers_of(examples[name])) for name in self.names}
        self.array_shapes = {
            name: shape for name, shape in self.shapes.items() if shape and name not in COORDINATES
        }
        self.positional = sum(parameters[key].kind.name == "POSITIONAL_ONLY" for key in self.names)
        defaults = {
            name: parameters[name].default for name in self.names if name not in COORDINATES
        }
        self.replaced_defaults = {
            name: f"{default!s:.40}"
            for name, default in defaults.items()
            if default is not _NO_DEFAULT and default is not None
        }

    def __call__(self, *values: Any) -> Any:
        by_name = list(zip(map(spelt, self.names), values, strict=True))[self.positional :]
        return self.function(*values[: self.positional], **dict(by_name), **self.tables)

    def trace(self, x: tuple[int, ...], t: tuple[int, ...]) -> Any:
        """Returns the jaxpr for these shapes of the places and of `t`."""
        import jax

        shapes = self.shapes | dict.fromkeys(AXES, x) | {"t": t}
        arguments = [np.ones(shapes[name]) for name in self.names]
        try:
            with jax.enable_x64(True):
                # A fresh function, or JAX would reuse a trace made before a global changed.
                shape = np.broadcast_shapes(x, t)
                return jax.make_jaxpr(lambda *values: _one_each(self(*values), shape))(*arguments)
        except InputError:
            raise
        except jax.errors.TracerBoolConversionError:
            reason = "branches on its arguments. Write jnp.where(x < 0, a, b) in place of `if`"
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
            reason = "uses NumPy or math. Use jax.numpy in their place (jnp.exp for np.exp)"
        except Exception as error:
            cause = f"{type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}"
            reason = f"must act on arrays point by point, using jax.numpy, but raised {cause}"
        raise InputError(f"the function {reason}, or give an expression as a string.")


def _free_parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The parameters that no `partial` has bound. A signature would show them as defaults."""
    inner = inspect.unwrap(function, stop=lambda f: _is_partial(f) or inspect.ismethod(f))
    if not _is_partial(inner):
        return dict(inspect.signature(function).parameters)
    parameters = _free_parameters(inner.func)
    positional = [name for name, given in parameters.items() if given.kind < given.VAR_POSITIONAL]
    bound = {*positional[: len(inner.args)], *inner.keywords}
    return {name: given for name, given in parameters.items() if name not in bound}


def _is_partial(function: Any) -> bool:
    """Looks at the attributes, since JAX and Equinox have their own kinds of `partial`."""
    return all(hasattr(function, name) for name in ("func", "args", "keywords"))


def _one_each(values: Any, shape: tuple[int, ...]) -> Any:
    import jax.numpy as jnp

    if isinstance(values, list | tuple) or jnp.ndim(values) > 2:
        raise InputError(ONE_SURFACE)
    return jnp.broadcast_to(values, shape)


def freeze(function: Callable[..., Any], known: Collection[str], examples: Values) -> Formula:
    from jaxschro.formulas.tracing.jaxprs import Translator
    from jaxschro.formulas.tracing.opaque import Opaque
    from jaxschro.formulas.tracing.primitives import Untranslatable

    call, translator = ByName(function, known, examples), Translator()
    try:
        with stray_reads() as reads:
            first, second = (_tree(translator, call, *sizes) for sizes in ((3, 2), (4, 3)))
    except InputError:
        call.trace((1, 1), (1,))  # only on one point does a branch raise an error of its own type
        raise
    except Untranslatable as error:
        opaque = Opaque(call.names, call.trace, str(error), examples)
    else:
        if first.digest != second.digest:
            raise _not_pointwise("it changes with the number of points, or from call to call")
        # The reads add nothing to the value, but the survey sees them.
        for read in reads:
            if not read.is_constant:
                first += apply("isnan", read)
        formula = FrozenFunction(first, call, _strict(call) if translator.has_indexed else None)
        if _agrees_step_by_step(formula, call, examples):
            return formula
        # Compiled code decides, since it alone makes a false condition times NaN zero.
        opaque = Opaque(call.names, call.trace, _MISMATCH, examples)
        if agrees(formula, examples, opaque.first_values):
            return formula
    if not opaque.is_pointwise():
        raise _not_pointwise("its value at one point changes with the other points")
    return FrozenFunction(apply("opaque", *map(variable, call.names), detail=opaque), call)


def _strict(call: ByName) -> Formula | None:
    from jaxschro.formulas.tracing.jaxprs import Translator
    from jaxschro.formulas.tracing.primitives import Untranslatable

    try:
        return Formula(_tree(Translator(is_strict=True), call, 1, 1))
    except Untranslatable:
        return None


def _agrees_step_by_step(formula: Formula, call: ByName, examples: Values) -> bool:
    from jaxschro.formulas.tracing.replay import replay

    places = {axis: np.reshape(examples[axis], (-1, 1)) for axis in AXES if axis in examples}
    t = np.ravel(examples["t"])[:_TIMES_COMPARED]
    values = {**examples, **places, "t": t}
    arguments = [np.asarray(numbers_of(values[name]), float) for name in call.names]
    (expected,) = replay(call.trace(places["x"].shape, t.shape), arguments)
    return agrees(formula, values, expected)


def _tree(translator: "Translator", call: ByName, points: int, times: int) -> Node:
    """Runs the jaxpr on arrays of nodes, in which every place and every time has its mark."""
    place_marks = [1 << i for i in range(points)]
    time_marks = [1 << (points + j) for j in range(times)]

    def argument(name: str) -> np.ndarray:
        if name in AXES:
            return marked(name, place_marks).reshape(points, 1)
        if name == "t":
            return marked(name, time_marks)
        if shape := call.shapes[name]:
            entries = [apply("entry", variable(name), i) for i in range(np.prod(shape))]
            return np.array(entries, object).reshape(shape)
        return np.array(variable(name), object)

    (result,) = translator.run(call.trace((points, 1), (times,)), list(map(argument, call.names)))
    first = as_node(result[0, 0])
    for (i, j), entry in np.ndenumerate(result):
        node = as_node(entry)
        if foreign := node.points & ~(place_marks[i] | time_marks[j]):
            name = "x" if any(foreign & mark for mark in place_marks) else "t"
            mixing = (_MIXING[seen] for seen in translator.seen if seen in _MIXING)
            used = next(mixing, "other points")
            raise _not_pointwise(f"it takes {used} from the array {name}")
        if node.digest != first.digest:
            raise _not_pointwise("it treats the entries of its arrays differently")
    return first


def _not_pointwise(cause: str) -> InputError:
    return InputError(
        f"the function is not pointwise: {cause}. It is called on points of the solver's choice, "
        "so compute such a number beforehand."
    )
