"""A deployment's grid, behind one that takes a round's replies one at a time.

Flower's own `send_and_receive` holds them all, and raises if it cannot decode one of them.
"""

import logging
import time
from collections.abc import Iterable, Iterator
from typing import Any

import httpx
from flwr.app import Error, Message
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from flwr.serverapp import Grid

_POLL_SECONDS = 1.0

log = logging.getLogger(__name__)


class LinkGrid:
    """A reply stays on the SuperLink until the one before it has been used."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def __getattr__(self, name: str) -> Any:
        """In all but `send_and_receive`, it is the grid that it wraps."""
        return getattr(self._grid, name)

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
