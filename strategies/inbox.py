"""Screens a round's replies. Nothing in a reply is trusted, and none can stop the round."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from flwr.app import Array, ArrayRecord, ConfigRecord, Message
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from numpy import ndarray

from fedsim import protocol
from fedsim.privacy.sending import NO_VOTES, Reply, Sender
from fedsim.strategies.roster import Share

_REFUSALS = {int(code): f"refused with {code.name}" for code in protocol.Refusal}
_FLOWERS = {
    ErrorCode.LOAD_CLIENT_APP_EXCEPTION: "it could not load the ClientApp",
    ErrorCode.CLIENT_APP_RAISED_EXCEPTION: "its ClientApp raised an exception",
    ErrorCode.MESSAGE_UNAVAILABLE: "the request expired",
    ErrorCode.REPLY_MESSAGE_UNAVAILABLE: "its reply expired",
    ErrorCode.NODE_UNAVAILABLE: "the node is unavailable",
    ErrorCode.INVALID_FAB: "it does not trust the app",
    ErrorCode.CLIENT_APP_CRASHED: "its ClientApp crashed",
}

log = logging.getLogger(__name__)


class Inbox:
    """The answers to the `sent` messages, one for each share. `screen` is the private sum's."""

    COUNTS = ("asked", "reports", "dropped", "rejections", "bytes_up")

    def __init__(
        self,
        sender: Sender,
        screen: Callable[[Reply], Reply],
        cohort: int,
        shares: list[Share],
        sent: list[Message],
    ) -> None:
        self._expected, self._screen, self._round = sender, screen, sender.round.number
        self._asked = {(share.node, part): len(share.users) for part, share in enumerate(shares)}
        self._open, self._sent = set(self._asked), [message.metadata for message in sent]
        self._cohort = cohort
        self._heard = self._bytes = self.blank = 0
        self.served: set[int] = set()  # nodes that sent reports
        self.lacking: set[int] = set()  # nodes that lack the fixed weights
        self.rejected: Counter[str] = Counter()  # by cause: whole replies, or invalid reports

    def counts(self) -> dict[str, int]:
        asked = self._cohort
        values = (asked, self._heard, asked - self._heard, self.rejected.total(), self._bytes)
        return dict(zip(self.COUNTS, values, strict=True))

    def screened(self, messages: Iterable[Message]) -> Iterator[Reply]:
        """The valid part of each acceptable reply."""
        heard = set()
        for message in messages:
            heard.add(node := self._sender(message))
            if message.has_error() and message.error.code == protocol.Refusal.LACKS_WEIGHTS:
                self.lacking.add(node)
            if isinstance(reply := self._unpack(message), str):
                self._drop(node, reply, 1, "reply")
                continue
            self.served.update([node] if len(reply.rows) or len(reply.votes) else [])
            valid = self._screen(reply)
            if invalid := len(reply.rows) - len(valid.rows):
                self._drop(node, "invalid report", invalid, "of the reports")
            self._bytes += self._expected.counted_bytes(reply)
            self._heard += valid.users
            self.blank += reply.blank
            yield valid
        for node in {node for node, _ in self._open} - heard:
            log.warning("Round %d: no reply came from node %d in time.", self._round, node)

    def _sender(self, reply: Message) -> int:
        """Flower's own errors come from the SuperLink, in the place of the node that was asked."""
        source, request = reply.metadata.src_node_id, reply.metadata.reply_to_message_id
        if source != SUPERLINK_NODE_ID:
            return source
        return next((m.dst_node_id for m in self._sent if m.message_id == request), source)

    def _drop(self, node: int, cause: str, count: int, what: str) -> None:
        self.rejected[cause] += count
        log.warning(
            "Round %d: dropped %d %s from node %d: %s.", self._round, count, what, node, cause
        )

    def _unpack(self, reply: Message) -> Reply | str:
        """The reply, or why it is dropped, in no words of the sender's."""
        if reply.has_error():
            return (_REFUSALS | _FLOWERS).get(reply.error.code, "an error in place of reports")
        receipt = protocol.record(reply.content, protocol.RECEIPT, ConfigRecord)
        arrays = protocol.record(reply.content, protocol.REPORTS, ArrayRecord)
        array = arrays.get(protocol.REPORTS)
        if array is None or type(part := receipt.get("part")) is not int:
            return "malformed reply"
        key = (reply.metadata.src_node_id, part)
        if receipt.get("round") != self._round or key not in self._asked:
            return "reply that was not asked for"
        if key not in self._open:
            return "second reply"
        self._open.remove(key)
        mechanism, asked = self._expected.mechanism, self._asked[key]
        if receipt.get("format") != mechanism.format:
            return "wrong format version"
        if receipt.get("fingerprint") != mechanism.fingerprint:
            return "wrong fingerprint"
        rows, votes = _matrix(array, *self._expected.shape(asked)), NO_VOTES
        if isinstance(rows, str):
            return rows
        if self._expected.round.voting and not self._expected.every_node:
            most = asked - len(rows) * mechanism.private
            if isinstance(found := _matrix(arrays.get(protocol.VOTES), most, 1), str):
                return found
            votes = found
        users, blank = receipt.get("users", asked), receipt.get("blank", 0)
        if type(users) is not int or type(blank) is not int or not 0 <= blank <= users <= asked:
            return "malformed reply"
        return Reply(rows, votes, users, blank)


def _matrix(array: Array | None, most: int, width: int) -> ndarray | str:
    rows = array.shape[0] if array is not None and array.shape else None
    if array is None or type(rows) is not int or rows < 0 or not isinstance(array.data, bytes):
        return "malformed reply"
    if rows > most:
        return "more reports than were asked for"
    matrix = protocol.read_array(array.data, (rows, width))
    return "wrong length or type" if matrix is None else matrix
