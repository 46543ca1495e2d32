"""The `jaxschro` command. JAX is imported only once there is something to compute or draw."""

import argparse
import os
import re
import sys
import threading
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from jaxschro import __version__
from jaxschro.backend.cache import keep_compiled_code
from jaxschro.errors import ClusterError, InputError, StorageError

_EXAMPLES = """examples:
  jaxschro list                           the studies that come with jaxschro
  jaxschro run experiment-1b              run one; results go to results/experiment-1b
  jaxschro new well                       write well.toml, a commented study to edit
  jaxschro run well.toml --set eps=0.02   run it with one value changed
  jaxschro table results/well --format latex

exit status: 0 all rows ok, 1 some failed or could not be stored, 2 bad input, 130 interrupted"""
_RUN_EXAMPLES = """examples:
  jaxschro run well.toml --out results/well
  jaxschro run well.toml --set tolerance=1e-6 --set "omega=[1, 2, 3]"
  jaxschro run eps-scaling --dry-run

The same command again resumes where it stopped."""


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.command is None:
        parser.print_help()
        return 2
    for stream in (sys.stdout, sys.stderr):
        # A title must not fail on a console with a small character set.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        return options.action(options) or 0
    except (InputError, StorageError, ClusterError) as error:
        _say(f"error: {error}")
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        _say("Interrupted. What finished is stored; the same command resumes.")
        if arguments is None and threading.active_count() > 1:
            os._exit(130)  # Python would wait for a thread that is still compiling.
        return 130
    except BrokenPipeError:
        _silence(sys.stdout)
        return 1


def _parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(
        prog="jaxschro",
        description="Solve the linear Schroedinger equation many times at once, with error bounds.",
        epilog=_EXAMPLES,
        formatter_class=layout,
    )
    parser.add_argument("--version", action="version", version=f"jaxschro {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, action: Any, purpose: str, examples: str | None = None) -> Any:
        sub = commands.add_parser(
            name, help=purpose, description=purpose, epilog=examples, formatter_class=layout
        )
        sub.set_defaults(action=action)
        return sub.add_argument

    formats = {"choices": ("text", "csv", "markdown", "latex"), "default": "text"}
    devices = {"choices": ("auto", "cpu", "gpu"), "default": "auto"}
    solvers = {"choices": ("auto", "host", "sequential", "parallel"), "default": "auto"}
    add = command("run", _run, "run a study, print its table and write its results", _RUN_EXAMPLES)
    add("study", help="a study file, or the name of a shipped study")
    add("--out", metavar="DIR", help="folder for the results (default: results/NAME)")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="change a key of the study")
    add("--format", **formats, help="the format of the printed table")
    add("--dry-run", action="store_true", help="print batches, padding, memory and work, and stop")
    add("--no-figures", action="store_true", help="do not draw figures")
    add("--device", **devices, help="auto runs compiled code on a GPU if there is one")
    add(
        "--solver",
        **solvers,
        help="auto takes the one that should finish first, compiling included",
    )
    add("--memory", metavar="SIZE", help="budget for the solver's arrays, such as 2GB")
    add(
        "--workers",
        type=int,
        metavar="N",
        help="processes for rows on the host (default: the cores, once that pays)",
    )
    add("--scheduler", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    add(
        "--checkpoint-seconds",
        type=float,
        default=60,
        metavar="S",
        help="seconds between checkpoints (default: 60)",
    )
    add("--no-cache", action="store_true", help="do not keep compiled code between runs")
    add = command("new", _new, "write a commented starter study")
    add("name", nargs="?", default="study", help="the name of the file (default: study)")
    command("list", _list, "list the shipped studies")
    add = command("table", _table, "print the table of stored results")
    add("folder", metavar="DIR")
    add("--format", **formats)
    add("--columns", metavar="A,B,...", help="print only these columns")
    add = command("plot", _plot, "draw the figures of stored results again")
    add("folder", metavar="DIR")
    add = command("bench", _bench, "measure speed beside SciPy")
    add(
        "cases",
        nargs="*",
        metavar="CASE",
        help="batch, single, small, driven, pulse, rows, host, calls, kernels, no-waves, cores, "
        "workers, scaling, bound, process, backends, adaptive, splitting, controls, wait, auto, "
        "sweeps, fourier, device, or all (sweeps:well-map is one line of sweeps; device checks "
        "each solver on the GPU beside the host; the default takes about 15 minutes)",
    )
    add("--repeats", type=int, default=3, help="timings behind each median (default: 3)")
    add("--json", metavar="FILE", help="also write the figures here")
    add(
        "--device",
        choices=devices["choices"],
        help="where jaxschro runs (default: cpu, but auto for the case device)",
    )
    add("--solver", **solvers)
    return parser


def _run(options: argparse.Namespace) -> int:
    from jaxschro.study.file import find_study, read_study

    study = read_study(options.study, options.set)
    out = Path(options.out or Path("results", find_study(options.study).stem))

    from jaxschro.execution.devices import use_every_core
    from jaxschro.execution.signals import stopping_on_sigterm
    from jaxschro.study.planning import Resources
    from jaxschro.study.session import run_study

    use_every_core()
    resources = Resources(
        out=out,
        device=options.device,
        solver=options.solver,
        memory=options.memory,
        client=options.scheduler,
        checkpoint_seconds=options.checkpoint_seconds,
        workers=options.workers,
    )
    if options.dry_run:
        from jaxschro.study.dry_run import describe_plan

        print(describe_plan(study, resources))
        return 0
    choose_cache = partial(keep_compiled_code, wanted=not options.no_cache)
    choose_cache()

    def finish(results: Any) -> None:
        table = results if options.format == "text" else results.table(options.format).rstrip()
        try:
            _write(str(table), sys.stdout)
        finally:
            if not options.no_figures:
                _draw(results, out, _say, study.problem)
        _say(f"Results are in {out}.")

    with stopping_on_sigterm(then_dies=False):
        results = run_study(
            study, resources, say=_say, warn=_say, finish=finish, prepare=choose_cache
        )
    return 0 if results.ok else 1


def _new(options: argparse.Namespace) -> None:
    path = Path(options.name.removesuffix(".toml") + ".toml")
    starter = (Path(__file__).parent / "study" / "starter.toml").read_bytes()
    try:
        with path.open("xb") as file:
            file.write(starter)
    except OSError as error:
        raise InputError(f"cannot create {path}: {error.strerror}. Choose another name.") from None
    print(f"Wrote {path}. Edit it, then: jaxschro run {path}")


def _list(options: argparse.Namespace) -> None:
    from jaxschro.study.file import shipped_studies

    for name, path in shipped_studies().items():
        title = re.search(r'^title = "(.*)"', path.read_text("utf-8"), re.MULTILINE)
        print(f"{name:22} {title[1] if title else ''}")


def _table(options: argparse.Namespace) -> None:
    from jaxschro.storage.store import load

    columns = options.columns and [name.strip() for name in options.columns.split(",")]
    print(load(options.folder).table(options.format, columns), end="")


def _plot(options: argparse.Namespace) -> int:
    from jaxschro.storage.store import load

    failures: list[str] = []
    for path in _draw(load(options.folder), Path(options.folder), failures.append):
        _write(str(path), sys.stdout)
    for failure in failures:
        _say(f"error: {failure}")
    return 1 if failures else 0


def _draw(
    results: Any, folder: Path, warn: Callable[[str], None], problem: Any = None
) -> list[Path]:
    # A notebook sets MPLBACKEND to a backend that may be missing here. Writing files needs none.
    backend = os.environ.pop("MPLBACKEND", None)
    try:
        from jaxschro.plot.gallery import write_figures
    finally:
        if backend is not None:
            os.environ["MPLBACKEND"] = backend
    return list(write_figures(results, folder, warn, problem))


def _bench(options: argparse.Namespace) -> int:
    from jaxschro.bench.suite import run_benchmarks

    have_held = run_benchmarks(
        options.cases,
        options.repeats,
        file=options.json,
        device=options.device,
        solver=options.solver,
    )
    return 0 if have_held else 1


def _say(message: str) -> None:
    _write(message, sys.stderr)


def _write(text: str, stream: TextIO) -> None:
    """Prints `text`. A closed pipe, as after `| head`, does not stop the work."""
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        _silence(stream)
    except OSError as error:
        _silence(stream)
        raise StorageError(f"cannot print: {error.strerror}.") from None


def _silence(stream: TextIO) -> None:
    """Discards further output, so that flushing the broken stream at exit cannot fail again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
