"""The keywords of the solving functions, each with its type and its explanation.

Editors and type checkers read these classes through `**settings: Unpack[...]`. For `help()` and
notebooks, `with_keywords` copies them into a function's signature and docstring.
"""

import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias, TypedDict, TypeVar, get_args

from jaxschro.problem.problem import Datum, Numbers, Wave
from jaxschro.study.planning import Resources

Number: TypeAlias = float | str | None  # A string is an expression, and None means the default.
Range: TypeAlias = Mapping[str, float | str]


class MethodKeywords(TypedDict, total=False):
    """The keys of a study file's `[method]`, apart from `tolerance`."""

    degree: Annotated[
        int | None,
        "The degree of the B-splines, from 1 to 5. The default is 3, or 5 with a tolerance.",
    ]
    cells: Annotated[
        Number | Numbers,
        "The number of cells in space. An adaptive run starts from this mesh, by default 32 cells. "
        "With several axes it holds for each, unless it is a list.",
    ]
    mesh_size: Annotated[
        Number | Numbers,
        "The width of a cell, in place of `cells`. It may be an expression in `eps`.",
    ]
    steps: Annotated[
        Number,
        "The number of time steps. Where the step adapts it sets the first one, by default 100.",
    ]
    time_step: Annotated[Number, "The length of a time step, in place of `steps`."]
    order: Annotated[
        int | Literal["auto"] | None,
        'The order in time: 2 (Crank-Nicolson), 4, 6, 8 or "auto". The default is "auto" with a '
        'tolerance and the estimate "bound", and 2 otherwise.',
    ]
    frame: Annotated[
        Literal["fixed", "moving", "auto"] | None,
        '"moving" follows a narrow packet, "fixed" does not, and "auto" chooses. The default is '
        '"auto" where that of `order` is, and "fixed" otherwise.',
    ]
    basis: Annotated[
        Literal["splines", "modes", "fourier", "auto"] | None,
        '"modes" solves all rows in one basis of eigenmodes, "splines" takes time steps on each '
        'row\'s own mesh, "fourier" splits on a grid of sines or plane waves, and "auto" takes '
        'whichever proves the fastest. The default is "auto" where that of '
        "`order` is, unless an order, a resolution or a limit on steps is given.",
    ]
    estimate: Annotated[
        Literal["all", "paper", "bound", "none"] | None,
        'What to compute of the error: the "bound", the estimators of the "paper", "all" or '
        '"none". The default is "all", but "bound" above order 2 and when `solve` or `solve_many` '
        "has a tolerance.",
    ]
    energy_shift: Annotated[
        Number,
        'An energy, in the units of g, or "auto". It is taken out of the potential and put back as '
        'an exact phase, which cuts the time error. The default is 0, or "auto" with a tolerance.',
    ]
    reference: Annotated[
        bool | Literal["fft"] | None,
        'True measures the column `error` against a finer run. "fft" measures it against the exact '
        "solution for a constant potential. The default is False.",
    ]


class AdaptiveKeywords(TypedDict, total=False):
    """The keys of `[adaptive]` that apply to every adaptive run."""

    max_time_step: Annotated[
        Number,
        "The longest step of an adaptive run. With data that depend on time, the default is "
        "1/64 of the final time.",
    ]
    max_unknowns: Annotated[
        Number,
        "An adaptive run stops if it needs more unknowns. A Fourier grid may have 4,000,000 unless "
        "this is given. The default is 200,000.",
    ]
    max_steps: Annotated[
        Number, "An adaptive run stops if it needs more steps. The default is 20,000,000."
    ]
    compare_uniform: Annotated[
        bool | None,
        "True repeats an adaptive run on a uniform mesh of the same cost, as `Solution.uniform`.",
    ]


class PaperKeywords(TypedDict, total=False):
    """The keys of `[adaptive]` that steer the paper's algorithm."""

    tol_space: Annotated[
        Number,
        "The paper's tolerance for its space estimators. Without it, only the step adapts. It does "
        "not bound the error.",
    ]
    tol_time: Annotated[
        Number, "The paper's tolerance for its time estimators. Without it, only the mesh adapts."
    ]
    theta1: Annotated[Number, "The step shrinks above `theta1 * tol_time`. The default is 0.9."]
    theta2: Annotated[Number, "The step grows below `theta2 * tol_time`. The default is 0.2."]
    delta1: Annotated[Number, "The factor by which the step shrinks. The default is 0.75."]
    delta2: Annotated[Number, "The factor by which the step grows. The default is 1.25."]
    refine_fraction: Annotated[
        Number, "The share of the cells that is marked for halving. The default is 0.05."
    ]
    coarsen_fraction: Annotated[
        Number, "The share of the cells that is marked for merging. The default is 0.1."
    ]
    target: Annotated[
        Literal["solution", "observables"] | None,
        'The default is "solution". "observables" is the paper\'s heuristic for the density and '
        "the current.",
    ]


class OutputKeywords(TypedDict, total=False):
    """The keys of `[output]`."""

    times: Annotated[
        Numbers | Range | float | str | None,
        'The times at which to save the solution: a list, or a range such as {"count": 41}. The '
        "default is the final time.",
    ]
    points: Annotated[
        int | Sequence[int] | None,
        "The number of equally spaced points in `Results.fields()` and fields.npz, for each axis.",
    ]
    regions: Annotated[
        Mapping[str, Numbers | Sequence[Numbers]] | None,
        'Named intervals. {"right": [0, 3]} adds the column `mass_right`, at the final time. With '
        "several axes a region is a box: a list with an interval for each.",
    ]
    observables: Annotated[
        Mapping[str, Datum | Sequence[Datum]] | None,
        'Named real functions, such as {"position": "x"}. Each is integrated against the density '
        "at the saved times, with an error bar. A function of the momentum `p` takes the density "
        "in momentum. A list has a function for each coupled surface.",
    ]
    overlaps: Annotated[
        Mapping[str, Wave | Sequence[Wave]] | None,
        'Named states, such as {"ground": "eigenstate(0)"}. The inner product of each with the '
        "solution is taken at the saved times, with an error bar. On coupled surfaces a state is a "
        'list with an entry for each, or names its surface, as in "eigenstate(0, surface=1)".',
    ]
    momentum_regions: Annotated[
        Mapping[str, Numbers | Sequence[Numbers]] | None,
        'Named intervals of momentum, whose ends may be infinite. {"forward": [0, math.inf]} adds '
        "the column `momentum_forward`: the mass there at the final time, with an error bar.",
    ]
    spectra: Annotated[
        Sequence[str] | str | None,
        "Names of observables or overlaps whose spectra are checked, written and drawn. They need "
        "equally spaced `times`. See `Solution.spectrum`.",
    ]
    waves: Annotated[
        Literal["all", "final", "none"] | None,
        'Which saved waves to keep: "all", "final" or "none". The answers are taken at every saved '
        "time regardless. A large sweep needs far less memory without its waves.",
    ]
    classical: Annotated[
        bool | None,
        "True sets the value along classical rays beside each region and observable, in the column "
        "`COLUMN_classical`. The initial value must be given as `amplitude` and `phase`.",
    ]


class ResourceKeywords(TypedDict, total=False):
    """Where and how a study runs. These are options of the command, and no keys of a study file."""

    out: Annotated[str | Path | None, "A folder in which to store results, and to resume from."]
    device: Annotated[
        Literal["auto", "cpu", "gpu"],
        'Where to compute. "auto" runs compiled code on a GPU if there is one.',
    ]
    solver: Annotated[
        Literal["auto", "host", "sequential", "parallel"],
        'How the banded systems are solved: "host" uses LAPACK and compiles nothing, while '
        '"sequential" and "parallel" are compiled. "auto" takes the one that should finish first.',
    ]
    memory: Annotated[
        float | str | None, 'A budget for the solver\'s arrays, in bytes or as text such as "2GB".'
    ]
    client: Annotated[Any, "A Dask client, or the address of a scheduler, whose workers compute."]
    checkpoint_seconds: Annotated[float, "The time between checkpoints, which are kept in `out`."]
    progress: Annotated[bool, "Whether to show progress: a bar on a terminal, or else lines."]
    workers: Annotated[
        int | None,
        "The number of processes for rows on the host, this one included. The default is one for "
        "each core, started only if the sweep is long enough to repay that.",
    ]


class SolveKeywords(MethodKeywords, AdaptiveKeywords, OutputKeywords, ResourceKeywords):
    """What `solve` and `solve_many` take."""


class AllKeywords(SolveKeywords, PaperKeywords):
    """What `solve_adaptive` and `sweep` take."""


_Function = TypeVar("_Function", bound=Callable[..., Any])
_DEFAULTS = {resource.name: resource.default for resource in fields(Resources)}
_INDENT = " " * 4
_HELP_WIDTH = 88


def with_keywords(function: _Function) -> _Function:
    """Spells out `**settings: Unpack[...]` in the signature, and after the docstring's `Args`."""
    signature = inspect.signature(function)
    *parameters, settings = signature.parameters.values()
    (keywords,) = get_args(settings.annotation)
    entries = []
    for name, annotated in keywords.__annotations__.items():
        kind, explanation = get_args(annotated)
        parameters.append(
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=_DEFAULTS.get(name), annotation=kind
            )
        )
        entries += textwrap.wrap(
            f"{name}: {explanation}",
            _HELP_WIDTH,
            initial_indent=_INDENT,
            subsequent_indent=2 * _INDENT,
        )
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    arguments, returns, rest = (inspect.getdoc(function) or "").partition("\n\nReturns:")
    function.__doc__ = "\n".join([arguments, *entries]) + returns + rest
    return function
