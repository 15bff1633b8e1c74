"""A round's requests, with the model: what trains in every round, and the rest once."""

from functools import cached_property

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, RecordDict
from numpy import ndarray
from torch import nn

from fedsim import protocol
from fedsim.models import weights
from fedsim.models.checks import trainable
from fedsim.privacy.sending import Sender
from fedsim.strategies.roster import Roster, Share


class Broadcast:
    """Valid while the model's fixed weights stay as they are."""

    def __init__(self, model: nn.Module) -> None:
        self._model, self._fixed = model, weights.fixed(model)
        self._trained = trainable(model)
        self.digest = weights.digest(self._fixed)

    @cached_property
    def _fixed_arrays(self) -> dict[str, Array]:
        return {name: Array(value) for name, value in self._fixed.items()}

    def whole(self) -> ArrayRecord:
        fixed, state = self._fixed_arrays, self._model.state_dict()
        return ArrayRecord({n: fixed[n] if n in fixed else Array(v) for n, v in state.items()})

    def requests(
        self,
        sender: Sender,
        shares: list[Share],
        roster: Roster,
        shared: dict[str, ndarray],
        config: ConfigRecord,
        ttl: float,
    ) -> tuple[list[Message], int]:
        """A message for each share, and the bytes that it would take to tell each user."""
        told, mechanism = sender.round, sender.mechanism
        values = {name: value.detach().cpu().numpy() for name, value in self._trained.items()}
        common = {
            "version": protocol.VERSION,
            "round": told.number,
            "round-seed": told.seed,
            "clip": told.clip,
            "voting": told.voting,
            "trust": told.trust,
            "user-state": told.user_state,
            "format": mechanism.format,
            "fingerprint": mechanism.fingerprint,
            "fixed": self.digest,
        }
        records = {protocol.MODEL: _record(values), protocol.CONFIG: config}
        records |= {protocol.SHARED: _record(shared)} if shared else {}
        records |= {protocol.OPTIONS: ConfigRecord(told.options)} if told.options else {}
        messages, updated = [], set()
        for part, (node, name, first, users) in enumerate(shares):
            content = RecordDict(records)  # type: ignore[arg-type]
            if roster.fixed.get(node, "") != self.digest and node not in updated:
                content[protocol.MODEL] = self.whole()
                updated.add(node)
            own = {"part": part, "first-user": first, "name": name}
            content[protocol.USERS] = _record({protocol.USERS: users})
            content[protocol.REQUEST] = ConfigRecord(common | own)  # type: ignore[arg-type]
            messages.append(
                Message(content, node, protocol.TRAIN, group_id=str(told.number), ttl=ttl)
            )
        each = 8 + sum(part[name].nbytes for part in (values, shared) for name in part)
        once = sum(value.nbytes for value in self._fixed.values())
        return messages, each * sum(len(share.users) for share in shares) + once * len(updated)


def _record(arrays: dict[str, ndarray]) -> ArrayRecord:
    return ArrayRecord({name: Array(*protocol.written(values)) for name, values in arrays.items()})
