"""Study files and tabulated potentials, as people write them."""

import numpy as np
import pytest
from helpers import STUDY

from jaxschro import InputError, Tabulated
from jaxschro.cli import main
from jaxschro.study.file import read_study, shipped_studies


@pytest.fixture
def read(tmp_path):
    def reading(content, *changes):
        path = tmp_path / "study.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_study(path, changes)

    return reading


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1250"],
)
def test_encodings_and_line_ends(read, tmp_path, encoding, line_end):
    def encoded(text):
        return text.replace("\n", line_end).encode(encoding)

    assert read(encoded("# Schrödinger\n" + STUDY)).keys == read(STUDY).keys
    (tmp_path / "v.csv").write_bytes(encoded("Höhe\nx,V\n-3,1.5\n3,2\n"))
    assert Tabulated.read(tmp_path / "v.csv").values.tolist() == [1.5, 2]


@pytest.mark.parametrize(
    ("plain", "pasted"),
    [
        ("[-3, 3]", "[−3, 3]"),
        ("eps = 0.25", "ε = 0.25"),
        ("eps = 0.25", 'eps = "1/4"'),
        ("eps = 0.25", "eps\u00a0= .25"),
        ("x**2 / 2", "x^2 / 2"),
        ('"exp(-6', '"np.exp(−6'),
        ('"x / 2"', "“x / 2”"),
        ("steps = 64", "steps = 6.4e1"),
        ("steps = 64", 'time_step = "ε / 32"'),
        ("cells = 128", 'cells = "2 * steps"'),
    ],
)
def test_spellings_give_the_same_study(read, plain, pasted):
    assert plain in STUDY
    assert read(STUDY.replace(plain, pasted)).keys == read(STUDY).keys


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("potential", "potental", "problem.potental: unknown key. Did you mean 'potential'"),
        ("[method]", "[methods]", "Did you mean 'method'"),
        ("omega = 1", "omega = 1\n[output]\ndegree = 2", "belongs under [method]"),
        ("omega**2", "omgea**2", "problem.potential: unknown name 'omgea'. Did you mean 'omega'"),
        ("eps = 0.25", "eps = 0,25", "decimals with a point"),
        ("eps = 0.25", "eps = -1", "problem.eps: must be positive"),
        ("eps = 0.25", "eps = nan", "problem.eps"),
        ("eps = 0.25", "eps = true", "problem.eps"),
        ("eps = 0.25", "eps = 1\nalpha = 1", "either eps or alpha"),
        ("eps = 0.25", "eps = 1\nbreakpoints = [7]", "problem.breakpoints"),
        ("[-3, 3]", "[3, -3]", "problem.domain"),
        ("final_time = 0.5", "", "problem.final_time"),
        ('"x / 2"', "x / 2", "in quotes"),
        ("omega = 1", "omega = 1\nx = 2", "parameters.x"),
        ("degree = 3", "degree = 6", "method.degree"),
        ("cells = 128", "cells = 12.5", "method.cells: must be a whole number"),
        ("cells = 128", "cells = 1e9", "method.cells"),
        ("cells = 128", "cells = 128\nmesh_size = 0.1", "either cells or mesh_size"),
        ("cells = 128", "", "method.cells"),
        ("steps = 64", "time_step = 1e-320", "method.time_step"),
        ("steps = 64", 'steps = 64\nestimate = "papre"', "Did you mean 'paper'"),
        ("steps = 64", "steps = 64\n[sweep]\nomgea = [1]", "Did you mean 'omega'"),
        ("steps = 64", "steps = 64\n[sweep]\neps = []", "sweep.eps"),
        (
            "steps = 64",
            'steps = 64\n[sweep]\neps = [1, 2]\nomega = [1]\ntogether = [["eps", "omega"]]',
            "sweep.together",
        ),
        ("steps = 64", "steps = 64\n[output]\ntimes = [9]", "output.times"),
        ("steps = 64", "steps = 64\n[output]\npoints = 1", "output.points"),
        ("steps = 64", "steps = 64\n[adaptive]\ntheta1 = 0.5", "adaptive.tolerance"),
        ('"omega**2 * x**2 / 2"', '"missing.csv"', "problem.potential: cannot read"),
        ('"omega**2 * x**2 / 2"', "{x = [0, 1], values = [0, 1]}", "the table covers"),
    ],
)
def test_a_bad_study_exits_with_2_and_names_the_key(tmp_path, capsys, old, new, message):
    path = tmp_path / "bad.toml"
    path.write_text(STUDY.replace(old, new))
    assert main(["run", str(path), "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_ranges_and_order_of_rows(read):
    sweep = '[sweep]\nomega = {start = 0.1, stop = 0.3, step = 0.1}\ncells = {start = 1e1, stop = 1e3, count = 3, spacing = "log"}'
    rows = [(row.values["omega"], row.cells) for row in read(STUDY + sweep).rows]
    assert rows == [(omega, cells) for omega in (0.1, 0.2, 0.3) for cells in (10, 100, 1000)]


def test_set_changes_and_sweeps(read):
    text = STUDY + '[sweep]\ncells = [8, 16]\nsteps = [4, 8]\ntogether = [["cells", "steps"]]'
    study = read(text, "omega=[1, 2]", "mesh_size=eps", "problem.potential=omega*x", "degree=2")
    assert [(row.cells, row.steps, row.values["omega"], row.degree) for row in study.rows] == [
        (24, s, w, 2) for s in (4, 8) for w in (1, 2)
    ]
    with pytest.raises(InputError, match="Did you mean 'degree'"):
        read(text, "degre=2")


@pytest.mark.parametrize("name", shipped_studies())
def test_shipped_studies_are_valid(name):
    assert read_study(name).description.title


@pytest.mark.parametrize(
    "text",
    [
        "-3,1.5\n0,0.25\n3,2\n",
        "x,V\n-3, 1.5\n0, 0.25\n\n3, 2,\n,\n",
        "Measured in 2026, run 4\n\nx (nm);V (eV)\n-3;1,5\n0;0,25\n3;2\n",
        'x,V\n"-3","1,5"\n"0","0,25"\n"3","2"\n',
        "# comment\nx\tV\n−3\t1,5\n0\t2,5E-1\n3\t2\n",
        "2026 well data\n  -3.0   1.5d0\n   0 .25\n 3. 2  # end\n",
        "sep=;\nV;x\n1.5;-3\n0.25;0\n2;3",
        "3,2\n0,0.25\n-3,1.5",
        "x,V,remark\n-3,1.5,checked\n0,0.25,\n3,2,to do\n",
    ],
)
def test_tables_as_people_save_them(read, tmp_path, text):
    (tmp_path / "v.csv").write_text(text, encoding="utf-8")
    table = read(STUDY.replace("omega**2 * x**2 / 2", "v.csv")).problem.potential
    assert (table.x.tolist(), table.values.tolist()) == ([-3, 0, 3], [1.5, 0.25, 2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0;1,500\n1;2,250\n", "decimal or a number of thousands"),
        ("0;1.500\n1;2\n", "decimal or a number of thousands"),
        ("0;1.5\n1;2,5\n", "one decimal mark"),
        ("0,5,1,5\n1,5,2,5\n", "line 1"),
        ("0,oops\n1,2\n2,3\n", "line 1"),
        ("x,V\nO.5,1\n1,2\n2,3\n", "line 2"),
        ("0,1\n1,\n2,3\n", "line 2"),
        ("x,V\n#VALUE!,1\n1,2\n2,3\n", "line 2"),
        ("0,1\n#N/A,2\n2,3\n", "line 2"),
        ("0,1\n1,nan\n2,3\n", "line 2"),
        ("0,1\n1,oops\n2,3\n", "line 2, column 2: 'oops' is not a finite number"),
        ("0,1\n,2\n2,3\n", "line 2, column 1: the cell is empty"),
        ("0 1\n1\n2 3\n", "line 2, column 2: the line ends before it"),
        ("O.5 1\n1 2\n2 3\n", "line 1, column 1: 'O.5'"),
        ("0,1,nan\n1,2,nan\n", "line 1: it has 3 cells"),
        ("0,1\n2,1\n1,1\n3,1\n", "in order"),
        ("x,V\n", "fewer than two"),
    ],
)
def test_ambiguous_or_broken_tables_name_the_cause(tmp_path, text, cause):
    (tmp_path / "v.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        Tabulated.read(tmp_path / "v.csv")


def test_the_decimal_mark_can_be_stated_and_a_repeated_x_is_a_jump(read, tmp_path):
    (tmp_path / "v.csv").write_text("-3;1,500\n1;1,500\n1;2,250\n3;2,250\n")
    study = read(STUDY.replace('"omega**2 * x**2 / 2"', '{file = "v.csv", decimal = ","}'))
    assert study.rows[0].cuts == (-3, 1, 3)
    assert study.problem.data["potential"].evaluate(np, {"x": np.array([0.99, 1.01])}).tolist() == [
        1.5,
        2.25,
    ]


@pytest.mark.parametrize("layout", ["{x},{re},{im}", "{im};{re};{x}", "\t{x}\t{re}\t{im}\tchecked"])
def test_a_complex_initial_value_from_a_file(layout, tmp_path):
    rows = [("x", "Re psi", "Im psi"), *((x, 9 - x * x, x * (9 - x * x)) for x in range(-3, 4))]
    (tmp_path / "psi.csv").write_text("\n".join(layout.format(x=x, re=a, im=b) for x, a, b in rows))
    start = 'amplitude = "exp(-6 * x**2)"\nphase = "x / 2"'
    (tmp_path / "s.toml").write_text(STUDY.replace(start, 'initial = "psi.csv"'))
    assert read_study(tmp_path / "s.toml").problem.data["initial"].sample({}, 0.5) == pytest.approx(
        8.75 + 4.375j
    )


def test_an_empty_cell_does_not_shift_the_columns(tmp_path):
    (tmp_path / "v.csv").write_text("0,1,7\n1,,8\n2,3,9\n")
    assert list(Tabulated.read(tmp_path / "v.csv", columns=[1, 3]).values) == [7, 8, 9]
    with pytest.raises(InputError, match="line 2"):
        Tabulated.read(tmp_path / "v.csv", columns=[1, 2])


def read_initial(read, folder, text):
    (folder / "psi.csv").write_text(text)
    return read(
        STUDY.replace('amplitude = "exp(-6 * x**2)"\nphase = "x / 2"', 'initial = "psi.csv"')
    )


@pytest.mark.parametrize(
    ("delimiter", "cells", "cause"),
    [
        *((mark, ["X", "0.5", "oops"], "column 3: 'oops' is not a") for mark in ",;\t "),
        *((mark, ["nan", "0.5", "1"], "column 1: 'nan' is not a finite") for mark in ", "),
        *((mark, ["X", "0.5"], "column 3: the line ends before it") for mark in ", "),
        (",", ["X", "", "1"], "column 2: the cell is empty"),
        (";", ["X", "#DIV/0!", "1"], "column 2: '#DIV/0!'"),
    ],
)
@pytest.mark.parametrize("line", [2, 4, 8])
def test_a_bad_cell_among_three_columns_is_named(read, tmp_path, *, delimiter, cells, cause, line):
    rows = [["x", "Re", "Im"], *([str(x), "0.5", "0.25"] for x in range(-3, 4))]
    rows[line - 1] = [cell.replace("X", rows[line - 1][0]) for cell in cells]
    with pytest.raises(InputError, match=f"psi.csv, line {line}, {cause}") as caught:
        read_initial(read, tmp_path, "\n".join(map(delimiter.join, rows)))
    assert "two numbers" not in str(caught.value)


@pytest.mark.parametrize("header", ["x,amplitude,phase", "x,psi,|psi|^2", ",x,psi", "index,x,psi"])
def test_other_quantities_are_not_read_as_an_imaginary_part(read, tmp_path, header):
    rows = "".join(f"\n{x},{x},0.25" for x in range(-3, 4))
    with pytest.raises(InputError, match="the imaginary part, but these are headed"):
        read_initial(read, tmp_path, header + rows)


def test_classical_values_need_a_question(read):
    assert read(STUDY, "classical=true", "regions={right=[0, 3]}").description.classical
    with pytest.raises(InputError, match="output.classical: .* Ask for some"):
        read(STUDY, "classical=true")


def test_an_adiabatic_start_is_part_of_a_rows_key(read):
    coupled = STUDY.partition("[method]")[0] + "[method]\ntolerance = 1e-3"
    matrix = 'potential=[["x", 0.5], [0.5, "-x"]]'
    lower, upper = (read(coupled, matrix, f"initial_adiabatic={level}") for level in (0, 1))
    assert lower.keys != upper.keys
    with pytest.raises(InputError, match="problem.initial_adiabatic"):
        read(coupled, matrix, "initial_adiabatic=2")
