"""fedsim's own ServerApp and ClientApp, on a grid whose nodes and link misbehave."""

import json
import sqlite3

import httpx
import numpy as np
import pytest
from flwr.app import Context, Error, Message, RecordDict
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from PIL import Image

from fedsim.errors import InputError
from fedsim.experiments import deployment
from fedsim.experiments.cli import main
from fedsim.experiments.engines.local import LocalGrid
from fedsim.strategies.roster import Roster, Seat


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


@pytest.mark.parametrize("stored", [None, [Seat(0, 50, "")] * 2])
def test_nodes_that_cannot_be_told_apart_are_refused(stored):
    with pytest.raises(InputError, match="partition-id"):
        Roster({2: Seat(0, 50, ""), 3: Seat(0, 50, "")}, {}).as_before(stored)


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
