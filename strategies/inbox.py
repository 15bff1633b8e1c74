"""Screens a round's replies. Nothing in a reply is trusted, and none can stop the round."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, Metadata
from flwr.common.constant import SUPERLINK_NODE_ID, ErrorCode
from numpy import ndarray

from fedsim import protocol
from fedsim.mechanisms.arguments import read_only
from fedsim.mechanisms.base import Mechanism
from fedsim.privacy.clipping import BEYOND, WITHIN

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
    """`asked` maps (node, part) to the number of reports asked of it, in the `sent` messages."""

    def __init__(
        self,
        mechanism: Mechanism,
        round_number: int,
        asked: dict[tuple[int, int], int],
        sent: list[Metadata],
        *,
        voting: bool = False,
    ) -> None:
        self._mechanism, self._round, self._sent = mechanism, round_number, sent
        self.served: set[int] = set()  # nodes that sent reports
        self.lacking: set[int] = set()  # nodes that lack the fixed weights
        self._asked, self._open = asked, set(asked)
        self.kept, self._voting = 0, voting
        self.votes = self.lead = 0  # on the clip: how many, and how many more within than beyond
        self.received_bytes = 0
        self.dropped: Counter[str] = Counter()  # by cause: whole replies, or invalid reports

    @property
    def heard(self) -> int:
        """Users who sent something valid. A private vote takes the place of a report."""
        return self.kept + self.votes * self._mechanism.private

    def reports(self, replies: Iterable[Message]) -> Iterator[ndarray]:
        """The valid rows of each acceptable reply."""
        heard = set()
        for reply in replies:
            heard.add(node := self._sender(reply))
            if reply.has_error() and reply.error.code == protocol.Refusal.LACKS_WEIGHTS:
                self.lacking.add(node)
            if isinstance(unpacked := self._unpack(reply), str):
                self._drop(reply, unpacked, 1, "reply")
                continue
            matrix, votes = unpacked
            self.votes += len(votes)
            self.lead += int((votes == WITHIN).sum() - (votes == BEYOND).sum())
            self.served.add(node)
            self.received_bytes += matrix.nbytes + votes.nbytes
            valid = self._mechanism.valid(matrix)
            if not valid.all():
                self._drop(reply, "invalid report", int((~valid).sum()), "of the reports")
                matrix = matrix[valid]
            self.kept += len(matrix)
            if len(matrix):
                yield read_only(matrix)
        for node in {node for node, _ in self._open} - heard:
            log.warning("Round %d: no reply came from node %d in time.", self._round, node)

    def _sender(self, reply: Message) -> int:
        """Flower's own errors come from the SuperLink, in the place of the node that was asked."""
        source, request = reply.metadata.src_node_id, reply.metadata.reply_to_message_id
        if source != SUPERLINK_NODE_ID:
            return source
        return next((m.dst_node_id for m in self._sent if m.message_id == request), source)

    def _drop(self, reply: Message, cause: str, count: int, what: str) -> None:
        self.dropped[cause] += count
        node = self._sender(reply)
        log.warning(
            "Round %d: dropped %d %s from node %d: %s.", self._round, count, what, node, cause
        )

    def _unpack(self, reply: Message) -> tuple[ndarray, ndarray] | str:
        """The reply's reports and votes, or why it is dropped, in no words of the sender's."""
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
        if receipt.get("format") != self._mechanism.format:
            return "wrong format version"
        if receipt.get("fingerprint") != self._mechanism.fingerprint:
            return "wrong fingerprint"
        matrix = _matrix(array, self._asked[key], int(self._mechanism.report_bytes))
        if isinstance(matrix, str):
            return matrix
        if not self._voting:
            return matrix, np.empty(0, np.uint8)
        most = self._asked[key] - len(matrix) * self._mechanism.private
        votes = _matrix(arrays.get(protocol.VOTES), most, 1)
        return votes if isinstance(votes, str) else (matrix, votes)


def _matrix(array: Array | None, most: int, width: int) -> ndarray | str:
    rows = array.shape[0] if array is not None and array.shape else None
    if array is None or type(rows) is not int or rows < 0 or not isinstance(array.data, bytes):
        return "malformed reply"
    if rows > most:
        return "more reports than were asked for"
    matrix = protocol.read_array(array.data, (rows, width))
    return "wrong length or type" if matrix is None else matrix
