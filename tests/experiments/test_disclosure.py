"""What a run's folder and console give away of its users, and what they say of that."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from safetensors import safe_open

import fedsim
from fedsim.experiments.cli import main
from fedsim.experiments.runs.disclosure import Disclosure, classes
from fedsim.privacy.trust import TRUSTS
from tests.running import SAMPLES, after_round, crash, result, rows

pytestmark = pytest.mark.usefixtures("scratch")

SETTINGS = {name: {"trust": name} for name in TRUSTS}
SETTINGS["poisson"] = {"trust": "central", "sampling": "poisson"}
KEYS = {"cohort": 30, "epochs": 1, "k": 16, "progress": False}


@pytest.fixture
def data(blobs):
    arrays = np.load(blobs)
    return {part: (arrays[f"x_{part}"], arrays[f"y_{part}"]) for part in ("train", "test")}


@pytest.mark.parametrize("keys", SETTINGS.values(), ids=SETTINGS)
def test_all_that_one_user_changes_is_covered_or_listed(data, keys, monkeypatch):
    """The second user holds their example twice, which leaves their update as it was."""
    if keys["trust"] != "local":  # once is enough for the plot
        monkeypatch.setattr("fedsim.experiments.comparison.plots.learning_curve", lambda *_: None)
    (x, y), found = data["train"], []

    def look(row):
        seen.update(path.name for path in Path("run").iterdir())

    for name, held in (("one", np.r_[:120]), ("two", np.r_[:120, 1])):
        seen = set()
        fedsim.train(
            "linear", train=(x[held], y[held]), test=data["test"], user_ids=held, seed=1, **KEYS,
            **keys, total_epsilon=4, clip="auto", out="run", callback=look,
        )  # fmt: skip
        look(None)
        Path("run").rename(name)
        columns = [(key, [float(row[key] or 0) for row in rows(name)]) for key in rows(name)[0]]
        files = [(n, Path(name, n)) for n in sorted(seen)]
        found.append([*result(name).items(), *columns, *files])
    kinds, listed = classes(result("one")), result("one")["server_only"]
    assert result("one")["gradients"] != result("two")["gradients"]
    for (name, first), (other, second) in zip(*found, strict=True):
        assert name == other
        assert name in kinds, f"Class {name} in runs/disclosure.py."
        assert (name in listed) == (kinds[name] is Disclosure.OPERATOR)
        if kinds[name] is Disclosure.PUBLIC:
            assert content(first) == content(second), name
        elif kinds[name] is Disclosure.COVERED and not isinstance(first, Path):
            assert first == second or first == pytest.approx(second, rel=1e-3), name
    assert ("reports" in listed) == ("sampling" in keys)


def content(value):
    if not isinstance(value, Path):
        return value
    return [path.read_bytes() for path in [value, *sorted(value.rglob("*"))] if path.is_file()]


@pytest.mark.parametrize(
    ("keys", "warned"),
    [
        ({}, True),
        ({"seed": 0}, False),
        ({"seed": None}, False),
        ({"mechanism": "clip_only"}, False),
    ],
)
def test_the_default_seed_on_own_data_draws_a_warning(data, keys, warned, no_plot, caplog):
    for _ in ("trained", "found finished"):
        caplog.clear()
        run = fedsim.train("linear", **data, **KEYS, **keys, out="run")
        assert [r.levelname for r in caplog.records if "seed=null" in r.message] == [
            "WARNING"
        ] * warned
        assert run.summary["default_seed"] is warned
    with safe_open("run/model.safetensors", "np") as file:
        assert ("default_seed" in file.metadata()) == warned


def test_whether_the_seed_was_chosen_survives_a_resume(train, monkeypatch, capsys):
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/zero.yaml").write_text("# @package _global_\nseed: 0\n")
    for folder, more in (("a", []), ("b", ["hydra.searchpath=[file://mine]", "+experiment=zero"])):
        after_round(monkeypatch, 2, crash)
        train(*more, folder=folder, code=1)
        capsys.readouterr()
        assert main(["train", f"resume={folder}"]) == 0
        assert ("default seed" in capsys.readouterr().err) == (not more)
        assert result(folder)["default_seed"] == (not more)


@pytest.mark.parametrize(("cell", "code"), [("1,tuberculosis", 0), ("tuberculosis,a", 1)])
def test_only_the_owner_can_read_what_quotes_a_user(no_plot, capsys, cell, code):
    lines = ["x,label", *(f"{i}.5,{'ab'[i % 2]}" for i in range(40))]
    Path("test.csv").write_text("\n".join(lines))
    Path("train.csv").write_text("\n".join([*lines, cell]))
    keys = ["data=table", "data.path=train.csv", "data.test=test.csv", "rounds=1"]
    keys += ["data.label=label"]
    assert main(["train", "-m", *keys, "hydra.sweep.dir=s"]) == code
    assert "tuberculosis" in capsys.readouterr().err
    quoting = [p for p in Path("s").rglob("*") if p.is_file() and b"tuberculosis" in p.read_bytes()]
    assert Path("s/0/train.log") in quoting
    assert {path.stat().st_mode & 0o077 for path in quoting} == {0}


@pytest.mark.parametrize("change", [np.s_[::-1], np.r_[:119, 0]], ids=["reordered", "edited"])
def test_a_run_goes_on_with_its_own_users_alone(train, blobs, monkeypatch, capsys, change):
    after_round(monkeypatch, 2, crash)
    train("seed=null", code=1)
    digest = json.loads(Path("run/.users.json").read_text())["digest"].encode()
    holders = [p for p in Path("run").rglob("*") if p.is_file() and digest in p.read_bytes()]
    assert [path.stat().st_mode & 0o077 for path in holders] == [0]
    arrays = dict(np.load(blobs))
    np.savez("other.npz", **arrays | {k: arrays[k][change] for k in ("x_train", "y_train")})
    assert main(["train", "resume=run", "data.path=other.npz"]) == 1
    assert "edited or reordered" in capsys.readouterr().err
    shutil.copy(blobs, "moved.npz")
    assert main(["train", "resume=run", "data.path=moved.npz"]) == 0
    assert not Path("run/.users.json").exists()


def test_a_released_run_has_no_record_of_its_users_and_says_so(blobs, no_plot, capsys):
    shutil.copytree(SAMPLES / "stopped_run_v1", "run")
    assert main(["train", "resume=run", f"data.path={blobs}"]) == 0
    assert "no record of its users" in capsys.readouterr().err


@pytest.mark.parametrize("scheme", ["iid", "dirichlet", "shards"])
def test_users_dealt_by_label_are_called_made_up(train, capsys, scheme):
    train("users=10", f"partition={scheme}", "rounds=1")
    assert ("made-up user" in capsys.readouterr().err) == (scheme != "iid")
