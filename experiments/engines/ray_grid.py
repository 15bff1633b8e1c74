"""The Ray engine: the actors of Flower's simulation runtime, behind a Grid.

`run_simulation` drives the same actors, but it is deprecated, polls every 0.1 s, moves the server
off the thread that receives signals, and leaves it waiting when the runtime fails.
"""

import functools
import logging
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from fedsim import protocol
from fedsim.errors import FedsimError, InputError
from fedsim.experiments.engines.local import LocalGrid, adopt_identity


def _in_worker(make_app: Callable[[], ClientApp]) -> ClientApp:
    adopt_identity()
    return make_app()


def parcel(content: Any) -> Any:
    """A reference by which each worker fetches `content` once."""
    import ray

    try:
        return ray.put(content)
    except (TypeError, AttributeError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(
            f"Ray cannot send the model, data or loss to its workers: {cause}. Use engine=local."
        ) from error


class RayGrid(LocalGrid):
    """Needs a running Ray session. `make_app` travels to the workers, so keep it small."""

    def __init__(
        self,
        make_app: Callable[[], ClientApp],
        nodes: int,
        *,
        cpus: float | None,
        gpus: float,
        timeout: float,
    ) -> None:
        logging.getLogger("alembic").setLevel(logging.WARNING)  # Flower's import of it is chatty
        import ray
        from flwr.simulation.ray_transport.ray_actor import ClientAppActor

        super().__init__(make_app(), nodes)
        self._make_app, self._timeout = functools.partial(_in_worker, make_app), timeout
        hosts = [host["Resources"] for host in ray.nodes() if host["Alive"]]
        largest = max(host.get("CPU", 0) for host in hosts)
        cpus = cpus or max(1, min(largest, ray.cluster_resources().get("CPU", 0) // nodes))
        room = sum(
            int(min(host.get("CPU", 0) / cpus, host.get("GPU", 0) / gpus if gpus else nodes))
            for host in hosts
        )
        if not room:
            raise InputError(
                f"No Ray host has {cpus:g} CPUs and {gpus:g} GPUs for a node; the most are "
                f"{largest:g} and {max(host.get('GPU', 0) for host in hosts):g}. "
                "Lower engine.cpus or engine.gpus."
            )
        actor: Any = ClientAppActor
        sized = actor.options(num_cpus=cpus, num_gpus=gpus)
        self._actors = [sized.remote() for _ in range(min(nodes, room))]

    def _deliver(self, messages: list[Message]) -> Iterator[Message]:
        """Replies in the order of the messages, with a bounded number under way."""
        under_way: deque[Any] = deque()
        for position, message in enumerate(messages):
            context = self._contexts[message.metadata.dst_node_id]
            actor = self._actors[position % len(self._actors)]
            under_way.append(actor.run.remote(self._make_app, message, str(position), context))
            if message.metadata.message_type == protocol.QUERY:  # the node has made its key
                reply, self._contexts[message.metadata.dst_node_id] = self._wait(under_way.pop())
                yield reply
            elif len(under_way) >= 2 * len(self._actors):
                yield self._wait(under_way.popleft())[0]
        while under_way:
            yield self._wait(under_way.popleft())[0]

    def _wait(self, future: Any) -> tuple[Message, Context]:
        import ray

        try:
            return ray.get(future, timeout=self._timeout)[1:]
        except ray.exceptions.GetTimeoutError:
            raise FedsimError(
                f"A Ray node gave no reply within {self._timeout:g} s. The cluster may be full: "
                "free it, lower nodes, or raise engine.timeout."
            ) from None
        except ray.exceptions.RayTaskError as error:
            cause = str(error.cause).rpartition("Message: ")[2].strip()
            raise FedsimError(
                f"A client failed on a Ray worker: {cause} (the run's log has the traceback). "
                "Every worker needs fedsim, your own modules and the data at the same paths."
            ) from error
        except ray.exceptions.RayError as error:
            raise FedsimError(
                f"A Ray node died ({type(error).__name__}), perhaps for lack of memory. "
                "Continue from the last checkpoint with resume=."
            ) from error
