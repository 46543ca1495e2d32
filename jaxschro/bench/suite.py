"""`jaxschro bench`. Each case runs in a process of its own, held to its cores before JAX starts."""

import json
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jaxschro.bench import accuracy, adaptivity, further_rows, waiting
from jaxschro.bench.device import VARIANTS, beside_the_host, remarks
from jaxschro.bench.sweeps import auto, fourier
from jaxschro.bench.sweeps.lines import LINES
from jaxschro.bench.timing import Entry, in_turn, seconds
from jaxschro.bench.uniform import rows, throughput
from jaxschro.errors import InputError
from jaxschro.execution.devices import local_hardware
from jaxschro.execution.limits import cores
from jaxschro.problem import checks
from jaxschro.problem.checks import about
from jaxschro.storage.archive import FORMAT_VERSION, replacing

_Lines = dict[str, Callable[..., Iterator[Entry]]]  # Each takes the repeats, a device and a solver.
_SWEEPS = {f"sweeps:{name}": line for name, line in LINES.items()}
_FOURIER: _Lines = {
    f"fourier:{name}": partial(fourier.against_bare_splitting, name)
    for name in fourier.KNOWN
    if name not in fourier.WITHOUT_PEER + fourier.FOR_OTHER_BASES
} | {"fourier:others": fourier.against_the_tweezer}
_AUTO: _Lines = {
    "sweeps:auto-shipped": partial(auto.against_every_basis, auto.shipped),
    "sweeps:auto": partial(auto.against_every_basis, auto.benchmarked),
    "auto:drawn": partial(auto.against_every_basis, partial(auto.drawn, 1, 48)),
    "auto:further": partial(auto.against_every_basis, partial(auto.drawn, 2, 24)),
}
_ON_ONE_CORE: _Lines = {
    "batch": partial(throughput.against_scipy, count=16, cells=1024),
    "single": partial(throughput.against_scipy, count=1, cells=8192),
    "small": partial(throughput.against_scipy, count=256, cells=128),
    "driven": partial(throughput.against_scipy, count=8, cells=1024, driven=True),
    "pulse": throughput.pulse,
    "rows": rows.whole_against_steps,
    "host": rows.host_time,
    "calls": further_rows.python_calls,
    "no-waves": further_rows.without_waves,
    "kernels": further_rows.outside_kernels,
    "bound": throughput.cost_of_bound,
    "scaling": throughput.scaling,
    "adaptive": adaptivity.adaptive_against_uniform,
    "splitting": accuracy.against_peers,
    "controls": waiting.many_controls,
    "wait": waiting.small_runs,
    **_SWEEPS,
    **_FOURIER,
    **_AUTO,
}
_DEVICE = {f"device:{name}": partial(beside_the_host, name) for name in VARIANTS}
_IN_A_CHILD = _ON_ONE_CORE | _DEVICE
_GROUPS = {
    "sweeps": list(_SWEEPS),
    "fourier": list(_FOURIER),
    "device": list(_DEVICE),
    "auto": list(_AUTO),
}
CASES = (*_IN_A_CHILD, "cores", "workers", "process", "backends")
# Those behind the manual's headline figures, which take about 15 minutes together.
DEFAULT = (
    "sweeps:well-map",
    "sweeps:pulse-map",
    "sweeps:crossing",
    "rows",
    "host",
    "workers",
    "batch",
    "single",
    "driven",
    "pulse",
    "controls",
    "wait",
)
# Rows, cells and steps. On the host they take many times as long as the start of a process.
_SHARED_OUT = {"cores": (32, 1024, 2048), "workers": (256, 256, 256)}
_PIN = (
    "import os, sys; hasattr(os, 'sched_setaffinity') and "
    "os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])]); "
    "from jaxschro.bench.suite import _serve; _serve(*sys.argv[2:])"
)


def run_benchmarks(
    cases: Sequence[str], repeats: int, *, file: str | None, device: str | None, solver: str
) -> bool:
    """Returns whether all checks held. Only the cases `device` look for a GPU by themselves."""
    with about("bench"):
        cases = [checks.choice(case, (*CASES, *_GROUPS, "all")) for case in cases or DEFAULT]
    cases = [part for case in cases for part in _GROUPS.get(case, [case])]
    with about("--repeats"):
        checks.count(repeats, 1000)
    device = device or ("auto" if set(cases) <= _DEVICE.keys() else "cpu")
    hardware = local_hardware(device)
    report: dict[str, Any] = {
        "format": FORMAT_VERSION,
        "processor": _processor(),
        "device": hardware.description,
        "one_core_enforced": hasattr(os, "sched_setaffinity"),
        "versions": {name: version(name) for name in ("jax", "scipy", "numpy")},
        "entries": [],
    }
    print(f"{report['processor']}; {hardware.description}.")
    if set(cases) - _DEVICE.keys():
        print(f"Medians of {repeats}, with the range.")
    if not report["one_core_enforced"]:
        print("This system cannot hold a process to one core, so ratios are not core for core.")
    if hardware.platform == "cpu" and _DEVICE.keys() & cases:
        print(f"{hardware.trouble or 'No accelerator is used.'} Its code runs on the CPU instead.")
    for case in CASES if "all" in cases else cases:
        for entry in _entries(case, repeats, device, solver):
            report["entries"].append({"case": case} | entry)
            print(_line(entry), flush=True)
        if file is not None:
            with replacing(Path(file)) as stream:
                stream.write(json.dumps(report, indent=1).encode())
    return not any(entry.get("faults") for entry in report["entries"])


def _entries(case: str, repeats: int, device: str, solver: str) -> Iterator[Entry]:
    if case == "process":
        yield _whole_process(repeats)
    elif case == "backends":
        yield from waiting.choices(repeats)
    elif case == "cores":
        yield from _two_cores(repeats, solver)
    elif case == "workers":
        yield _two_processes(repeats)
    else:
        with _start(cores() if case in _DEVICE else 1, case, repeats, device, solver) as child:
            assert child.stdout is not None
            yield from map(json.loads, child.stdout)
        if child.returncode and case in _DEVICE:
            yield {"what": case, "faults": [f"its process ended with status {child.returncode}"]}
        elif child.returncode:
            raise InputError(f"bench: the case {case} failed; its error is above.")


def _start(core_count: int, *arguments: Any) -> subprocess.Popen:
    command = [sys.executable, "-c", _PIN, str(core_count), *map(str, arguments)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def _serve(case: str, repeats: str, device: str, solver: str) -> None:
    """Runs in the child. It prints a case's entries, or times its sweep for each degree read."""
    if case in _IN_A_CHILD:
        for entry in _IN_A_CHILD[case](int(repeats), device=device, solver=solver):
            print(json.dumps(entry), flush=True)
        return
    for degree in sys.stdin:
        run = throughput.ours(*_SHARED_OUT[case], degree=int(degree), device=device, solver=solver)
        print(run(), flush=True)


def _ask(child: Any, degree: int) -> float:
    print(degree, file=child.stdin, flush=True)
    return float(child.stdout.readline())


def _two_cores(repeats: int, solver: str) -> Iterator[Entry]:
    with _start(1, "cores", 0, "cpu", solver) as one, _start(2, "cores", 0, "cpu", solver) as two:
        for degree in throughput.DEGREES:
            entry = in_turn(partial(_ask, one, degree), partial(_ask, two, degree), repeats)
            yield {"what": f"32 x 1024 cells, degree {degree}: one core / two, ns"} | entry


def _two_processes(repeats: int) -> Entry:
    """`workers` has its default, so each timing includes the decision and the start."""
    case = "workers", 0, "cpu", "host"
    with _start(1, *case) as one, _start(2, *case) as two:
        entry = in_turn(partial(_ask, one, 3), partial(_ask, two, 3), repeats)
    return {"what": "256 x 256 cells on the host: one core / two, ns"} | entry


def _whole_process(repeats: int) -> Entry:
    with tempfile.TemporaryDirectory() as scratch:

        def run(*, cached: bool) -> float:
            out = tempfile.mkdtemp(dir=scratch)
            cache = scratch if cached else out
            command = [sys.executable, "-m", "jaxschro", "run", "experiment-1b", "--out", out]
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(cache, "cache"))}
            return seconds(
                lambda: subprocess.run(command, env=environment, check=True, capture_output=True)
            )

        entry = in_turn(partial(run, cached=False), partial(run, cached=True), min(repeats, 3))
    return {"what": "experiment-1b, whole process: cold / cached, s"} | entry


def _line(entry: Entry) -> str:
    line = f"{entry['what']:58}"
    if "ratio" in entry:
        line += f" {entry['top']:7.4g} / {entry['bottom']:<7.4g} = {entry['ratio']:.3g}"
    if "lowest" in entry:
        line += f" ({entry['lowest']:.3g} to {entry['highest']:.3g})"
    if entry.get("compile_seconds"):
        line += f"\n  compiling, not included: {entry['compile_seconds']:.1f} s"
    if "device_waited" in entry:
        line += f"\n  the device waited for {entry['device_waited']:.0%} of the time"
    details = (f"  {name}: {value}" for name, value in entry.get("details", {}).items())
    return "\n".join([line, *details, *(f"  {remark}" for remark in remarks(entry))])


def _processor() -> str:
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        model = next(line for line in lines if line.startswith("model name"))
        return model.partition(":")[2].strip()
    except (OSError, StopIteration):
        return platform.processor() or platform.machine()
