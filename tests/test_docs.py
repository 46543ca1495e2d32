"""The manual's commands and code run as they stand, and its links and paths lead somewhere."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, python


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def shell(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-ec", script],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_readmes_study(tmp_path):
    # The installation before it, and the README's test command, are what .ci/run does.
    printed = shell(blocks("README.md", "sh")[0].rpartition(".venv/bin/")[2], tmp_path)
    assert "1.303e-05" in printed and (tmp_path / "results/experiment-1b/convergence.png").exists()


def test_the_tutorials_commands(tmp_path):
    printed = shell("".join(blocks("docs/tutorial.md", "sh")), tmp_path)
    assert r"\begin{tabular}" in printed and (tmp_path / "results/well/density-map.png").exists()


def test_the_tutorial_prints_what_it_shows(tmp_path):
    printed = python("".join(blocks("docs/tutorial.md", "python")), cwd=tmp_path)
    assert printed == "".join(blocks("docs/tutorial.md", "text"))


@pytest.mark.parametrize(
    ("page", "expected"),
    [
        ("README.md", "True True"),
        ("docs/dimensions.md", "[0.98  0.923]\n(61, 41)"),
        ("docs/basis.md", "moving True"),
        ("docs/outputs.md", ""),
        ("docs/surfaces.md", "1.000 True"),
        ("docs/physics.md", "absorbed_right = 0."),
    ],
)
def test_the_code(page, expected, tmp_path):
    assert expected in python("".join(blocks(page, "python")), cwd=tmp_path)


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), ROOT / "plots/README.md"]:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")
        ):
            path = page.parent / target if target else page
            assert path.exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
                assert anchor in [
                    re.sub(r"[^\w -]", "", it).lower().replace(" ", "-") for it in headings
                ], (page, anchor)


def test_the_files_and_folders_that_the_pages_name_exist():
    named = {
        (page.name, name)
        for page in ROOT.glob("docs/*.md")
        for name in re.findall(r"[` ]((?:\w+/)+(?:\w+\.py)?)[` ]", page.read_text("utf-8"))
        if page.name == "architecture.md" or name.endswith(".py")
    }
    assert ("architecture.md", "solvers/choice.py") in named
    for page, name in named:
        assert (ROOT / name).exists() or (ROOT / "jaxschro" / name).exists(), (page, name)
