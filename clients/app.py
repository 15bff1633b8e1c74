"""The Flower ClientApp: a node that hosts many users, and sends their reports alone."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Error, Message, RecordDict
from flwr.clientapp import ClientApp
from numpy import ndarray

from fedsim import protocol
from fedsim.clients.policy import NodePolicy
from fedsim.clients.requests import Request, fixed_digest, read_request, read_weights
from fedsim.clients.trainer import LocalTrainer
from fedsim.errors import FedsimError, InputError
from fedsim.mechanisms.base import Mechanism
from fedsim.privacy import clipping
from fedsim.privacy.node_ledger import NodeLedger
from fedsim.protocol import Refusal, RefusedError
from fedsim.randomness import PrivateRandomness

Handler = Callable[[Message, Context], Message]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PrivateClient:
    """Trains, clips and randomises for each user of a node.

    `hosted` is the range of the trainer's users that live here; by default, all. `user_ids` gives
    each of the trainer's users the id that a policy's ledger knows them by; by default, their
    number. Leave `seed` as None outside simulations: whoever knows it can remove the noise.
    """

    trainer: LocalTrainer
    mechanism: Mechanism
    seed: int | None = None
    hosted: range | None = None
    user_ids: Sequence[Any] | ndarray | None = None

    def __post_init__(self) -> None:
        if self.mechanism.dim != self.trainer.dim:
            raise InputError(
                f"The mechanism has dim={self.mechanism.dim}, but the model trains "
                f"{self.trainer.dim} values. Build it with dim=trainer.dim."
            )
        ids, count = self.user_ids, self.trainer.users
        if ids is not None and not len(ids) == len(set(map(str, ids))) == count:
            raise InputError(f"user_ids must be {count} distinct ids, one for each user.")

    @property
    def users(self) -> range:
        return range(self.trainer.users) if self.hosted is None else self.hosted

    def ledger(self, policy: NodePolicy) -> NodeLedger:
        ids = range(self.trainer.users) if self.user_ids is None else self.user_ids
        return NodeLedger(policy.ledger, [str(ids[user]) for user in self.users])

    def serve(
        self,
        message: Message,
        context: Context,
        policy: NodePolicy | None = None,
        *,
        strict: bool = False,
    ) -> Message:
        """Check, then charge, then train. Unless `strict`, a user who fails sends zero."""
        request = read_request(message, self.mechanism, len(self.users))
        self.trainer.load(read_weights(self.trainer.model, message, context))
        if policy is not None:
            policy.allow(self.mechanism)
            if self.seed is not None:
                raise RefusedError("Seeded noise protects nobody. Leave out seed, or the policy.")
            request = policy.charge(self.ledger(policy), message, request, self.mechanism)
        return self.answer(message, request, strict=strict)

    def answer(self, message: Message, request: Request, *, strict: bool = False) -> Message:
        """The reply to a request that is checked and paid for, from the trainer's weights."""
        content = {
            protocol.REPORTS: self._reports(request, strict),
            protocol.RECEIPT: ConfigRecord(request.receipt),
        }
        return Message(RecordDict(content), reply_to=message)  # type: ignore[arg-type]

    def _reports(self, request: Request, strict: bool) -> ArrayRecord:
        # Ids across the federation: with a seed, equal ids on two nodes would share their noise.
        users, ids = self.users.start + request.places, request.first_user + request.places
        if self.seed is None:
            streams = PrivateRandomness.fresh(len(users))
        else:
            streams = PrivateRandomness.seeded(ids, self.seed, request.round_seed, "local training")
        mechanism, voting = self.mechanism, request.voting
        real = self.seed is None and not strict
        trainer = self.trainer.one_by_one if real else self.trainer
        votes = np.empty((len(users), 1), np.uint8)
        voted = np.zeros(len(users), bool)

        def report(reports: ndarray, rows: slice) -> None:
            updates = trainer.updates(users[rows], streams[rows], strict=strict)
            mechanism.encode_clipped(
                updates,
                request.clip,
                round_seed=request.round_seed,
                seed=self.seed,
                users=ids[rows],
                out=reports[rows],
            )
            if voting:
                voted[rows], votes[rows] = clipping.vote(
                    mechanism, updates, request.clip, voting, streams[rows]
                )

        shape = (len(users), int(mechanism.report_bytes))
        data = protocol.filled(
            shape, lambda reports: trainer.in_batches(partial(report, reports), len(users))
        )
        arrays = {protocol.REPORTS: Array("uint8", shape, "numpy.ndarray", data)}
        if voting:
            arrays[protocol.VOTES] = Array(votes[voted])
        if voting and mechanism.private:  # a vote has spent the whole ε
            arrays[protocol.REPORTS] = Array(arrays[protocol.REPORTS].numpy()[~voted])
        return ArrayRecord(arrays)


def roster(
    message: Message, context: Context, users: int, name: str = "", fixed: str = ""
) -> Message:
    """The reply that tells the server how many users live here, and which node this is."""
    rank = int(context.node_config.get("partition-id", 0))
    record = ConfigRecord({"users": users, "rank": rank, "name": name, "fixed": fixed})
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
        return roster(message, context, len(client.users), name, fixed_digest(client.trainer.model))

    def train(message: Message, context: Context) -> Message:
        return make_client(context).serve(message, context, policy_of(context), strict=simulation)

    app.query(protocol.ACTION)(query if simulation else discreet(query))
    app.train(protocol.ACTION)(train if simulation else discreet(train))
    return app
