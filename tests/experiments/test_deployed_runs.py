"""fedsim's own ServerApp and ClientApp, on a grid whose nodes and link misbehave."""

import json
import sqlite3
import weakref

import httpx
import numpy as np
import pytest
from flwr.app import ConfigRecord, Context, Error, Message, RecordDict
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from PIL import Image
from safetensors.numpy import load_file

from fedsim import protocol
from fedsim.errors import FedsimError, InputError
from fedsim.experiments import deployment
from fedsim.experiments.cli import main
from fedsim.experiments.engines.link import LinkGrid
from fedsim.experiments.engines.local import LocalGrid
from fedsim.models.features.reduction import Reduction
from fedsim.strategies.roster import Member, Roster
from tests.running import rows


class Link(LocalGrid):
    """`events` maps a round to what happens before it is delivered."""

    def __init__(self, nodes, events=None):
        super().__init__(deployment.client_app, 0)
        self.events, self.ttls = events or {}, set()
        for node, config in nodes.items():
            self.join(node, config)

    def join(self, node, config):
        self._contexts[node] = Context(1, node, config, RecordDict(), {})

    def _deliver(self, messages):
        self.events.pop(messages[0].metadata.group_id, lambda link: None)(self)
        for number, message in enumerate(messages):
            self.ttls.add(message.metadata.ttl)
            vars(message.metadata)["_message_id"] = f"id {number}"
            if message.metadata.dst_node_id in self._contexts:
                yield from super()._deliver([message])
            else:
                reply = Message(Error(ErrorCode.NODE_UNAVAILABLE, "gone"), reply_to=message)
                vars(reply.metadata)["_src_node_id"] = SUPERLINK_NODE_ID
                yield reply


def stop(link):
    request = httpx.Request("POST", "http://127.0.0.1")
    raise httpx.HTTPStatusError("", request=request, response=httpx.Response(401))


@pytest.fixture
def federation(blobs, tmp_path, monkeypatch):
    monkeypatch.setattr("fedsim.experiments.comparison.plots.learning_curve", lambda *_: None)
    arrays, caps = np.load(blobs), {"mechanisms": "fastprojunit_corr", "max-epsilon": 10}

    class Federation:
        out = tmp_path / "run"

        def node(self, name, rows=None, **keys):
            if rows is not None:
                np.savez(tmp_path / name, **{k: arrays[k][rows] for k in ("x_train", "y_train")})
                keys = {"data": f"{tmp_path / name}.npz", "classes": 3}
            return {**caps, "budget": 100, "ledger": f"{tmp_path / name}.sqlite", **keys}

        def serve(self, link, more="", data=f"data=npz data.path={blobs} model=linear"):
            overrides = f"{data} k=16 cohort=24 epochs=1 engine.timeout=77 {more}"
            settings = {"overrides": overrides, "out": str(self.out)}
            deployment.server_app(link, Context(1, 1, {}, RecordDict(), settings))
            return json.loads((self.out / "run.json").read_text())["status"]

        def result(self):
            return json.loads((self.out / "result.json").read_text())

        def spent(self, name):
            with sqlite3.connect(f"{tmp_path / name}.sqlite") as file:
                return [epsilon for (epsilon,) in file.execute("SELECT epsilon FROM spent")]

    found = Federation()
    found.a, found.b = found.node("a", slice(0, 60)), found.node("b", slice(60, 120))
    return found


def test_a_stopped_run_goes_on_from_its_last_round_though_equal_nodes_swap_ids(federation, capsys):
    link = Link({5: federation.a, 6: federation.b}, {"3": stop})
    assert federation.serve(link) == "stopped"
    assert link.ttls == {77}
    assert main(["train", f"resume={federation.out}"]) == 1
    assert "flwr run" in capsys.readouterr().err
    assert federation.serve(Link({6: federation.a, 5: federation.b})) == "finished"
    assert federation.spent("a") == federation.spent("b") == [10] * 60
    # The server had charged the third round, and cannot know that no node served it.
    assert (federation.result()["reports"], federation.result()["epsilon_total"]) == (120, 20)


def test_a_run_does_not_go_on_with_other_users(federation):
    federation.serve(Link({5: federation.a, 6: federation.b}, {"2": stop}))
    with pytest.raises(InputError, match="0 of the nodes now here fit it"):
        federation.serve(Link({5: federation.a, 6: federation.node("b", slice(59, 119))}))


@pytest.mark.parametrize("stored", [None, [Member(0, 50, "")] * 2])
def test_nodes_that_cannot_be_told_apart_are_refused(stored):
    with pytest.raises(InputError, match="partition-id"):
        Roster({2: Member(0, 50, ""), 3: Member(0, 50, "")}, {}).as_before(stored)


def test_a_node_that_restarts_rejoins(federation, capsys):
    events = {"2": lambda link: link._contexts.pop(6), "3": lambda link: link.join(9, federation.b)}
    assert federation.serve(Link({5: federation.a, 6: federation.b}, events)) == "finished"
    rows = np.loadtxt(federation.out / "metrics.csv", delimiter=",", skiprows=1, usecols=3)
    assert (rows > 0).tolist() == [False, True, True, False, False]
    shown = capsys.readouterr().err
    assert "from node 6: the node is unavailable" in shown
    assert "Node 6 has come back as node 9" in shown


def _table(folder):
    for name, count in (("train", 40), ("test", 12)):
        rows = (f"u{i % 8},{i % 5},{'ab'[i % 2]},{i % 2 + 0.5 * (i % 5)}\n" for i in range(count))
        (folder / f"{name}.csv").write_text("who,size,kind,price\n" + "".join(rows))
    keys = {"label": "price", "user": "who", "task": "regression"}
    node = {"data": f"{folder}/train.csv", "test": f"{folder}/test.csv", "kind": "table", **keys}
    return (
        node,
        f"data=table data.test={node['test']} data.label=price data.user=who task=regression",
        8,
    )


def _text(folder):
    for name in ("train", "test"):
        (folder / f"{name}.txt").write_text("to be or not to be, " * 4)
    node = {
        "data": f"{folder}/train.txt",
        "test": f"{folder}/test.txt",
        "kind": "text",
        "length": 8,
    }
    return node, f"data=text data.test={node['test']} data.length=8", 10


def _images(folder):
    for part in ("train", "test"):
        for index in range(4):
            (where := folder / part / "ab"[index % 2]).mkdir(parents=True, exist_ok=True)
            Image.new("RGB", (8, 8), (60 * index, 0, 0)).save(where / f"{index}.png")
    return (
        {"data": str(folder), "test": str(folder / "test"), "kind": "images"},
        f"data=images data.path={folder} model=linear",
        4,
    )


@pytest.mark.parametrize("kind", [_table, _text, _images])
def test_a_node_reads_every_kind_of_data(federation, tmp_path, kind):
    keys, data, users = kind(tmp_path)
    assert federation.serve(Link({5: federation.node("own", **keys)}), data=data) == "finished"
    assert (federation.result()["reports"], federation.spent("own")) == (users, [10] * users)


@pytest.mark.parametrize("stopped_in", ["1", "2"])
def test_a_node_that_comes_later_is_left_out_of_a_resumed_run(federation, stopped_in):
    nodes = {5: federation.a, 6: federation.b}
    federation.serve(Link(nodes, {stopped_in: stop}))
    assert federation.serve(Link({**nodes, 7: federation.node("c", slice(9))})) == "finished"
    assert (federation.result()["reports"], federation.spent("c")) == (120, [])


class Garbling(Link):
    """Node 6's reply in round 2 is passed through `fault`, as Flower's decoder would meet it."""

    def __init__(self, nodes, fault):
        super().__init__(nodes)
        self.fault = fault

    def _deliver(self, messages):
        for reply in super()._deliver(messages):
            if (reply.metadata.src_node_id, reply.metadata.group_id) == (6, "2"):
                self.fault(reply)
            yield reply


def undecodable(reply):
    ConfigRecord.inflate(b"ConfigRecord  3\x00\xff\xff\xff")


def forged(reply):
    vars(reply.metadata)["_src_node_id"] = 5


@pytest.mark.parametrize("fault", [undecodable, forged])
def test_an_unreadable_reply_costs_only_itself(federation, capsys, fault):
    assert federation.serve(Garbling({5: federation.a, 6: federation.b}, fault)) == "finished"
    dropped = [int(row["dropped"]) for row in rows(federation.out)]
    assert [0 < count < 24 for count in dropped] == [False, True, False, False, False]
    assert federation.result()["reports"] == 120 - dropped[1]
    assert "A reply from node 6 cannot be read" in capsys.readouterr().err


class Hoarding(Link):
    """Like Flower's grid, it returns lists. `most` is how many replies were ever alive at once."""

    most, alive = 0, ()

    def _deliver(self, messages):
        replies = list(super()._deliver(messages))
        self.alive = [ref for ref in self.alive if ref()] + list(map(weakref.ref, replies))
        self.most = max(self.most, len(self.alive))
        return replies


def test_the_server_does_not_hold_a_rounds_replies(federation, monkeypatch):
    monkeypatch.setattr(deployment, "_MESSAGE_BYTES", 300)
    link = Hoarding({5: federation.a})
    assert federation.serve(link, "rounds=1") == "finished"
    assert federation.result()["reports"] == 24
    assert link.most <= 2


def test_a_silent_node_holds_up_nobody(federation):
    link = Link({5: federation.a, 6: federation.b})
    pull = link.pull_messages
    link.pull_messages = lambda ids: (
        pull(ids) if link._pending[ids[0]].metadata.dst_node_id == 6 else []
    )
    asked = [Message(RecordDict(), node, protocol.QUERY) for node in (5, 6)]
    replies = LinkGrid(link).send_and_receive(asked, timeout=0.01)
    assert [reply.metadata.src_node_id for reply in replies] == [6]


def test_nodes_standardise_as_the_server_does(federation, blobs, tmp_path, capsys):
    arrays, file = dict(np.load(blobs)), tmp_path / "uneven.npz"
    np.savez(file, **{k: 1e4 + v if k[0] == "x" else v for k, v in arrays.items()})
    data = f"data=npz data.path={file} model=linear data.standardize=true"
    with pytest.raises(FedsimError, match="No valid report"):
        federation.serve(Link({5: federation.a}), data=data)
    assert "Give this node the server's as `test`" in capsys.readouterr().err
    federation.out, node = tmp_path / "again", federation.node("c", data=str(file), test=str(file))
    assert federation.serve(Link({5: node}), "epochs=3", data=data) == "finished"
    assert federation.result()["accuracy"] > 0.7


def test_nodes_weigh_classes_by_the_servers_public_set(federation, blobs, tmp_path):
    arrays, file = dict(np.load(blobs)), tmp_path / "uneven.npz"
    np.savez(file, **arrays | {"y_test": np.arange(len(arrays["y_test"])).clip(max=2)})
    data, node = f"data=npz data.path={file} model=linear", federation.node("c", slice(0, 120))
    node |= {"mechanisms": "privunitg", "max-epsilon": 1000, "budget": 10**4}
    keys = "mechanism=privunitg epsilon=100 clip=0.01 optimizer.lr=1000 epochs=2"
    federation.serve(Link({5: node}), f"{keys} class_weight=balanced", data)
    bias = load_file(federation.out / "model.safetensors")["1.bias"]
    assert bias[2] < min(bias[:2]) - 1  # the class that fills the public set
    federation.out = tmp_path / "again"
    with pytest.raises(InputError, match="Leave out users, max_users"):
        federation.serve(Link({5: node}), "max_users=9")


def test_plain_text_is_not_paid_for_twice_when_its_start_is_deleted(federation, tmp_path):
    keys, data, _ = _text(tmp_path)
    node, file = federation.node("own", **keys) | {"budget": 10}, tmp_path / "train.txt"
    file.write_text("Pack my box with five dozen liquor jugs")
    assert federation.serve(Link({5: node}), data=data) == "finished"
    file.write_text(file.read_text()[3:])
    federation.out = tmp_path / "again"
    with pytest.raises(FedsimError, match="BUDGET_SPENT"):
        federation.serve(Link({5: node}), data=data)


def test_a_node_fits_its_pca_once(federation, blobs, monkeypatch):
    fits, fit = [], Reduction.fit
    monkeypatch.setattr(Reduction, "fit", lambda *given: fits.append(1) or fit(*given))
    node = federation.node("c", data=str(blobs), test=str(blobs))
    assert federation.serve(Link({5: node}), "+model.features.pca=8") == "finished"
    assert (federation.result()["reports"], len(fits)) == (120, 2)  # the server's and the node's
    assert federation.result()["accuracy"] > 0.6
