"""The in-process engine."""

import uuid
from collections.abc import Iterable, Iterator

from flwr.app import Context, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid
from flwr.supercore.run import Run
from flwr.supercore.task_identity import TaskIdentity

from fedsim.errors import FedsimError, located

_RUN_ID, _SERVER_ID, _FIRST_NODE = 1, 1, 2


def adopt_identity() -> None:
    """Let this process make messages. Flower offers no public way outside its own runtimes."""
    TaskIdentity.task_id, TaskIdentity.run_id, TaskIdentity.node_id = 1, _RUN_ID, _SERVER_ID


class LocalGrid(Grid):
    """Calls the ClientApp as each reply is read, so that one reply at a time is in memory."""

    def __init__(self, app: ClientApp, nodes: int = 1) -> None:
        adopt_identity()
        self._app, self._run = app, Run.create_empty(_RUN_ID)
        self._pending: dict[str, Message] = {}
        self._contexts = {
            node: Context(
                _RUN_ID, node, {"partition-id": rank, "num-partitions": nodes}, RecordDict(), {}
            )
            for rank, node in enumerate(range(_FIRST_NODE, _FIRST_NODE + nodes))
        }

    def set_run(self, run: Run) -> None:
        self._run = run

    @property
    def run(self) -> Run:
        return self._run

    def create_message(
        self,
        content: RecordDict,
        message_type: str,
        dst_node_id: int,
        group_id: str,
        ttl: float | None = None,
    ) -> Message:
        return Message(content, dst_node_id, message_type, group_id=group_id, ttl=ttl)

    def get_node_ids(self) -> list[int]:
        return list(self._contexts)

    def push_messages(self, messages: Iterable[Message]) -> list[str]:
        pushed = {uuid.uuid4().hex: message for message in messages}
        self._pending.update(pushed)
        return list(pushed)

    def pull_messages(self, message_ids: Iterable[str]) -> Iterator[Message]:
        return self._deliver([self._pending.pop(key) for key in message_ids])

    def send_and_receive(
        self, messages: Iterable[Message], *, timeout: float | None = None
    ) -> Iterator[Message]:
        return self._deliver(list(messages))

    def _deliver(self, messages: list[Message]) -> Iterator[Message]:
        for message in messages:
            try:
                reply = self._app(message, self._contexts[message.metadata.dst_node_id])
            except FedsimError:
                raise
            except Exception as error:
                cure = "The run's log has the traceback."
                raise FedsimError(f"A client raised {located(error)}. {cure}") from error
            yield reply
