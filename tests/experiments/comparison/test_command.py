import csv
import re

import pytest

from fedsim.errors import InputError
from fedsim.experiments.commands.compare import main
from fedsim.experiments.comparison.report import summary
from fedsim.files import WriteError


def test_writes_table_plots_and_a_page_that_keeps_text_as_text(make_run, tmp_path, capsys):
    name = r"=<script>$\nosuch$"
    make_run("estimate", outcome=4.0)
    make_run("estimate", outcome=6.0, seed=1)
    make_run("estimate", name, outcome=9.0)
    make_run("estimate", status="failed", error="<b>out of memory\x1b[2J", seed=2)
    out = tmp_path / "out"
    assert main([str(tmp_path / "runs"), "--out", str(out)]) == 0

    printed = capsys.readouterr().out
    assert "5.000 [0.000, 11.31]" in printed
    assert "out of memory" in printed
    assert "\x1b" not in printed
    rows = list(csv.DictReader((out / "comparison.csv").read_text().splitlines()))
    assert [(row["mechanism"], row["seeds"], row["mse"]) for row in rows] == [
        ("'" + name, "1", "9.0"),
        ("gaussian", "2", "5.0"),
    ]
    assert float(rows[1]["mse_high"]) == pytest.approx(5 + 6.31375, abs=1e-4)
    page = (out / "index.html").read_text()
    assert "&lt;script&gt;" in page
    assert "&lt;b&gt;out of memory" in page
    assert "<script" not in page
    assert set(re.findall(r'src(?:set)?="(.{10})', page)) == {"data:image"}
    assert (out / "error_epsilon.pdf").read_bytes().startswith(b"%PDF")
    assert (out / "error_bytes.png").read_bytes().startswith(b"\x89PNG")


def test_summary_marks_shortcut_and_validation_and_lists_the_unfinished(make_run, tmp_path):
    make_run(mechanism="projunit", result={"shortcut": True})
    make_run(data={"validation": 0.1}, result={"accuracy": None, "validation_accuracy": 0.75})
    killed, stopped = make_run(status="running"), make_run(status="stopped")
    text = summary([tmp_path])
    assert re.search(r"^projunit .*50\.00%.*shortcut$", text, re.MULTILINE)
    assert re.search(r"^gaussian .*75\.00%.*validation$", text, re.MULTILINE)
    assert f"unfinished: {killed}" in text
    assert f"stopped: {stopped}" in text


def test_summary_of_privacy_and_audit_runs(make_run, tmp_path):
    make_run("privacy", result={"epsilon_total": 100, "epsilon_shuffled": 0.17})
    make_run("audit", result={"epsilon_lower": 3.25})
    assert re.search(r"shuffled ε.* 100 +0\.17 .*lower bound.* 3\.25", summary([tmp_path]), re.S)


def test_errors_on_a_users_vectors_are_marked_as_not_private(make_run, tmp_path):
    make_run("estimate")
    assert "not private" not in summary([tmp_path])
    make_run("estimate", input="mine.npy", result={"not_private": ["mse"]})
    assert "not private" in summary([tmp_path])


def test_refusals_name_the_cause(make_run, tmp_path, capsys):
    with pytest.raises(InputError, match="not a folder"):
        main([str(tmp_path / "absent")])
    with pytest.raises(InputError, match="No runs below"):
        main([str(tmp_path)])
    make_run(status="failed", error="the loss diverged")
    with pytest.raises(InputError, match="No run has finished"):
        main([str(tmp_path)])
    assert "the loss diverged" in capsys.readouterr().out
    with pytest.raises(WriteError, match="choose another folder"):
        main([str(tmp_path), "--out", str(make_run() / "run.json")])
