"""The functions that users call: their keywords, their help, and `solve_many`."""

import doctest
import inspect
import re
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pytest
from helpers import ROOT, SHAPE, true_error, well

import jaxschro
from jaxschro import InputError, Problem, run, solve, solve_adaptive, solve_many, sweep
from jaxschro.api import keywords
from jaxschro.problem.configuration import ADAPTIVE_KEYS, METHOD_KEYS, Adaptive
from jaxschro.study.planning import RESOURCE_KEYS
from jaxschro.study.study import OUTPUT_KEYS, SETTING_KEYS

DOCUMENTED = [Problem, solve, solve_many, solve_adaptive, sweep, run]
EVERY_KEY = {*SETTING_KEYS, *RESOURCE_KEYS, "title"}
PAPER_KEYS = set(keywords.PaperKeywords.__annotations__)


def names(*groups):
    return {name for group in groups for name in group.__annotations__}


def test_the_keywords_are_the_keys_of_a_study_file():
    assert names(keywords.MethodKeywords) == set(METHOD_KEYS)
    assert names(keywords.AdaptiveKeywords, keywords.PaperKeywords) | {"tolerance"} == set(
        ADAPTIVE_KEYS
    )
    assert names(keywords.OutputKeywords) == set(OUTPUT_KEYS)
    assert names(keywords.ResourceKeywords) == set(RESOURCE_KEYS)
    page = (ROOT / "docs/study-file.md").read_text("utf-8")
    first_cells = " ".join(re.findall(r"^\| (`.*?) \|", page, re.MULTILINE))
    problem_keys = inspect.signature(Problem).parameters.keys() - {"parameters", "tables"}
    assert set(re.findall(r"`(\w+)`", first_cells)) == {*SETTING_KEYS, *problem_keys}


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (solve, EVERY_KEY - PAPER_KEYS | {"problem"}),
        (solve_many, EVERY_KEY - PAPER_KEYS | {"problem", "over", "together"}),
        (solve_adaptive, EVERY_KEY | {"problem"}),
        (sweep, EVERY_KEY | {"problem", "over", "together"}),
        (run, {*RESOURCE_KEYS, "study", "changes"}),
    ],
)
def test_the_signature_shows_every_keyword_with_a_type(function, expected):
    parameters = inspect.signature(function).parameters
    assert parameters.keys() == expected
    assert all(parameter.annotation is not parameter.empty for parameter in parameters.values())


@pytest.mark.parametrize("function", DOCUMENTED)
def test_the_help_explains_every_argument_and_its_example_runs(function):
    section = inspect.getdoc(function).partition("\nArgs:\n")[2].partition("\n\n")[0]
    explained = re.findall(r"^    (\w+): \S", section, re.MULTILINE)
    assert explained == list(inspect.signature(function).parameters)
    example = doctest.DocTestParser().get_doctest(function.__doc__, {}, function.__name__, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def test_the_help_states_the_true_defaults_of_an_adaptive_run():
    for setting in fields(Adaptive):
        if type(setting.default) in (int, float):
            (explanation,) = keywords.AllKeywords.__annotations__[setting.name].__metadata__
            assert explanation.endswith(f"The default is {setting.default:,}.")


def test_the_defaults_in_the_signature_change_nothing():
    call = inspect.signature(sweep).bind(well(), {"steps": [8]}, **SHAPE)
    plain = sweep(*call.args, **call.kwargs)
    call.apply_defaults()
    assert sweep(*call.args, **call.kwargs).rows == plain.rows


@pytest.mark.slow
def test_a_type_checker_knows_the_keywords(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(
        "import jaxschro, numpy as np\n"
        "x = np.linspace(0, 1)\n"
        "problem = jaxschro.Problem((0, 1), 1, eps=1, potential=(x, x), initial=lambda x: x)\n"
        "first = jaxschro.solve(problem, tolerance=1e-3, times={'count': 3}, out='folder')\n"
        "jaxschro.Problem([0, 'pi'], 1, eps=1, initial=first)\n"
        "jaxschro.solve_many(problem, {'eps': x, 'degree': [3, 5]}, regions={'a': (0, 'eps')})\n"
        "jaxschro.solve(problem, cels=3)\n"
        "jaxschro.sweep(problem, {}, frame='movng')\n"
    )
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "script.py"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert re.findall(r"script.py:(\d+): error", printed) == ["7", "8"], printed


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(well(), tolerence=1e-3, max_steps=9), "Did you mean 'tolerance'"),
        (lambda: solve_many(well(), {}, cels=8), "Did you mean 'cells'"),
        (lambda: solve_adaptive(well(), tol_spce=1), "Did you mean 'tol_space'"),
        (lambda: sweep(well(), {}, devise="cpu"), "Did you mean 'device'"),
        (lambda: run("tunnelling", progres=False), "Did you mean 'progress'"),
        (lambda: solve_many(well(), {"tol_time": [1]}), "tol_time is an argument of"),
        (lambda: solve_many(well(), {}, **SHAPE, steps=8, max_steps=9), "goes with a tolerance"),
        (lambda: solve_many(well(), [0.1], tolerance=1e-3), "expected a table"),
    ],
)
def test_bad_keywords_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def coherent_state(eps):
    def exact(x, t):
        q, p = 0.5 * np.cos(t), -0.5 * np.sin(t)
        return np.exp(-((x - q) ** 2) / (2 * eps) + 1j * (p * (x - q) + p * q / 2) / eps - 0.5j * t)

    return exact


def test_solve_many_is_solve_for_every_row():
    def packet(eps):
        return well(eps=eps, amplitude="exp(-(x - 0.5)**2 / (2 * eps))", phase=None)

    over = {"eps": [0.1, 0.05], "tolerance": [1e-4, 1e-6]}
    results = solve_many(packet(1), over, together=[["eps", "tolerance"]], title="Two packets")
    assert "Two packets" in str(results)
    x = np.linspace(-1, 1, 9)
    for solution, eps, tolerance in zip(results, *over.values(), strict=True):
        assert solution.assured
        assert true_error(solution, coherent_state(eps)) <= solution.bound <= tolerance
        assert solution.u(x) == pytest.approx(
            solve(packet(eps), tolerance=tolerance).u(x), abs=1e-12
        )


def test_solve_many_with_cells_and_steps_is_a_uniform_sweep():
    over = {"steps": [8, 16]}
    assert solve_many(well(), over, **SHAPE).rows == sweep(well(), over, **SHAPE).rows


def test_a_parameter_may_share_the_name_of_a_limit():
    problem = well(potential="target * x**2", parameters={"target": 1})
    assert solve_many(problem, {"target": [1, 2]}, **SHAPE, steps=8).ok


def test_a_stopped_row_warns_at_the_line_of_the_call():
    with pytest.warns(RuntimeWarning, match="2 of 2 runs did not finish") as caught:
        solve_many(well(), {"eps": [0.25, 0.2]}, tolerance=1e-6, order=4, max_steps=3)
    assert caught[0].filename == __file__


def test_only_a_sweep_that_did_not_ask_for_order_2_gets_the_notice(caplog):
    results = sweep(well(), {"eps": [0.25, 0.2]}, tolerance=1e-2)
    (notice,) = caplog.messages
    assert "solve_many" in notice and "[method] tolerance" in notice
    assert list(results["order"]) == [2, 2]
    assert not any("solve_many" in warning for row in results for warning in row.warnings)
    caplog.clear()
    assert solve_adaptive(well(), 1e-2).bound == results[0].bound
    assert solve_adaptive(well(), 1e-2, order="auto")["order"] == 6
    assert solve_many(well(), {"eps": [0.25]}, tolerance=1e-2).ok
    assert not caplog.messages


@pytest.mark.parametrize("name", jaxschro.__all__)
def test_every_public_name_loads(name):
    assert getattr(jaxschro, name).__name__.rpartition(".")[2] == name
