"""Consoles that are narrow or gone, and disks that are full."""

import errno
import io
import os
import resource
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from fedsim.experiments.cli import main
from fedsim.experiments.console import Progress
from tests.running import after_round, same_model

pytestmark = pytest.mark.usefixtures("scratch")


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_narrow_encoding_gets_the_letters_spelt_out(train, monkeypatch, encoding):
    monkeypatch.setattr(sys, "stdout", out := io.TextIOWrapper(io.BytesIO(), encoding))
    train(folder="日本")
    assert main(["privacy"]) == 0
    assert "epsilon in total per user" in out.buffer.getvalue().decode(encoding)


def test_a_lost_console_costs_no_run(train, monkeypatch):
    for name in ("stdout", "stderr"):
        reader, writer = os.pipe()
        os.close(reader)
        monkeypatch.setattr(sys, name, os.fdopen(writer, "w", buffering=1))
    assert train()["rounds"] == 8
    sys.stdout.close()
    sys.stderr.close()
    monkeypatch.setattr(sys, "stdout", None)
    assert train(folder="closed")["rounds"] == 8


@contextmanager
def files_up_to():
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    try:
        yield lambda size: resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(("size", "file"), [(60_000, "checkpoint.safetensors"), (10, "ledger")])
def test_a_failed_write_names_the_file_and_keeps_the_checkpoint(
    train, monkeypatch, capsys, size, file
):
    wide = ["model=mlp", "model.hidden=500"]
    train(*wide, folder="whole")
    with files_up_to() as limit:
        after_round(monkeypatch, 5, lambda: limit(size))
        train(*wide, code=1)
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("error: Cannot write")
    assert file in last
    assert not list(Path("run").glob(".*partial*"))
    assert main(["train", "resume=run"]) == 0
    assert same_model("run", "whole")


@pytest.mark.parametrize("sweep", [[], ["-m"]])
def test_a_folder_that_cannot_be_written_is_named(small, monkeypatch, capsys, sweep):
    def refuse(path, *_, **__):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS), str(path))

    monkeypatch.setattr(Path, "mkdir", refuse)
    assert main(["train", *sweep, *small]) == 1
    shown = capsys.readouterr().err
    assert f"Cannot write {Path.cwd()}" in shown
    assert "Read-only file system. Run from a folder that can be written" in shown


def test_a_refused_run_leaves_no_folder(small):
    Path("mine").mkdir()
    for folder in ([], ["hydra.run.dir=mine"], ["hydra.run.dir=mine/a/b"]):
        assert main(["train", *small, "epsilon=0", *folder]) == 1
    assert list(Path().rglob("*")) == [Path("mine")]


def test_the_time_left_ignores_a_slow_first_step(monkeypatch):
    clock = [0.0]
    monkeypatch.setattr("time.monotonic", lambda: clock[0])
    bar, guesses = Progress("round", 100, shown=False), []
    for seconds in (60, *[0.5] * 5):
        clock[0] += seconds
        bar.advance()
        guesses.append(bar.seconds_left)
    assert guesses == [0, 0, 0, 0, 0, 47]
