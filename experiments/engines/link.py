"""A deployment's grid, behind one that takes a round's replies one at a time.

Flower's own `send_and_receive` holds them all, and raises if it cannot decode one of them.
"""

import logging
import time
from collections.abc import Iterable, Iterator

import httpx
from flwr.app import Error, Message, RecordDict
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.serverapp import Grid
from flwr.supercore.run import Run

_POLL_SECONDS = 1.0

log = logging.getLogger(__name__)


class LinkGrid(Grid):
    """A reply stays on the SuperLink until the one before it has been used."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def set_run(self, run: Run) -> None:
        self._grid.set_run(run)

    @property
    def run(self) -> Run:
        return self._grid.run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, group_id=group_id, ttl=ttl)

    def get_node_ids(self) -> Iterable[int]:
        return self._grid.get_node_ids()

    def push_messages(self, messages: Iterable[Message]) -> Iterable[str]:
        return self._grid.push_messages(messages)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterable[Message]:
        return self._grid.pull_messages(message_ids)

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterator[Message]:
        requests = list(messages)
        # Flower logs what it could not push, and gives no id for it.
        pushed = zip(self.push_messages(requests), requests, strict=False)
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        return self._replies({key: request for key, request in pushed if key}, deadline)

    def _replies(self, waiting: dict[str, Message], deadline: float) -> Iterator[Message]:
        while waiting:
            last = time.monotonic() >= deadline
            for key in list(waiting):
                if replies := self._pull(key, waiting[key]):
                    del waiting[key]
                while replies:
                    yield replies.pop(0)
            if last:
                return
            if waiting:
                time.sleep(max(0, min(_POLL_SECONDS, deadline - time.monotonic())))

    def _pull(self, key: str, request: Message) -> list[Message]:
        node = request.metadata.dst_node_id
        try:
            replies = [_attributed(reply, request) for reply in self.pull_messages([key])]
            if all(reply.metadata.src_node_id == node for reply in replies):
                return replies
            cause = "it names another sender"
        except httpx.HTTPError:  # the link's fault or `flwr stop`, and not the reply's
            raise
        except Exception as error:  # Flower's decoders raise many kinds, in the sender's words
            cause = type(error).__name__
        log.warning("A reply from node %d cannot be read (%s), and is dropped.", node, cause)
        return [Message(Error(ErrorCode.UNKNOWN, "unreadable reply"), reply_to=request)]


def _attributed(reply: Message, request: Message) -> Message:
    """The SuperLink's own errors stand for the node that was asked."""
    if reply.metadata.src_node_id == SUPERLINK_NODE_ID and reply.has_error():
        return Message(reply.error, reply_to=request)
    return reply
