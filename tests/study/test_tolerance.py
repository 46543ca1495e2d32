"""A tolerance under `[method]`, under `[adaptive]`, in a sweep, and from `--set`."""

import re

import pytest
from helpers import ROOT, STUDY

from jaxschro import InputError
from jaxschro.cli import main
from jaxschro.study.file import read_study, shipped_studies

PROBLEM = STUDY.partition("[method]")[0]
IN_METHOD = "[method]\ntolerance = 1e-3\n"
IN_ADAPTIVE = "[adaptive]\ntolerance = 1e-3\n"
ONLY_BOUND = '[method]\nestimate = "bound"\n' + IN_ADAPTIVE
SWEPT = "[sweep]\ntolerance = [1e-2, 1e-4]\n"


@pytest.fixture
def read(tmp_path):
    def reading(tables, *changes):
        (tmp_path / "study.toml").write_text(PROBLEM + tables)
        return read_study(tmp_path / "study.toml", changes)

    return reading


def rows(study):
    return [(row.adaptive.tolerance, row.order) for row in study.rows]


def test_under_method_it_is_the_adaptive_one_with_only_the_bound(read):
    assert read(IN_METHOD).keys == read(ONLY_BOUND).keys != read(IN_ADAPTIVE).keys
    assert read(IN_METHOD + SWEPT).keys == read(ONLY_BOUND + SWEPT).keys
    limit = "max_steps = 99\n"
    assert read(f"{IN_METHOD}[adaptive]\n{limit}").keys == read(ONLY_BOUND + limit).keys
    assert read(IN_METHOD + 'estimate = "all"').keys == read(IN_ADAPTIVE).keys


@pytest.mark.parametrize(
    ("tables", "change", "expected"),
    [
        (IN_METHOD, "tolerance=1e-5", [(1e-5, "auto")]),
        (IN_METHOD, "adaptive.tolerance=1e-5", [(1e-5, "auto")]),
        (IN_METHOD, "tolerance=[1e-5, 1e-6]", [(1e-5, "auto"), (1e-6, "auto")]),
        (IN_METHOD + SWEPT, "tolerance=1e-5", [(1e-5, "auto")]),
        (IN_ADAPTIVE, "tolerance=1e-5", [(1e-5, 2)]),
        (IN_ADAPTIVE, "tolerance=[1e-5, 1e-6]", [(1e-5, 2), (1e-6, 2)]),
        (IN_ADAPTIVE, "method.tolerance=1e-5", [(1e-5, "auto")]),
        (SWEPT, "tolerance=1e-5", [(1e-5, 2)]),
        ("", "tolerance=1e-5", [(1e-5, 2)]),
    ],
)
def test_set_changes_the_tolerance_that_the_study_has(read, tables, change, expected):
    assert rows(read(tables, change)) == expected


@pytest.mark.parametrize(
    ("tables", "changes", "message"),
    [
        (IN_METHOD + IN_ADAPTIVE, [], "method.tolerance: there is one under [adaptive] too"),
        (IN_METHOD + IN_ADAPTIVE, ["tolerance=0.1"], "method.tolerance: there is one under"),
        (IN_METHOD + "[adaptive]\ntol_time = 1", [], "tolerance: give either tolerance, or"),
        ("[method]\ntolerance = -1", [], "tolerance: must be positive"),
        ("[method]\ntolerence = 1", [], "method.tolerence: unknown key. Did you mean 'tolerance'"),
    ],
)
def test_bad_tolerances_are_named(read, tables, changes, message):
    with pytest.raises(InputError, match="^" + re.escape(message)):
        read(tables, *changes)


@pytest.mark.parametrize(
    ("tables", "count"),
    [
        (IN_ADAPTIVE, 1),
        (SWEPT, 1),
        (IN_METHOD, 0),
        (IN_METHOD + SWEPT, 0),
        (ONLY_BOUND, 0),
        (IN_ADAPTIVE + '[method]\nestimate = "all"', 0),
        (IN_ADAPTIVE + "[method]\norder = 2", 0),
        (IN_ADAPTIVE + "[sweep]\norder = [2, 4]", 0),
        ("[adaptive]\ntol_space = 1\ntol_time = 1", 0),
    ],
)
def test_the_notice_comes_where_order_2_was_not_asked_for(read, tables, count):
    assert len(read(tables).notices()) == count


def test_the_command_prints_the_notice_once(tmp_path, capsys):
    (tmp_path / "s.toml").write_text(PROBLEM + "[sweep]\ntolerance = [2e-2, 1e-2]")
    arguments = [str(tmp_path / "s.toml"), "--out", str(tmp_path / "out")]
    assert main(["run", *arguments, "--no-figures", "--no-cache"]) == 0
    printed = capsys.readouterr()
    assert printed.err.count("[method] tolerance") == 1 and "solve_many" not in printed.out


def test_no_study_that_comes_with_the_package_draws_a_notice():
    for name in [*shipped_studies(), ROOT / "jaxschro/study/starter.toml"]:
        assert not read_study(name).notices(), name


def test_the_starters_comments_can_be_followed(tmp_path):
    starter = (ROOT / "jaxschro/study/starter.toml").read_text("utf-8")
    assert rows(read_study(ROOT / "jaxschro/study/starter.toml")) == [(1e-5, "auto")]
    uncommented = re.sub(r"^# (?=\w+ = |\[)|^tolerance.*", "", starter, flags=re.MULTILINE)
    (tmp_path / "s.toml").write_text(uncommented)
    configurations = read_study(tmp_path / "s.toml").rows
    assert [(row.cells, row.adaptive) for row in configurations] == [(800, None)] * 6
