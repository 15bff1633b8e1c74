"""Deployed nodes under trust=secure, with an honest server and with a dishonest one."""

import copy
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
from flwr.app import Array, ArrayRecord, ConfigRecord, Message
from scipy import stats

import fedsim
from fedsim.clients import LocalTrainer, NodePolicy, PrivateClient, client_app
from fedsim.errors import FedsimError, InputError
from fedsim.experiments.cli import main
from fedsim.experiments.engines.local import LocalGrid
from fedsim.mechanisms.concentrated import epsilon_for
from fedsim.models.networks import linear
from fedsim.privacy.masks import NodeKey
from fedsim.privacy.node_ledger import NodeLedger
from fedsim.protocol import Refusal
from fedsim.strategies import ServerOptimizer, strategy_for
from tests.experiments.test_deployed_runs import Link, federation, stop  # noqa: F401
from tests.running import SAMPLES, rows

DIM = 2002


def make_keys(folder, count):
    keys = [NodeKey() for _ in range(count)]
    for node, key in enumerate(keys):
        key.write(folder / f"{node}.key")
    peers = ",".join(key.public for key in keys)
    return [{"key": str(folder / f"{node}.key"), "peers": peers} for node in range(count)]


class Nodes:
    """Three nodes of ten users, whose updates are all zero, and a server that does as it likes."""

    def __init__(self, folder, **caps):
        caps = {"budget": 4, "delta_budget": 1e-5, **caps}
        self.policies = [
            NodePolicy(ledger=folder / f"{node}.sqlite", **own, **caps)
            for node, own in enumerate(make_keys(folder, 3))
        ]
        keys = {"trust": "secure", "nodes": 3, "epochs": 2, "total_epsilon": 4}
        self.sum = fedsim.private_sum(dim=DIM, users=30, **keys)
        x, y = np.zeros((10, 1000), np.float32), np.zeros(10, int)
        trainer = LocalTrainer(linear((1000,), 2), x, y, unusable=np.ones(10, bool))
        self.client = PrivateClient(trainer, self.sum.mechanism)
        app = client_app(
            lambda context: self.client,
            policy=lambda context: self.policies[context.node_config["partition-id"]],
        )
        self.grid = LocalGrid(app, 3)
        self.strategy = strategy_for(self.sum, ServerOptimizer(linear((1000,), 2)), nodes=3)
        self.requests = self.strategy.ask(1, ConfigRecord(), self.grid)

    def ask(self, change=lambda content: None, only=range(3)):
        """The replies to copies of round 1's requests, of which `only` these are changed."""
        requests = list(map(copy.deepcopy, self.requests))
        for node in only:
            change(requests[node].content)
        return list(self.grid.send_and_receive(requests))

    def spent(self, node=0):
        return self.client.ledger(self.policies[node]).spent(np.arange(10))


@pytest.fixture
def nodes(tmp_path):
    return Nodes(tmp_path)


def opened(replies):
    rows = [reply.content["reports"]["reports"].numpy()[0].view("<u4") for reply in replies]
    return np.sum(rows, axis=0, dtype="<u4")


def is_noise(values):
    return stats.kstest(values / 2**32, "uniform").pvalue > 1e-9 and values[-4:].any()


def option(key, change):
    return lambda content: content["options"].update({key: change(content["options"][key])})


def test_an_honest_round_opens_with_all_three_shares_and_costs_what_the_server_planned(nodes):
    replies = nodes.ask()
    assert all(is_noise(opened(some)) for some in (replies[:1], replies[:2]))
    sigma = nodes.requests[0].content["options"]["sigma"]
    assert opened(replies)[:-4].view("<i4").std() == pytest.approx(3**0.5 * sigma, rel=0.1)
    assert nodes.strategy.step(1, replies).counts["reports"] == 30
    again = nodes.grid.send_and_receive(nodes.strategy.ask(2, ConfigRecord(), nodes.grid))
    assert nodes.strategy.step(2, again).counts["reports"] == 30
    np.testing.assert_allclose(nodes.spent(), [[4, 1e-5]] * 10, rtol=1e-4)
    beyond = nodes.ask(option("run", str.upper))
    assert [reply.content["receipt"]["users"] for reply in beyond] == [0] * 3
    assert not opened(beyond)[-4:].any()  # they still send their noise and masks


def test_a_replayed_round_is_refused_even_for_other_users(nodes):
    nodes.ask()
    paid = nodes.spent()

    def fewer_users(content):
        content["users"] = ArrayRecord({"users": Array(np.arange(3))})

    assert [reply.error.code for reply in nodes.ask(fewer_users)] == [Refusal.NOT_ALLOWED] * 3
    np.testing.assert_array_equal(nodes.spent(), paid)


@pytest.mark.parametrize("backup", [True, False])
def test_a_ledger_that_has_forgotten_masks_needs_a_new_key(nodes, tmp_path, backup, caplog):
    shutil.copy(ledger := nodes.policies[0].ledger, tmp_path / "backup")
    nodes.ask()
    (tmp_path / "backup").replace(ledger) if backup else ledger.unlink()
    assert nodes.ask(lambda content: content["request"].update(name=""))[0].has_error()
    assert "Make a new key" in caplog.text


def test_a_key_in_a_folder_that_cannot_be_written_costs_nobody_anything(nodes, monkeypatch):
    def read_only(*_):
        raise InputError("Read-only file system")

    monkeypatch.setattr("fedsim.privacy.node_ledger.write_text", read_only)
    assert nodes.ask()[0].has_error()
    assert not nodes.spent().any()


def other_weights(content):
    content["arrays"]["1.bias"] = Array(np.float32([0, 1e-30]))


@pytest.mark.parametrize(
    "change",
    [
        other_weights,
        lambda content: content["request"].update(clip=0.5),
        lambda content: content["request"].update({"round-seed": 7}),
        lambda content: content["request"].update(round=2),
        lambda content: content["config"].update(task="other"),
        option("run", str.upper),
        option("sigma", lambda sigma: 1.5 * sigma),
        option("scale", lambda scale: scale / 2),
        option("roster", lambda roster: roster[:2]),
    ],
)
def test_a_node_that_is_told_something_else_turns_the_sum_into_noise(nodes, change):
    assert is_noise(opened(nodes.ask(change, only=[0])))


def test_nodes_with_other_bits_share_no_mask(nodes):
    def narrow(content):
        content["options"].update(bits=16, scale=100.0, sigma=300.0)

    first, *rest = nodes.ask(narrow, only=[0])
    low = first.content["reports"]["reports"].numpy()[0].view("<u2")
    low = low + opened(rest).view("<u2")[: len(low)]
    assert stats.kstest(low / 2**16, "uniform").pvalue > 1e-9


@pytest.mark.parametrize(
    "change",
    [
        option("roster", lambda roster: roster[:1]),
        option("roster", lambda roster: roster[:1] * 3),
        option("roster", lambda roster: roster[1:]),
        option("roster", lambda roster: [*roster, NodeKey().public]),
        option("roster", lambda roster: [*roster, roster[1].upper()]),
        option("sigma", lambda _: 1.9),
        option("sigma", lambda _: 2.0**80),
        option("sigma", lambda _: float("nan")),
        option("scale", lambda _: 2.0**80),
        option("bits", lambda _: 64),
        option("vote", lambda _: 1e6),
        lambda content: content["options"].pop("sigma"),
        lambda content: content["request"].update(trust="central"),
        lambda content: content["request"].update(trust="local"),
    ],
)
def test_a_request_that_would_leak_is_refused_and_costs_nothing(nodes, change):
    assert nodes.ask(change)[0].error.code == Refusal.NOT_ALLOWED
    assert not nodes.spent().any()


def test_too_little_noise_gets_no_users_update(nodes, monkeypatch):
    monkeypatch.setattr(LocalTrainer, "clipped_sum", None)
    replies = nodes.ask(option("sigma", lambda sigma: sigma / 2))
    assert nodes.strategy.step(1, replies).causes == [
        "no user who was asked has budget left on their node"
    ]
    assert not nodes.spent().any()


def test_a_node_counts_with_its_own_collusion(tmp_path):
    nodes = Nodes(tmp_path, colluding=2, budget=100)
    nodes.ask()
    with sqlite3.connect(nodes.policies[0].ledger) as file:
        ((rho,),) = file.execute("SELECT DISTINCT rho FROM masked")
    assert epsilon_for(rho, 1e-5) == pytest.approx(4, rel=1e-4)  # one round costs as two did
    assert nodes.ask(option("roster", lambda roster: roster[:2]))[0].has_error()


def test_local_reports_and_masked_sums_share_one_budget(nodes):
    nodes.client.ledger(nodes.policies[0]).spend(np.arange(4), (2, 0), (4, 0))
    assert [reply.content["receipt"]["users"] for reply in nodes.ask()] == [6, 10, 10]


def test_a_node_with_a_randomizer_never_sends_a_plain_sum(nodes):
    mechanism = fedsim.mechanism("privunitg", dim=DIM)
    client = PrivateClient(nodes.client.trainer, mechanism)
    content = nodes.requests[0].content
    content["request"].update(trust="central", fingerprint=mechanism.fingerprint)
    request = Message(content, 2, nodes.requests[0].metadata.message_type)
    (reply,) = LocalGrid(client_app(lambda context: client)).send_and_receive([request])
    assert reply.error.code == Refusal.NOT_ALLOWED


def test_a_stored_ledger_keeps_its_order_and_its_masks(tmp_path):
    shutil.copy(SAMPLES / "node_ledger_v3.sqlite", path := tmp_path / "ledger")
    ledger, terms = NodeLedger(path, ["ann", "bob"]), (0.01, (100, 1), 0.5)
    before = ledger.spent(np.arange(1))
    with pytest.raises(InputError, match="masks are used"):
        ledger.spend_masked(np.arange(1), *terms, b"first", tmp_path / "key")
    ledger.spend_masked(np.arange(1), *terms, b"second", tmp_path / "key")
    assert (ledger.spent(np.arange(1)) - before)[0] == pytest.approx([0.178, 0], abs=1e-3)


@pytest.fixture
def three(federation, tmp_path):  # noqa: F811
    configs = {}
    for node, own in enumerate(make_keys(tmp_path, 3)):
        config = federation.node(str(node), slice(40 * node, 40 * node + 40))
        del config["mechanisms"], config["max-epsilon"]
        configs[5 + node] = config | own | {"budget": 8, "delta-budget": 1e-5}
    return configs


SECURE = "trust=secure total_epsilon=8 nodes=3"


def test_a_deployment_trains_stops_and_goes_on(federation, three):  # noqa: F811
    assert federation.serve(Link(three, {"3": stop}), f"{SECURE} clip=auto") == "stopped"
    assert federation.serve(Link(three), f"{SECURE} clip=auto") == "finished"
    found = federation.result()
    assert (found["nodes"], found["private_noise"], found["reports"]) == (3, "system", 96)
    assert 7.9 < max(federation.spent("0")) <= 8 * (1 + 1e-9)


def test_a_node_that_fails_costs_one_round_and_comes_back(federation, three, capsys):  # noqa: F811
    class Flaky(Link):
        def pull_messages(self, ids):
            for reply in super().pull_messages(ids):
                if (reply.metadata.group_id, reply.metadata.src_node_id) == ("2", 7):
                    reply.content["reports"]["reports"] = Array(np.zeros((1, 5), np.uint8))
                yield reply

    assert federation.serve(Flaky(three), SECURE) == "finished"
    reports = [int(row["reports"]) for row in rows(federation.out)]
    assert reports[1] == 0 < reports[2] < reports[3] == reports[0] == 24
    assert "Round 2 is lost, and stays paid for: 1 of 3 nodes" in capsys.readouterr().err
    assert federation.result()["lost_rounds"] == 1


def test_a_node_without_a_key_is_named_once(federation, three, capsys):  # noqa: F811
    three[7] = federation.node("2", slice(80, 120))
    assert federation.serve(Link(three), SECURE) == "finished"
    assert capsys.readouterr().err.count("7 is left out of the roster, until it has a key") == 1


def test_too_few_nodes_stop_the_run(federation, three, capsys):  # noqa: F811
    link = Link(three, {"2": lambda link: link._contexts.pop(7)})
    with pytest.raises(FedsimError, match="needs 3 nodes"):
        federation.serve(link, f"{SECURE} colluding=2 engine.timeout=1")
    assert "needs 3 nodes with a key, and has 2. It waits" in capsys.readouterr().err


def test_keygen_makes_an_owners_key_once(scratch, capsys):
    assert main(["keygen", "keys/a.key"]) == main(["keygen", "keys/a.key", "--show"]) == 0
    public = NodeKey.read(Path("keys/a.key")).public
    assert capsys.readouterr().out.split() == [public] * 2
    assert Path("keys/a.key").stat().st_mode & 0o077 == 0
    assert main(["keygen", "keys/a.key"]) == main(["keygen", "keys", "--show"]) == 1
    assert NodeKey.read(Path("keys/a.key")).public == public


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"peers": "abc"}, "keygen printed"),
        ({"delta-budget": 0}, "above 0"),
        ({"peers": ""}, "peers"),
    ],
)
def test_a_wrong_node_config_says_what_to_do(three, change, message):
    with pytest.raises(InputError, match=message):
        NodePolicy.from_config(three[5] | change)
