"""A round's requests: each node's share of the cohort, with the model."""

from typing import NamedTuple

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, RecordDict
from numpy import ndarray

from fedsim import protocol
from fedsim.strategies.broadcast import Broadcast
from fedsim.strategies.roster import Roster


class Requests(NamedTuple):
    messages: list[Message]
    asked: dict[tuple[int, int], int]  # how many users, by (node, part)
    sent_bytes: int


def make_requests(
    cohort: ndarray,
    roster: Roster,
    model: Broadcast,
    request: dict[str, int | float | str],
    config: ConfigRecord,
    *,
    most: int,
    ttl: float,
) -> Requests:
    """`request` is what all nodes are told. No message asks for more than `most` users."""
    messages, asked, trained, told = [], {}, model.trained(), set()
    common = {"version": protocol.VERSION, **request, "fixed": model.digest}
    for part, (seat, first, users) in enumerate(roster.shares(cohort, most)):
        node, arrays = roster.nodes[seat], trained
        if roster.fixed.get(node, "") != model.digest and node not in told:
            arrays = model.whole()
            told.add(node)
        own = {"part": part, "first-user": first, "name": roster.seats[seat].name}
        content = RecordDict({protocol.MODEL: arrays, protocol.CONFIG: config})
        content[protocol.USERS] = ArrayRecord({protocol.USERS: Array(users)})
        content[protocol.REQUEST] = ConfigRecord({**common, **own})  # type: ignore[dict-item]
        group = str(request["round"])
        messages.append(Message(content, node, protocol.TRAIN, group_id=group, ttl=ttl))
        asked[node, part] = len(users)
    sent = len(cohort) * (8 + model.trained_bytes) + len(told) * model.fixed_bytes
    return Requests(messages, asked, sent)
