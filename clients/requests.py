"""Reads a server's request, and refuses one that could never yield a report.

Nothing here looks at users' data, and all of it comes before any charge.
"""

import hashlib
import math
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message
from numpy import ndarray
from torch import Tensor, nn

from fedsim import protocol
from fedsim.checks import real, whole
from fedsim.clients import kept
from fedsim.errors import InputError
from fedsim.limits import require_memory
from fedsim.mechanisms.base import Mechanism
from fedsim.models import weights
from fedsim.models.checks import trainable
from fedsim.privacy.sending import Round, Sender
from fedsim.privacy.trust import trust_model
from fedsim.protocol import Refusal, RefusedError

_KEPT = "fedsim.fixed"

_digests: WeakKeyDictionary[nn.Module, str] = WeakKeyDictionary()


@dataclass(frozen=True)
class TrainRequest:
    """`places` counts from the node's first user, who is `first_user` in the federation."""

    places: ndarray
    first_user: int
    sender: Sender
    name: str
    receipt: dict[str, Any]


def read_request(message: Message, mechanism: Mechanism, hosted: int) -> TrainRequest:
    asked: Any = protocol.record(message.content, protocol.REQUEST, ConfigRecord)
    ours = (protocol.VERSION, mechanism.format, mechanism.fingerprint)
    if (theirs := tuple(map(asked.get, ("version", "format", "fingerprint")))) != ours:
        raise RefusedError(
            f"The server's protocol, format and mechanism {theirs} differ from this node's "
            f"{ours}, which is {mechanism.name} for {mechanism.dim:,} values. Give "
            "both sides the same mechanism, model, classes and shape of an example."
        )
    try:
        places = protocol.record(message.content, protocol.USERS, ArrayRecord)[protocol.USERS]
        counts = {key: whole(key, asked.get(key), 0, 2**62) for key in ("round", "part")}
        told = Round(
            counts["round"],
            whole("round-seed", asked.get("round-seed"), 0),
            real("clip", asked.get("clip"), 1e-30, 1e30),
            real("voting", asked.get("voting", 0), 0, 1),
            asked.get("trust", "local"),
            bool(asked.get("user-state", True)),
            dict(protocol.record(message.content, protocol.OPTIONS, ConfigRecord)),
        )
        sender = trust_model(told.trust).sender(mechanism, told)
        if mechanism.private and type(sender) is not Sender:
            raise InputError(f"trust={told.trust} would pass over this node's {mechanism.name}.")
        if sender.every_node:
            sender = replace(sender, agreed=_digest(message))
        request = TrainRequest(
            _places(_values(places, "<i8"), hosted, least=int(not sender.every_node)),
            whole("first-user", asked.get("first-user"), 0, 2**62),
            sender,
            str(asked.get("name", "")),
            {**counts, "format": mechanism.format, "fingerprint": mechanism.fingerprint},
        )
        shape = sender.shape(len(request.places))
        require_memory(2 * math.prod(shape), "The reply", "Lower the cohort or message_bytes.")
    except (KeyError, TypeError, ValueError) as error:
        raise RefusedError(f"The request cannot be served: {error}") from error
    return request


def _digest(message: Message) -> str:
    """Of what a request says about training, beside the weights that train."""
    content, total = message.content, hashlib.sha256()
    told: Any = protocol.record(content, protocol.REQUEST, ConfigRecord)
    config = protocol.record(content, protocol.CONFIG, ConfigRecord)
    total.update(repr([told.get("fixed"), sorted(config.items())]).encode())
    for name, array in sorted(protocol.record(content, protocol.SHARED, ArrayRecord).items()):
        total.update(repr([name, len(array.data)]).encode() + array.data)
    return total.hexdigest()


def _places(places: ndarray, hosted: int, least: int) -> ndarray:
    fits = places.ndim == 1 and places.dtype.kind in "iu" and len(places) >= least
    if not fits or ((places < 0) | (places >= hosted)).any():
        raise InputError("it names users that are not here.")
    if not np.diff(np.sort(places)).all():
        raise InputError("it names a user twice.")
    return places.astype(np.int64)


def fixed_digest(model: nn.Module) -> str:
    if model not in _digests:
        _digests[model] = weights.digest(weights.fixed(model))
    return _digests[model]


def read_weights(model: nn.Module, message: Message, context: Context) -> dict[str, Tensor]:
    """The server's weights that train. The fixed ones come once, are kept, and go into `model`."""
    sent = protocol.record(message.content, protocol.MODEL, ArrayRecord)
    wanted = protocol.record(message.content, protocol.REQUEST, ConfigRecord).get("fixed")
    values, names = _tensors(sent, model), list(trainable(model))
    if missing := [name for name in names if name not in values]:
        raise RefusedError(f"The server's weights lack {missing[0]!r}. Use the same model.")
    if len(values) > len(names) if wanted is None else wanted != fixed_digest(model):
        fixed = weights.fixed(model)
        came = fixed.keys() <= values.keys()
        theirs = {name: values[name] for name in fixed} if came else kept.recall(context, _KEPT)
        found = weights.digest(theirs)
        if _forms(theirs) != _forms(fixed) or wanted not in (None, found):
            raise RefusedError(
                "This node lacks the server's frozen weights. If that is so in every round, the "
                "two models freeze different parameters.",
                Refusal.LACKS_WEIGHTS,
            )
        if came:
            kept.keep(context, _KEPT, theirs)
        weights.assign(model, theirs)
        _digests[model] = found
    return {name: values[name] for name in names}


def _forms(tensors: dict[str, Tensor]) -> dict[str, Any]:
    return {name: (value.shape, value.dtype) for name, value in tensors.items()}


def _tensors(arrays: ArrayRecord, model: nn.Module) -> dict[str, Any]:
    state = model.state_dict()
    return {name: _tensor(name, array, state.get(name)) for name, array in arrays.items()}


def _values(array: Array, usual: str) -> ndarray:
    """A copy. The `usual` type goes round NumPy's reader, which is slow to parse a header."""
    found = protocol.read_array(array.data, tuple(array.shape), usual)
    return array.numpy() if found is None else found.copy()


def _tensor(name: str, array: Array, own: Tensor | None) -> Tensor:
    try:
        value = torch.from_numpy(_values(array, "<f4"))
    except (EOFError, MemoryError, TypeError, ValueError) as error:
        raise RefusedError(f"The server's weights cannot be read: {error}") from error
    if own is None or (value.shape, value.dtype) != (own.shape, own.dtype):
        raise RefusedError(f"The server's {name!r} does not fit. Use the same model.")
    return value
