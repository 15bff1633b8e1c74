"""The Flower ClientApp: a node that hosts many users, and sends their reports alone."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from numpy import ndarray
from torch import nn

from fedsim import protocol
from fedsim.clients.algorithm import OwnUpdate, Update
from fedsim.clients.policy import NodePolicy
from fedsim.clients.requests import TrainRequest, fixed_digest, read_request, read_weights
from fedsim.clients.trainer import LocalTrainer
from fedsim.clients.updates import OwnUpdates, Updates, WeightedUpdates
from fedsim.errors import FedsimError, InputError
from fedsim.mechanisms.base import Mechanism
from fedsim.models.weights import digest
from fedsim.privacy.masks import NodeKey
from fedsim.privacy.node_ledger import NodeLedger
from fedsim.privacy.sending import Hostile, Reply, Vectors, user_streams
from fedsim.protocol import Refusal, RefusedError

Handler = Callable[[Message, Context], Message]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PrivateClient:
    """Trains, clips and randomises for each user of a node.

    `hosted` is the range of the trainer's users that live here; by default, all. `user_ids` gives
    each of the trainer's users the id that a policy's ledger knows them by; by default, their
    number. Leave `seed` as None outside simulations: whoever knows it can remove the noise.
    `update` is a function of your own that takes the place of local training.
    """

    trainer: LocalTrainer
    mechanism: Mechanism
    seed: int | None = None
    hosted: range | None = None
    user_ids: Sequence[Any] | ndarray | None = None
    update: Update | OwnUpdate | None = None
    hostile: Hostile | None = None

    def __post_init__(self) -> None:
        trainer, update = self.trainer, self.update
        if callable(update):
            object.__setattr__(self, "update", OwnUpdate(update, trainer.dim, trainer.local))
        size = self.update.size if isinstance(self.update, OwnUpdate) else trainer.dim
        if self.mechanism.dim != size:
            raise InputError(
                f"The mechanism has dim={self.mechanism.dim}, but an update has {size} values. "
                f"Build it with dim={size if update else 'trainer.dim'}."
            )
        ids, count = self.user_ids, self.trainer.users
        if ids is not None and not len(ids) == len(set(map(str, ids))) == count:
            raise InputError(f"user_ids must be {count} distinct ids, one for each user.")

    @property
    def users(self) -> range:
        return range(self.trainer.users) if self.hosted is None else self.hosted

    def ledger(self, policy: NodePolicy) -> NodeLedger:
        return NodeLedger(policy.ledger, self._names(self.users))

    def _names(self, users: Iterable[int]) -> list[str]:
        """What a ledger and a state are kept under. The server has no say in it."""
        return [str(user if self.user_ids is None else self.user_ids[user]) for user in users]

    def answer(
        self, message: Message, context: Context, request: TrainRequest, simulation: bool
    ) -> Message:
        """The reply to a request that is checked and paid for, from the trainer's weights."""
        kept = []
        sender = replace(
            request.sender, seed=self.seed, simulation=simulation, hostile=self.hostile
        )
        # A simulation may keep its users' states itself, and then sends them along.
        carried = simulation and protocol.STATES in message.content
        holder = message.content if carried else context.state
        states = protocol.record(holder, protocol.STATES, ConfigRecord)
        vectors = self._vectors(message, request, states, simulation)

        def send(out: ndarray) -> None:
            reply = sender.send(vectors, out)
            # No view of `out` may remain, or the message would have to copy it.
            kept.append(reply._replace(rows=None) if reply.rows is out else reply)  # type: ignore[arg-type]

        shape = sender.shape(len(request.places))
        whole = Array("uint8", shape, "numpy.ndarray", protocol.filled(shape, send))
        content = _content(kept[0], whole, request)
        if states:
            (content if carried else context.state)[protocol.STATES] = states
        return Message(content, reply_to=message)

    def _vectors(
        self, message: Message, request: TrainRequest, states: ConfigRecord, simulation: bool
    ) -> Vectors:
        users, ids = self.users.start + request.places, request.first_user + request.places
        real = self.seed is None and not simulation
        trainer = self.trainer.one_by_one if real else self.trainer
        streams = user_streams(ids, self.seed, request.sender.round.seed)
        plain = Updates(ids, trainer, users, streams, simulation)
        told = request.sender.round
        vectors: Vectors = plain
        if isinstance(self.update, OwnUpdate):
            arrays = protocol.record(message.content, protocol.SHARED, ArrayRecord)
            shared = {name: array.numpy() for name, array in arrays.items()}
            names = self._names(users)
            vectors = OwnUpdates(ids, plain, self.update, told.number, shared, states, names)
        if trainer.user_weights is None:
            return vectors
        return WeightedUpdates(ids, vectors, told.clip * trainer.user_weights[users])


def _content(reply: Reply, whole: Array, request: TrainRequest) -> RecordDict:
    arrays = {protocol.REPORTS: whole if reply.rows is None else Array(reply.rows)}
    if request.sender.round.voting and not request.sender.every_node:
        arrays[protocol.VOTES] = Array(reply.votes)
    counts = {"users": reply.users} | ({"blank": reply.blank} if reply.blank else {})
    receipt = ConfigRecord(request.receipt | counts)
    return RecordDict({protocol.REPORTS: ArrayRecord(arrays), protocol.RECEIPT: receipt})


def serve(
    message: Message,
    context: Context,
    model: nn.Module,
    mechanism: Mechanism,
    users: int,
    make_client: Callable[[], PrivateClient],
    guard: tuple[NodePolicy, NodeLedger] | None,
    simulation: bool = False,
) -> Message:
    """Check, then charge, then train, on a node of this many `users`.

    `make_client` may be slow, as a first encoding is: it comes after every check of the request,
    and before the charge.
    """
    request = read_request(message, mechanism, users)
    weights = read_weights(model, message, context)
    if request.sender.every_node:
        agreed = request.sender.agreed + fixed_digest(model) + digest(weights)
        key = node_key(context, guard[0] if guard else None)
        request = replace(request, sender=replace(request.sender, key=key, agreed=agreed))
    if guard:
        guard[0].check(guard[1], message, request)
    client = make_client()
    client.trainer.load(weights)
    if getattr(client.update, "keeps_state", False) and not request.sender.round.user_state:
        raise RefusedError(
            "This update keeps state, and the server's bound rests on a secret choice of users, "
            "which state would give away. Use an update without state, or another trust."
        )
    if guard:
        if client.seed is not None:
            raise RefusedError("Seeded noise protects nobody. Leave out seed, or the policy.")
        request = guard[0].charge(guard[1], message, request)
    return client.answer(message, context, request, simulation)


def node_key(context: Context, policy: NodePolicy | None) -> NodeKey | None:
    """The one that the node's policy names. A node without a policy makes one for the run."""
    if policy is not None:
        return NodeKey.read(policy.key) if policy.key else None
    kept: Any = context.state.setdefault("fedsim.key", ConfigRecord({"secret": NodeKey().secret}))
    return NodeKey(kept["secret"])


def roster(
    message: Message,
    context: Context,
    users: int,
    name: str = "",
    fixed: str = "",
    policy: NodePolicy | None = None,
) -> Message:
    """The reply that tells the server how many users live here, and which node this is."""
    rank, key = int(context.node_config.get("partition-id", 0)), node_key(context, policy)
    record = ConfigRecord({"users": users, "rank": rank, "name": name, "fixed": fixed})
    record["key"] = key.public if key else ""
    return Message(RecordDict({protocol.ROSTER: record}), reply_to=message)


def discreet(handler: Handler) -> Handler:
    """Log a failure here, and send a fixed code: an exception's text may quote users' data."""

    def handle(message: Message, context: Context) -> Message:
        try:
            return handler(message, context)
        except Exception as error:
            code = error.code if isinstance(error, RefusedError) else Refusal.FAILED
            log.error("%s: %s", code.name, error, exc_info=not isinstance(error, FedsimError))
            return Message(Error(int(code), code.name), reply_to=message)

    return handle


def client_app(
    make_client: Callable[[Context], PrivateClient],
    *,
    app: ClientApp | None = None,
    simulation: bool = False,
    policy: NodePolicy | Callable[[Context], NodePolicy] | None = None,
) -> ClientApp:
    """A ClientApp that answers fedsim's strategies, or `app` with those answers added.

    `make_client` runs for every message, so cache what is slow. Exceptions reach the server only in
    a `simulation`. A `policy`, or a function that gives each node's, keeps a budget on the node.
    """
    app = app or ClientApp()

    def policy_of(context: Context) -> NodePolicy | None:
        return policy(context) if callable(policy) else policy

    def query(message: Message, context: Context) -> Message:
        client, own = make_client(context), policy_of(context)
        name = client.ledger(own).name if own else ""
        fixed = fixed_digest(client.trainer.model)
        return roster(message, context, len(client.users), name, fixed, own)

    def train(message: Message, context: Context) -> Message:
        client, own = make_client(context), policy_of(context)
        model, guard = client.trainer.model, (own, client.ledger(own)) if own else None
        return serve(
            message, context, model, client.mechanism, len(client.users), lambda: client, guard,
            simulation,
        )  # fmt: skip

    app.query(protocol.ACTION)(query if simulation else discreet(query))
    app.train(protocol.ACTION)(train if simulation else discreet(train))
    return app
