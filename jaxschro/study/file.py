"""Reading a study file. Nothing here loads JAX."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from jaxschro.errors import InputError, suggestion
from jaxschro.formulas.files.columns import columns_of_numbers
from jaxschro.formulas.files.text import read_text
from jaxschro.formulas.given import tabulated_state
from jaxschro.formulas.syntax import canonical_name, names_in
from jaxschro.formulas.tabulated import Tabulated
from jaxschro.problem import checks
from jaxschro.problem.axes import values_of
from jaxschro.problem.checks import about
from jaxschro.problem.configuration import ADAPTIVE_KEYS, METHOD_KEYS, RIVAL_OF
from jaxschro.problem.problem import Problem
from jaxschro.problem.reading import SWEEPABLE, SWEEPABLE_IF_FREE, UNITS
from jaxschro.problem.settings import with_solve_defaults
from jaxschro.study.study import OUTPUT_KEYS, Study
from jaxschro.study.toml import parse_toml, parse_value

_STUDY_FORMAT = 1
_PROBLEM_KEYS = tuple(
    key.name for key in fields(Problem) if key.init and key.name not in ("parameters", "tables")
)
_KEYS = {
    "problem": _PROBLEM_KEYS,
    "method": (*METHOD_KEYS, "tolerance"),
    "adaptive": ADAPTIVE_KEYS,
    "output": OUTPUT_KEYS,
}
_TABLES = (*_KEYS, "parameters", "tables", "sweep")
_DATA_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_Tables = dict[str, dict[str, Any]]


def shipped_studies() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    # A wheel holds the studies inside the package; a checkout, beside it.
    folder = package / "shipped" if (package / "shipped").is_dir() else package.parent / "sweeps"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_study(name: str | Path) -> Path:
    """Returns the file of this name, or else that of the shipped study."""
    path, shipped = Path(name), shipped_studies()
    try:
        if found := [file for file in (path, Path(f"{path}.toml")) if file.is_file()]:
            return found[0]
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    if (stem := str(name).removesuffix(".toml")) in shipped:
        return shipped[stem]
    raise InputError(
        f"no study file or shipped study is named '{name}'. {suggestion(stem, shipped)}"
    )


def read_study(name: str | Path, changes: Sequence[str] = ()) -> Study:
    """Reads and checks a study, after `changes` of the form `key=value` or `table.key=value`."""
    path = find_study(name)
    content = parse_toml(read_text(path), str(path))
    title, version = content.pop("title", ""), content.pop("format", _STUDY_FORMAT)
    if not isinstance(title, str):
        raise InputError("title: expected text in quotes.")
    if version != _STUDY_FORMAT:
        raise InputError(
            f"format: this release reads study format {_STUDY_FORMAT}, not {version!r}."
        )
    tables = _tables(content)
    for change in changes:
        with about(f"--set {change}"):
            _apply(tables, change)
    for table, known in _KEYS.items():
        for key in tables[table]:
            if key not in known:
                raise InputError(f"{table}.{key}: unknown key. {_where_it_belongs(key, known)}")
    return Study(_problem(tables, path.parent), _settings(tables), tables["sweep"], title)


def _settings(tables: _Tables) -> dict[str, Any]:
    """A tolerance under `[method]` brings the defaults of `solve` with it."""
    settings = tables["method"] | tables["adaptive"] | tables["output"]
    if "tolerance" not in tables["method"]:
        return settings
    if "tolerance" in tables["adaptive"]:
        raise InputError(
            "method.tolerance: there is one under [adaptive] too. Keep this one to have the order "
            "chosen for you, or that one for the paper's order 2."
        )
    return with_solve_defaults(settings)


def _tables(content: dict[str, Any]) -> _Tables:
    for name in content:
        if name not in _TABLES:
            advice = _where_it_belongs(name, (*_TABLES, "title"))
            raise InputError(f"{name}: unknown table. {advice}")
    tables = {}
    for name in _TABLES:
        with about(name):
            given = checks.table(content.get(name, {}))
            tables[name] = {canonical_name(key): value for key, value in given.items()}
            if len(tables[name]) < len(given):
                raise InputError("two of its keys are spellings of the same name.")
    return tables


def _where_it_belongs(key: str, known: Sequence[str]) -> str:
    homes = [table for table, keys in _KEYS.items() if key in keys]
    return f"It belongs under [{homes[0]}]." if homes else suggestion(key, known)


def _used_names(tables: _Tables) -> set[str]:
    swept = [given for name, given in tables["sweep"].items() if name != "together"]
    return names_in([*(tables[name] for name in (*_KEYS, "parameters")), *swept])


def _problem(tables: _Tables, folder: Path) -> Problem:
    given, parameters = _with_first_values(tables)
    for name in ("domain", "final_time"):
        if name not in given:
            raise InputError(f"problem.{name}: this key is required.")
    given["potential"] = _each(_tabulated, given.get("potential", 0), folder, "problem.potential")
    given["initial"] = _each(_initial, given.get("initial"), folder, "problem.initial")
    named = {}
    for name, table in tables["tables"].items():
        with about(f"tables.{name}"):
            named[name] = _tabulated({"file": table} if isinstance(table, str) else table, folder)
    return Problem(**given, parameters=parameters, tables=named)


def _with_first_values(tables: _Tables) -> tuple[dict[str, Any], dict[str, Any]]:
    """Returns `[problem]` and `[parameters]`. A swept name that they lack gets its first value."""
    given, parameters, used = (
        dict(tables["problem"]),
        dict(tables["parameters"]),
        _used_names(tables),
    )
    for name, swept in tables["sweep"].items():
        if name in given or name in parameters or name == "together":
            continue
        with about(f"sweep.{name}"):
            if _states_the_form(name, tables):
                given[name] = checks.positive(values_of(swept)[0])
            elif name == "final_time":
                given[name] = values_of(swept)[0]
            elif name in used and name not in SWEEPABLE:
                parameters[name] = values_of(swept)[0]
            elif name not in (*SWEEPABLE, *SWEEPABLE_IF_FREE):
                raise InputError(
                    "this is no setting that can be swept, and no expression uses it. "
                    + suggestion(name, [*SWEEPABLE, *SWEEPABLE_IF_FREE, *parameters])
                )
    return given, parameters


def _states_the_form(swept: str, tables: _Tables) -> bool:
    """Whether this swept name decides the form of the equation, since nothing else does."""
    forms = {"eps", "alpha"}
    if forms & tables["problem"].keys():
        return False
    return swept in forms or (swept in UNITS and not forms & tables["sweep"].keys())


def _each(read: Callable[[Any, Path], Any], given: Any, folder: Path, key: str) -> Any:
    """Reads a datum, or each entry in the lists of coupled surfaces."""
    if isinstance(given, list):
        return [_each(read, part, folder, f"{key}[{place}]") for place, part in enumerate(given)]
    with about(key):
        return read(given, folder)


def _initial(given: Any, folder: Path) -> Any:
    """A file has `x` and the values, or `x` and their real and imaginary parts."""
    given = {"file": given.strip()} if _is_file(given) else given
    if not isinstance(given, dict):
        return given
    given = {"interpolation": "cubic"} | given
    if "file" not in given or "columns" in given:
        return _tabulated(given, folder)
    columns = columns_of_numbers(_beside(folder, given["file"]))
    if len(columns) != 3:
        return _tabulated(given, folder)
    return tabulated_state(
        *(_tabulated(given | {"columns": [columns[0], part]}, folder) for part in columns[1:])
    )


def _is_file(given: Any) -> bool:
    return isinstance(given, str) and given.strip().lower().endswith(_DATA_SUFFIXES)


def _tabulated(given: Any, folder: Path) -> Any:
    """Turns a file's name or an inline table into a `Tabulated`, and leaves all else as it is."""
    if _is_file(given):
        given = {"file": given.strip()}
    if not isinstance(given, dict):
        return given
    if "file" not in given:
        keys = checks.table(given, ("file", "x", "values", "interpolation", "outside")).keys()
        if not {"x", "values"} <= keys:
            raise InputError("a table needs a file, or x and values.")
        return Tabulated(**given)
    options = checks.table(given, ("file", "interpolation", "decimal", "columns", "outside"))
    return Tabulated.read(_beside(folder, options.pop("file")), **options)


def _beside(folder: Path, name: Any) -> Path:
    return folder / str(name).replace("\\", "/")


def _apply(tables: _Tables, change: str) -> None:
    """Makes one change of `--set`."""
    target, equals, text = change.partition("=")
    if not equals:
        raise InputError("expected key=value.")
    table, _, key = target.strip().rpartition(".")
    key, value = canonical_name(key), parse_value(text)
    table = table or _table_for(tables, key, value)
    if table not in _TABLES:
        raise InputError(f"unknown table '{table}'. {suggestion(table, _TABLES)}")
    if key == "tolerance" and table in ("method", "adaptive"):
        # A study has one tolerance, and only `method.tolerance=...` moves it to another table.
        if key in tables["method"]:
            table = "method"
        else:
            tables["adaptive"].pop(key, None)
    # The new value also replaces a sweep over it, and the other way to give the same resolution.
    rivals = [RIVAL_OF[key]] if key in RIVAL_OF else []
    for name in rivals if table == "sweep" else [*rivals, key]:
        if table != "parameters":
            tables["method"].pop(name, None)
        _stop_sweeping(tables["sweep"], name)
    tables[table][key] = value


def _table_for(tables: _Tables, key: str, value: Any) -> str:
    """Returns where a change that names no table belongs. A list of values makes a sweep."""
    homes = {name: home for home, names in _KEYS.items() for name in names}
    undeclared = tables["sweep"].keys() & (_used_names(tables) - set(SWEEPABLE))
    homes |= dict.fromkeys(tables["sweep"].keys() - homes.keys(), "sweep")
    homes |= dict.fromkeys(undeclared, "parameters")
    homes |= dict.fromkeys(tables["tables"], "tables")
    homes |= dict.fromkeys(tables["parameters"], "parameters")
    if key not in homes:
        raise InputError(f"unknown key '{key}'. {suggestion(key, homes)}")
    can_sweep = key in (*SWEEPABLE, *SWEEPABLE_IF_FREE, *UNITS) or homes[key] == "parameters"
    is_array = isinstance(tables["parameters"].get(key), list)
    return "sweep" if can_sweep and not is_array and isinstance(value, list | dict) else homes[key]


def _stop_sweeping(sweep: dict[str, Any], name: str) -> None:
    if sweep.pop(name, None) is not None and "together" in sweep:
        groups = checks.listed(sweep["together"])
        groups = [groups] if all(isinstance(entry, str) for entry in groups) else groups
        sweep["together"] = [
            [key for key in checks.listed(group) if key != name] for group in groups
        ]
