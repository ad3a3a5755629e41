"""The command as a process, with its cache of compiled programs."""

import json
import os
import subprocess
import sys

import pandas as pd
import pytest

from mcem_jax.cli.main import main
from tests import zoo

FORMULA = "Yield ~ 1 + (1|Batch)"
COMPILED = FORMULA, "--method", "saem", "--max-iterations", "3"  # which needs programs


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli")
    (folder / "data.csv").write_text(zoo.table("lme4/Dyestuff2").to_csv(index=False) + "31,A,NA\n")
    return folder


def command(folder, *arguments, **options):
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}
    environment.pop("MCEM_JAX_CACHE", None)
    line = [sys.executable, "-m", "mcem_jax", *arguments]
    return subprocess.run(
        line, cwd=folder, env=environment, capture_output=True, text=True, **options
    )


def test_json_saving_and_the_cache(folder, capsys):
    first = command(
        folder, "fit", "data.csv", FORMULA, "--json", "--save", "fit", "--plot", "fit.png"
    )
    result = json.loads(first.stdout, parse_constant=pytest.fail)
    assert (first.returncode, result["status"], result["rows_used"]) == (0, "boundary", 30)
    assert result["se"]["sd(1|Batch)"] is None and "1 rows dropped" in first.stderr
    assert result["loglik"] == pytest.approx(zoo.EXACT["dyestuff2"]["loglik"], abs=1e-3)
    assert (folder / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert (
        main(["show", str(folder / "fit"), "--json"]) == 0
        and capsys.readouterr().out == first.stdout
    )

    first = command(folder, "fit", "data.csv", *COMPILED, "--json")
    programs = sorted((folder / "cache/mcem-jax").iterdir(), key=lambda file: file.stat().st_size)
    programs[0].write_bytes(b"damaged")
    largest = programs[-1].stat().st_ino
    piped = command(
        folder, "fit", "-", *COMPILED, "--json", input=(folder / "data.csv").read_text()
    )
    assert piped.stdout == first.stdout and programs[-1].stat().st_ino == largest

    stopped = command(folder, "fit", "data.csv", FORMULA, "--max-iterations", "1")
    assert stopped.returncode == 1 and "warning: max_iterations" in stopped.stderr
    assert "Fixed effects:" in stopped.stdout and "1 rows dropped" in stopped.stdout


def test_a_table_by_group_keeps_its_labels_as_text(folder, monkeypatch, capsys):
    table = zoo.table("lme4/Dyestuff2")
    parts = [table.assign(lot="=1+1"), table[:5].assign(lot="few")]
    pd.concat(parts).to_csv(folder / "lots.csv")
    monkeypatch.chdir(folder)
    assert (
        main(["fit", "lots.csv", FORMULA, "--by", "lot", "--table", "t.csv", "--save", "lots"]) == 1
    )
    assert "only one level" in capsys.readouterr().out
    assert main(["show", "lots", "--table", "t.xlsx"]) == 1
    written = pd.read_csv("t.csv")
    sheet = pd.read_excel("t.xlsx", engine="openpyxl")  # it reads no value of a formula
    assert list(written.lot) == ["'=1+1", "few"] and list(sheet.lot) == ["=1+1", "few"]
    assert list(written.status) == ["boundary", "invalid"]
    assert written.Intercept[0] == pytest.approx(table.Yield.mean(), abs=1e-3)


def test_check_says_by_its_exit_code_whether_all_agreed(capsys, monkeypatch):
    assert main(["check", "--replicates", "3"]) == 0 and "Devices: " in capsys.readouterr().out
    monkeypatch.setattr("mcem_jax.cli.selfcheck._CLOSE", 0)
    assert main(["check", "--replicates", "3"]) == 1 and "DIFFERS" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["fit", "absent.csv", FORMULA], "absent.csv: No such file"),
        (["fit", "data.csv", "Yeild ~ 1"], "did you mean 'Yield'"),
        (["fit", "data.csv", FORMULA, "--link", "probit"], "no link 'probit'"),
        (["fit", "data.csv", FORMULA, "--save", "data.csv"], "overwrite"),
        (["fit", "data.csv", FORMULA, "--plot", "no/such.png"], "folder"),
        (["fit", "data.csv", "Yield ~ `\x1b[2J`"], r"\x1b[2J"),
        (["fit", "data.csv"], "formula"),
        (["show", "data.csv"], "not a file saved by mcem-jax"),
    ],
)
def test_bad_input_is_one_line_and_exit_2(folder, monkeypatch, capsys, arguments, words):
    monkeypatch.chdir(folder)
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1 and words in err and "\x1b" not in err


def test_help_and_version_load_nothing_heavy():
    code = (
        "import sys, mcem_jax.cli.main as m; m.parser(); print({'jax', 'numpy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_demo_finds_the_papers_estimates(capsys):
    assert main(["demo"]) == 0
    lines = capsys.readouterr().out.splitlines()
    defaults = [line.split() for line in lines if line.startswith("default")]
    for words, name in zip(defaults, ("bulls", "logit_normal"), strict=True):
        exact = [*zoo.EXACT[name]["estimate"].values(), zoo.EXACT[name]["loglik"]]
        assert [float(word) for word in words[1:-2]] == pytest.approx(exact, rel=0.01)
