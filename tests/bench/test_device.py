"""`jaxschro bench device`, whose code runs on the CPU where there is no card."""

import json

import pytest

from jaxschro.backend import cache
from jaxschro.bench import device, suite
from jaxschro.cli import main


@pytest.fixture
def in_this_process(monkeypatch):
    """With few rows, and with the quick compiling of the other tests."""
    monkeypatch.setattr(cache, "_CHOICE", cache._Choice())
    for name, variant in device.VARIANTS.items():
        monkeypatch.setitem(device.VARIANTS, name, variant._replace(rows=min(variant.rows, 2)))
    monkeypatch.setattr(
        suite,
        "_entries",
        lambda case, repeats, where, solver: suite._IN_A_CHILD[case](
            1, device=where, solver=solver
        ),
    )


@pytest.mark.parametrize("name", device.VARIANTS)
def test_each_solver_agrees_with_the_host(name, in_this_process, capsys):
    assert main(["bench", f"device:{name}"]) == 0
    assert "the bound held" in capsys.readouterr().out


def test_the_command_and_its_file(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    assert main(["bench", "device:modes-static", "--device", "cpu", "--json", str(tmp_path / "d.json")]) == 0  # fmt: skip
    assert "No accelerator is used" in capsys.readouterr().out
    (entry,) = json.loads((tmp_path / "d.json").read_text())["entries"]
    assert entry["largest_difference"] < 1e-6 and entry["largest_error_over_bound"] <= 1
    assert min(entry["planned_bytes"], entry["peak_bytes"], entry["compile_seconds"]) > 0


def test_a_disagreement_fails(in_this_process, monkeypatch, capsys):
    def sweep(problem, over, real=device.sweep, **settings):
        is_compiled = settings["solver"] != "host"
        return real(problem, {"force": over["force"] + 1e-3 * is_compiled}, **settings)

    monkeypatch.setattr(device, "sweep", sweep)
    assert main(["bench", "device:modes-static"]) == 1
    assert "FAULT: the waves differ" in capsys.readouterr().out
