"""Containers, broken installs, odd file systems, pipes, notebooks and LaTeX."""

import codecs
import errno
import fcntl
import json
import os
import platform
import shutil
import subprocess
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import pytest
from helpers import SHAPE, STUDY, command, python, well

import jaxschro
from jaxschro import InputError
from jaxschro.cli import main
from jaxschro.execution import cluster, devices, limits
from jaxschro.plot import histories

NAMES = ["ω", "λ_1", "Ω", "Α", "ħ", "é", "größe", "ж", "波", "ϕ"]


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return str(tmp_path / "study.toml")


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/\n", {"memory.max": "5000000\n", "cpu.max": "50000 100000\n"}),
        (
            "0::/slurm/job_7/step_0\n",
            {
                "slurm/job_7/memory.max": "5000000",
                "slurm/job_7/step_0/memory.max": "max",
                "slurm/job_7/cpu.max": "100000 100000",
                "cpu.max": "max 100000",
            },
        ),
        (
            "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n",
            {
                "memory/memory.limit_in_bytes": "5000000",
                "cpu,cpuacct/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["container", "Slurm", "version 1"],
)
def test_control_groups_limit_the_plan(groups, files, tmp_path):
    assert limits.memory(tmp_path) > 10**8
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{name}": text for name, text in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (limits.memory(tmp_path), limits.cores(tmp_path)) == (5_000_000, 1)


@pytest.mark.slow
def test_more_than_32_cores_get_more_devices(study, tmp_path):
    code = f"""
from jaxschro import cli
from jaxschro.execution import limits
from jaxschro.solvers.uniform import solver
limits.cores = lambda: 40
used, real = set(), solver.solve_side_by_side
def solve_group(*arguments):
    import jax
    used.add(jax.default_device.value.id)
    return real(*arguments)
solver.solve_side_by_side = solve_group
status = cli.main(["run", {study!r}, "--set", "eps={{start=0.2,stop=0.5,count=80}}", "--set", "steps=512", "--solver", "sequential", "--no-figures", "--out", {str(tmp_path / "out")!r}])
print(status, sorted(used))
"""
    assert python(code, timeout=300).endswith("0 [0, 1]\n")


@pytest.mark.parametrize(
    ("plugin", "cause"),
    [
        ("def initialize(): raise RuntimeError('no cuDNN')", "xla_cuda_broken is installed"),
        (
            "from jax.extend.backend import register_backend_factory as register\ndef fail(): raise RuntimeError('driver too old')\ndef initialize(): register('rocm', fail, priority=500, fail_quietly=False)",
            "driver too old",
        ),
    ],
    ids=["does not load", "does not start"],
)
def test_a_broken_gpu_plugin_is_named(plugin, cause, tmp_path):
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins" / "xla_cuda_broken.py").write_text(plugin)
    code = f"""
import os, sys
os.environ.pop("JAX_PLATFORMS", None)
sys.path.append({str(tmp_path)!r})
from jaxschro.execution.devices import local_hardware
print(local_hardware("auto").trouble)
try:
    local_hardware("gpu")
except ValueError as error:
    print(error)
"""
    notice, error = python(code).splitlines()
    assert cause in notice and cause in error


def test_the_forms_of_out_of_memory():
    with pytest.raises(Exception, match="memory") as real:
        jnp.ones((1 << 24, 1 << 24)).block_until_ready()
    failed = jax.errors.JaxRuntimeError
    forms = [
        real.value,
        ValueError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes."),
        failed("INTERNAL: Error dispatching computation: Out of memory allocating 8 bytes."),
        failed("INTERNAL: Failed to launch CUDA kernel: CUDA_ERROR_OUT_OF_MEMORY"),
        failed("INTERNAL: CUBLAS_STATUS_ALLOC_FAILED"),
    ]
    assert all(map(devices.is_out_of_memory, forms))
    assert not any(
        map(
            devices.is_out_of_memory,
            [failed("INTERNAL: bad shape"), InputError("no file 'out of memory'")],
        )
    )


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks(code, study, tmp_path, monkeypatch, capsys):
    def refuse(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    assert main(["run", study, "--out", str(tmp_path / "out"), "--no-figures"]) == 0
    assert "cannot be locked" in capsys.readouterr().err and jaxschro.load(tmp_path / "out").ok


def test_a_notebooks_backend_and_a_closed_pipe_cost_nothing(study, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    backend = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    done = subprocess.run(
        command("run", study, "--out", tmp_path / "out"),
        stdout=writer,
        stderr=writer,
        env=os.environ | backend,
    )
    os.close(writer)
    assert done.returncode == 0 and jaxschro.load(tmp_path / "out").ok
    assert (tmp_path / "out" / "snapshots.png").exists()


def test_a_figure_that_fails_costs_no_other(study, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(histories, "history", lambda *arguments: 1 / 0)
    out = tmp_path / "out"
    assert main(["run", study, "--out", str(out)]) == 0
    assert "history.png could not be drawn" in capsys.readouterr().err
    assert {path.name for path in out.glob("*.png")} == {"snapshots.png", "observables.png"}
    assert main(["plot", str(out)]) == 1


@pytest.fixture(scope="module")
def table():
    problem = well(potential=f"({' + '.join(NAMES)}) * x**2", parameters=dict.fromkeys(NAMES, 0.1))
    results = jaxschro.sweep(
        problem, {name: [0.1, 0.2] for name in NAMES}, together=[NAMES], **SHAPE, steps=8
    )
    return results.table("latex")


def test_latex_is_ascii_whatever_the_names(table):
    assert table.isascii()
    assert all(
        text in table for text in (r"$\omega$", r"$\lambda$\_1", r"$\Omega$", r"\'{e}", "(U+0436)")
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no pdflatex")
def test_pdflatex_sets_the_table(table, tmp_path):
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "t.tex"],
        cwd=tmp_path,
        capture_output=True,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stdout


def test_an_untried_jax_runs_without_the_hints():
    code = """
import sys, jax, jaxschro
jax.__version_info__ = (9, 0, 0)
sys.modules["jax.experimental.xla_metadata"] = None
problem = jaxschro.Problem((-3, 3), 1, eps=0.5, potential="x**2", amplitude="exp(-4 * x**2)")
runs = [jaxschro.solve(problem, cells=40, steps=40, estimate="none", solver=name) for name in ("host", "sequential")]
print(abs(runs[0].u(0.3) - runs[1].u(0.3)))
"""
    assert float(python(code, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": ""})) < 1e-12


def test_a_platform_that_is_missing_is_named():
    code = """
import jaxschro
problem = jaxschro.Problem((0, 1), 1, eps=1, initial="sin(pi * x)")
for device in ("auto", "cpu", "gpu"):
    try:
        jaxschro.solve(problem, cells=8, steps=4, solver="parallel", device=device)
    except jaxschro.InputError as error:
        print(error)
"""
    hidden = {"JAX_PLATFORMS": "cuda", "CUDA_VISIBLE_DEVICES": ""}
    errors = python(code, env=os.environ | hidden).splitlines()
    assert len(errors) == 3 and all("cuda" in error for error in errors)


def test_workers_under_one_limit_share_it():
    def worker(machine, name, threads):
        return cluster._Limits(threads, {(machine, "all"): 512, (machine, "job"): 64, (machine, name): 40})  # fmt: skip

    apart = [worker("a", "first", 1), worker("b", "second", 1)]
    assert cluster._memory_of_a_thread(apart) == 40
    assert cluster._memory_of_a_thread([*apart, worker("a", "third", 3)]) == 13
    assert cluster._memory_of_a_thread([worker("a", name, 1) for name in "12345678"]) == 8


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc reads Dask's setting")
def test_a_dask_worker_keeps_freed_memory():
    code = """
import resource, numpy
from jaxschro.execution import cluster
def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(50):
        numpy.ones(100_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before
before = faults()
cluster._undo_dasks_trimming()
print(faults() < before / 10)
"""
    assert python(code, env=os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}) == "True\n"


def test_modes_avoid_jaxs_batched_lapack_on_windows(monkeypatch, tmp_path):
    monkeypatch.setattr("jaxschro.solvers.modes.solver.sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(jax, "__version_info__", (0, 11, 0))
    jaxschro.solve(well(), tolerance=1e-3, basis="modes", solver="sequential", out=tmp_path)
    assert json.loads((tmp_path / "record.json").read_text())["solvers"] == ["host"]


@pytest.mark.parametrize("name", ["ω", "omega"])
def test_a_csv_file_is_marked_as_utf_8_if_its_header_needs_that(name, tmp_path):
    problem = well(potential=f"{name} * x**2", parameters={name: 1})
    jaxschro.sweep(problem, {name: [1]}, cells=8, steps=4, observables={"q": "x"}, out=tmp_path)
    for file in ("results.csv", "observables.csv"):
        content = (tmp_path / file).read_bytes()
        assert content.startswith(codecs.BOM_UTF8) == (name == "ω")
        assert f"{name}," in content.decode("utf-8-sig")
