import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from flwr.app import Array, ConfigRecord

import fedsim
from fedsim.clients import LocalTrainer, NodePolicy, PrivateClient, client_app
from fedsim.errors import FedsimError, InputError
from fedsim.experiments.cli import main
from fedsim.experiments.engines.local import LocalGrid
from fedsim.models.networks import linear
from fedsim.privacy import shuffler
from fedsim.privacy.ledger import Ledger
from fedsim.privacy.sampling import Place
from fedsim.privacy.trust import central
from fedsim.strategies import ServerOptimizer, strategy_for
from tests.experiments.test_deployed_runs import Link, federation  # noqa: F401
from tests.running import SAMPLES, after_round, crash, result, rows, run_job, same_model

SETTINGS = {
    "local": {},
    "shuffle": {"trust": "shuffle"},
    "central": {"trust": "central"},
    "poisson": {"trust": "central", "sampling": "poisson", "adjacency": "add_remove"},
    "blt": {"trust": "central", "noise": "blt"},
    "secure": {"trust": "secure"},
}


@pytest.fixture(autouse=True)
def _quick(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fedsim.experiments.comparison.plots.learning_curve", lambda *_: None)


@pytest.fixture
def train(blobs):
    def run(**keys):
        common = {"model": "linear", "cohort": 30, "epochs": 2, "k": 16, "progress": False}
        return fedsim.train(data={"name": "npz", "path": blobs}, **{**common, **keys})

    return run


def stop_after(number):
    def callback(row):
        if row["round"] == number:
            raise KeyboardInterrupt

    return callback


def test_one_sweep_compares_the_three_at_one_total(small, capsys):
    sweep = ["-m", "trust=local,shuffle,central", "total_epsilon=4", "hydra.sweep.dir=sweep"]
    assert main(["train", *small, *sweep]) == 0
    local, shuffled, trusted = found = [result(f"sweep/{job}") for job in range(3)]
    assert [run["trust"] for run in found] == ["local", "shuffle", "central"]
    assert all(3.99 < run["epsilon_total"] <= 4 and run["accuracy"] > 0.8 for run in found)
    assert 2 == local["epsilon_per_report"] < shuffled["epsilon_per_report"]
    assert [run["delta_total"] for run in found] == [0, 1e-5, 1e-5]
    assert trusted["epsilon_per_report"] is local["noise_multiplier"] is None
    assert f"noise_multiplier={trusted['noise_multiplier']:.6g}" in Path(
        "sweep/2/train.log"
    ).read_text(encoding="utf-8")
    so_far = [float(row["epsilon_total"]) for row in rows("sweep/2")]
    assert so_far[0] == so_far[3] < so_far[4] == pytest.approx(trusted["epsilon_total"])


def test_epsilon_stays_10_unless_a_total_is_given(train, tmp_path):
    train(rounds=1, out="run")
    assert json.loads(Path("run/run.json").read_text())["settings"]["epsilon"] == 10
    with pytest.raises(InputError, match="both set the noise"):
        train(epsilon=10, total_epsilon=2)
    with pytest.raises(InputError, match="both set the noise"):
        run_job("train", ["epsilon=10", "total_epsilon=2", "data=npz"], tmp_path / "both")
    with pytest.raises(InputError, match="any length"):
        train(trust="central", total_epsilon=2, mechanism="nonprivate")


def test_without_noise_central_training_is_the_clipped_control(train):
    ours = train(trust="central", noise_multiplier=0)
    assert ours.summary["epsilon_total"] is None
    torch.testing.assert_close(
        ours.model.state_dict(), train(mechanism="clip_only").model.state_dict()
    )


def test_an_empty_poisson_round_still_takes_a_noisy_step(train):
    run = train(**SETTINGS["poisson"], noise_multiplier=1, cohort=1, rounds=1, dropout=0.999)
    assert run.summary["reports"] == 0
    assert "reports" in run.summary["server_only"]
    assert next(run.model.parameters()).std() > 10


def test_the_shortcut_is_named_with_what_it_really_gives(train):
    found = train(trust="central", total_epsilon=1, noise_cohort=300).summary
    assert found["noise_cohort"] == 300
    assert found["epsilon_total"] <= 1 < 10 < found["epsilon_total_simulated"]


@pytest.mark.parametrize("name", ["shuffle", "poisson", "blt", "secure"])
def test_a_seeded_run_resumes_exactly(train, name):
    keys = {**SETTINGS[name], "total_epsilon": 2, "clip": "auto", "optimizer": {"lr": "auto"}}
    train(**keys, out="whole")
    with pytest.raises(KeyboardInterrupt):
        train(**keys, out="parts", callback=stop_after(5))
    assert train(**keys, out="parts").summary["epsilon_total"] == result("whole")["epsilon_total"]
    assert same_model("whole", "parts")


@pytest.mark.parametrize("keys", SETTINGS.values(), ids=SETTINGS)
def test_a_crash_without_a_seed_never_passes_the_total(train, keys, monkeypatch):
    keys = {**keys, "total_epsilon": 2, "seed": None, "out": "run"}
    after_round(monkeypatch, 2, crash)
    with pytest.raises(OSError, match="power"):
        train(**keys)
    run = train(**keys)
    assert 1.98 < run.summary["epsilon_total"] <= 2
    assert max(row["epsilon_total"] for row in run.history) <= 2
    assert Ledger(120, Path("run/ledger.sqlite")).reports.max() <= 2
    # What the lost round cost is not spent again.
    assert [run.summary[key] for key in ("rounds", "planned_rounds", "complete")] == [7, 8, False]


@pytest.mark.parametrize("kept", [True, False])
def test_a_stopped_shuffle_asks_nobody_twice_or_pays_again(train, monkeypatch, kept):
    asked, real = [], LocalTrainer.updates

    def updates(self, users, *more, **options):
        asked.extend(users.tolist())
        return real(self, users, *more, **options)

    monkeypatch.setattr(LocalTrainer, "updates", updates)
    keys = {"trust": "shuffle", "epsilon": 1, "epochs": 1, "seed": None, "out": "run"}
    with pytest.raises(KeyboardInterrupt):
        train(**keys, callback=stop_after(1))
    if not kept:
        Path("run", shuffler.NAME).write_bytes(b"damaged")
    assert train(**keys).summary["most_reports_per_user"] == (1 if kept else 2)
    assert sorted(asked if kept else asked[30:]) == list(range(120))
    assert not Path("run", shuffler.NAME).exists()


def test_the_shufflers_stored_note_opens_until_a_round_begins():
    shutil.copy(SAMPLES / "shuffler_v1.safetensors", shuffler.NAME)
    assert np.flatnonzero(shuffler.read(Path(), 1, 10, Place())[1]).tolist() == [0, 3, 6, 9]
    assert shuffler.read(Path(), 2, 10, Place())[1] is None


@pytest.mark.parametrize("keys", [{"epsilon": 4}, {"trust": "central", "noise_multiplier": 1}])
def test_the_clip_finds_the_quantile(keys):
    # With these labels and no step, user i's update has norm i / 100.
    x = np.zeros((1000, 2), np.float32)
    y = np.arange(1, 1001, dtype=np.float32)[:, None] / 100
    run = fedsim.train(
        torch.nn.Linear(2, 1), train=(x, y), test=(x, y), loss=lambda s, y: (s * y).sum(1),
        clip="auto", clip_quantile=0.8, cohort=1000, epochs=70, progress=False, **keys,
    )  # fmt: skip
    assert run.history[0]["clip"] == 0.1
    assert run.summary["clip"] == pytest.approx(8, rel=0.15)


def test_a_round_of_votes_alone_moves_only_the_clip(train):
    history = train(clip="auto", cohort=1, rounds=25).history
    voted = [row["bytes_up"] == 1 for row in history[:-1]]
    assert any(voted)
    assert (np.diff([row["clip"] for row in history]) != 0).tolist() == voted


def test_a_deployment_takes_a_total_and_an_adaptive_clip_but_trusts_nobody(federation):  # noqa: F811
    link = Link({5: federation.a, 6: federation.b})
    for trust, reason in (("shuffle", "no shuffler"), ("central", "without noise")):
        with pytest.raises(InputError, match=reason):
            federation.serve(link, f"trust={trust} total_epsilon=3")
    assert federation.serve(link, "total_epsilon=3 clip=auto") == "finished"
    assert federation.spent("a") == [3] * 60
    assert (federation.result()["reports"], federation.result()["adaptive_clip"]) == (120, True)


def test_a_node_charges_and_caps_a_vote_as_a_report(tmp_path):
    x, y = np.ones((400, 2), np.float32), np.arange(400) % 2
    mechanism = fedsim.mechanism("privunitg", dim=6, epsilon=1)
    client = PrivateClient(LocalTrainer(linear((2,), 2), x, y), mechanism)
    policy = NodePolicy(mechanisms=("privunitg",), max_epsilon=1, budget=2, ledger=tmp_path / "db")
    grid = LocalGrid(client_app(lambda context: client, policy=policy))
    total = fedsim.private_sum(dim=6, users=400, mechanism=mechanism, clip_quantile=0.5)
    strategy = strategy_for(total, ServerOptimizer(linear((2,), 2)))

    def replies(number):
        return list(grid.send_and_receive(strategy.ask(number, ConfigRecord(), grid)))

    (reply,) = first = replies(1)
    reports, votes = (reply.content["reports"][key].shape[0] for key in ("reports", "votes"))
    assert 0 < votes == 400 - reports
    assert strategy.step(1, first).counts["reports"] == 400
    assert (client.ledger(policy).spent(np.arange(400))[:, 0] == 1).all()
    (reply,) = second = replies(2)
    reply.content["reports"]["votes"] = Array(np.full((400, 1), 2, np.uint8))
    assert strategy.step(2, second).causes == ["more reports than were asked for"]
    assert strategy.step(3, replies(3)).causes == ["refused with BUDGET_SPENT"]


@pytest.mark.parametrize(
    ("overrides", "key", "value"),
    [
        (["total_epsilon=2"], "epsilon_per_report", 0.2),
        (["trust=shuffle", "epsilon=4", "epochs=1"], "epsilon_total", 0.1895),
        (["trust=central", "total_epsilon=2"], "noise_multiplier", 12.610),
        (["trust=central", "noise_multiplier=1", "sampling=poisson"], "epsilon_total", 2.8434),
    ],
)
def test_privacy_answers_without_training(overrides, key, value, tmp_path):
    assert run_job("privacy", overrides, tmp_path / "run")[key] == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize("adjacency", ["replace", "add_remove"])
def test_the_audit_of_a_round_catches_half_the_noise(adjacency, tmp_path, monkeypatch):
    monkeypatch.setattr("fedsim.experiments.commands.audit.plot_audit", lambda *_: None)
    keys = ["trust=central", "total_epsilon=1", "delta=0.01", "dim=250", "samples=10000"]
    keys.append(f"adjacency={adjacency}")
    sound = run_job("audit", keys, tmp_path / "sound")
    assert 0.4 < sound["epsilon_lower"] <= sound["epsilon_claimed"] <= 1
    real = central._noised
    monkeypatch.setattr(central, "_noised", lambda total, z, *more: real(total, z / 2, *more))
    with pytest.raises(FedsimError, match="contradicts"):
        run_job("audit", keys, tmp_path / "halved")


def test_a_mechanisms_own_delta_cannot_pass_the_totals(train):
    with pytest.raises(InputError, match="total_epsilon needs delta="):
        train(total_epsilon=2, mechanism={"name": "gaussian", "delta": 0.01})
