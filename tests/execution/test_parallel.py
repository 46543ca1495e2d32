"""Devices and clusters give the table of a plain run."""

import os
import signal
import socket
import subprocess
import threading
import time

import pytest
from distributed import Client, LocalCluster
from helpers import STUDY, command, python

import jaxschro
from jaxschro.cli import main

pytestmark = pytest.mark.optimised  # the tables must agree with other processes' to the bit


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("parallel") / "study.toml"
    path.write_text(
        STUDY.replace("steps = 64", 'steps = 1500\nestimate = "none"').replace(
            "degree = 3", "degree = 1"
        )
        + "[sweep]\neps = {start = 0.2, stop = 0.5, count = 32}"
    )
    return path


@pytest.fixture(scope="module")
def table(study):
    return jaxschro.run(study, solver="sequential").table("csv")


def test_four_virtual_devices(study, table):
    code = f"""
import jaxschro
import jax
from jaxschro.solvers.uniform import solver
used, real = set(), solver.solve_side_by_side
solver.solve_side_by_side = lambda *arguments: used.add(jax.default_device.value.id) or real(*arguments)
print(jaxschro.run({str(study)!r}, solver="sequential").table("csv"), sorted(used), sep="")
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    assert python(code, env=os.environ | flags) == table + "[0, 1, 2, 3]\n"


def test_a_dask_worker_uses_all_of_its_devices():
    code = """
import threading, jax, jaxschro
from dataclasses import replace
from distributed import Client, LocalCluster
from jaxschro.solvers.uniform import batching
from jaxschro.solvers.uniform.solver import Uniform
used, both, real = set(), threading.Barrier(2), Uniform.solve
def solve(solver, problem, batch, context):
    used.add(jax.default_device.value.id)
    both.wait(60)
    return real(solver, problem, replace(batch, backend="host"), context)  # to compile nothing
Uniform.solve = solve
batching._LEAST_WORK_PER_BATCH = 0
local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
problem = jaxschro.Problem((-3, 3), 0.5, eps=1, potential="x**2", initial="exp(-4 * x**2)")
with LocalCluster(processes=False, n_workers=1, threads_per_worker=2, **local) as cluster, Client(cluster) as client:
    results = jaxschro.sweep(problem, {"eps": [0.2, 0.3]}, cells=16, steps=8, solver="sequential", client=client)
print(results.ok, sorted(used))
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    assert python(code, env=os.environ | flags) == "True [0, 1]\n"


@pytest.mark.slow
def test_two_dask_workers_one_of_which_is_killed(study, table, tmp_path):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(**options, worker_dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        victim, stored = next(iter(client.run(os.getpid).values())), []

        def kill_mid_sweep():
            deadline = time.monotonic() + 200
            while time.monotonic() < deadline and not stored:
                stored.extend((tmp_path / "killed" / "batches").glob("*.npz"))
                time.sleep(0.01)
            os.kill(victim, signal.SIGKILL)

        killer = threading.Thread(target=kill_mid_sweep)
        killer.start()
        results = jaxschro.run(study, client=client, solver="sequential", out=tmp_path / "killed")
        killer.join()
        assert 0 < len(stored) < 32
        assert results.table("csv") == table
        arguments = (
            "run",
            study,
            "--scheduler",
            cluster.scheduler_address,
            "--out",
            tmp_path / "cli",
            "--no-figures",
            "--solver=sequential",
        )
        done = subprocess.run(command(*arguments), capture_output=True, text=True)
    assert done.returncode == 0 and "Dask worker" in done.stderr
    assert (tmp_path / "cli" / "results.csv").read_text() == table


def test_a_scheduler_address_that_is_none(study, capsys):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"nonsense://127.0.0.1:{server.getsockname()[1]}"
        assert main(["run", str(study), "--scheduler", address, "--dry-run"]) == 2
    assert "cannot connect" in capsys.readouterr().err
