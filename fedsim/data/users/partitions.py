"""Which user holds which training examples."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedsim import limits
from fedsim.checks import one_of, whole
from fedsim.data.dataset import Dataset
from fedsim.data.rows import take
from fedsim.errors import InputError

SCHEMES = ("iid", "dirichlet", "shards")
MAX_ALPHA = 1e9

_DECILES = 10
# Keeps the division independent of whatever else a run draws from the same seed.
_STREAM = int.from_bytes(b"part")

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Partition:
    """User u holds the training examples `examples[offsets[u] : offsets[u + 1]]`."""

    examples: NDArray[np.int64]
    offsets: NDArray[np.int64]

    @property
    def users(self) -> int:
        return len(self.offsets) - 1

    def of(self, user: int) -> NDArray[np.int64]:
        """The user's indices into the training set, ascending. There may be none."""
        if not 0 <= user < self.users:
            raise InputError(f"There is no user {user}: the ids are 0 to {self.users - 1}.")
        return self.examples[self.offsets[user] : self.offsets[user + 1]]


def partition(
    dataset: Dataset,
    *,
    users: int | None = None,
    scheme: str = "iid",
    alpha: float = 0.5,
    shards: int = 2,
    seed: int | None = 0,
) -> Partition:
    """Give every training example to exactly one user.

    Without `users`, the data's own `user_train` decides, or else example i is user i. With it:
    `iid` deals the examples at random, in sizes that differ by at most one; `dirichlet` splits
    each class in proportions drawn from Dirichlet(`alpha`); `shards` sorts by label, cuts into
    equal pieces and gives `shards` of them to each user. A seed of None uses the system's entropy.
    """
    one_of("partition", scheme, SCHEMES)
    labels, owners = dataset.y_train, dataset.user_train
    if owners is not None and not (dataset.rows_as_users and users is not None):
        if users is not None or scheme != "iid":
            setting = f"partition={scheme}" if users is None else f"users={users}"
            raise InputError(
                f"{setting} contradicts user_train (or data.user, or user_ids), which already "
                "gives each example's user. Drop one of the two."
            )
        return _group(owners, int(owners.max(initial=-1)) + 1)
    if users is None:
        if scheme != "iid":
            raise InputError(f"partition={scheme} needs the number of users: add users=100, say.")
        return _group(np.arange(len(labels), dtype=np.int64), len(labels))

    whole("users", users, 1, limits.MAX_USERS)
    limits.require_memory(32 * users, f"A partition among {users:,} users", "Lower users.")
    rng = np.random.default_rng(None if seed is None else [_STREAM, whole("seed", seed, 0)])
    if scheme != "iid":
        labels = _strata(labels, scheme)
    if scheme == "dirichlet":
        return _group(_dirichlet_owners(labels, users, alpha, rng), users)
    if scheme == "shards":
        return _group(_shard_owners(labels, users, shards, rng), users)
    if owners is not None:
        return _group(rng.permutation(int(owners.max()) + 1)[owners] % users, users)
    return _group(rng.permutation(len(labels)) % users, users)


def some_users(dataset: Dataset, most: int, seed: int) -> Dataset:
    """With `most` of its users, drawn from `seed`. A larger number adds users to the same ones."""
    whole("max_users", most, 1, limits.MAX_USERS)
    owners = dataset.user_train
    count = len(dataset.y_train) if owners is None else int(owners.max(initial=-1)) + 1
    if most >= count:
        if most > count:
            _log.warning("max_users=%d, but the data has only %d users.", most, count)
        return dataset
    chosen = np.sort(np.random.default_rng([_STREAM, seed, 1]).permutation(count)[:most])
    if owners is None:
        return dataset.rows(chosen)
    kept = np.flatnonzero(np.isin(owners, chosen))
    numbers, ids = np.searchsorted(chosen, owners[kept]), take(dataset.user_ids, chosen)
    return replace(dataset.rows(kept), user_train=numbers, user_ids=ids)


def _strata(labels: NDArray[Any], scheme: str) -> NDArray[np.int64]:
    """What stands for the class: the label itself, or the decile of a single number."""
    if labels.shape[1:] not in ((), (1,)):
        raise InputError(
            f"partition={scheme} divides examples by their label, and here each has several. "
            "Use partition=iid, or name each example's user."
        )
    labels = labels.reshape(-1)
    if labels.dtype.kind != "f":
        return labels
    return np.searchsorted(np.sort(labels), labels) * _DECILES // len(labels)


def _dirichlet_owners(
    labels: NDArray[np.int64], users: int, alpha: float, rng: np.random.Generator
) -> NDArray[np.int64]:
    if not 0 < alpha <= MAX_ALPHA:
        raise InputError(f"partition.alpha must be above 0 and at most {MAX_ALPHA:g}, not {alpha}.")
    owners = np.empty(len(labels), np.int64)
    ends = np.cumsum(np.unique(labels, return_counts=True)[1])
    for members in np.split(np.argsort(labels, kind="stable"), ends[:-1]):
        proportions = rng.dirichlet(np.full(users, alpha))
        owners[members] = rng.choice(users, len(members), p=proportions)
    return owners


def _shard_owners(
    labels: NDArray[np.int64], users: int, shards: int, rng: np.random.Generator
) -> NDArray[np.int64]:
    whole("partition.shards", shards, 1, limits.MAX_USERS // users)
    pieces, size = users * shards, len(labels)
    limits.require_memory(8 * pieces, f"Dealing {pieces:,} shards", "Lower partition.shards.")
    by_label = np.lexsort((rng.permutation(size), labels))
    owners = np.empty(size, np.int64)
    owners[by_label] = rng.permutation(pieces)[np.arange(size) * pieces // size] // shards
    return owners


def _group(owners: NDArray[np.int64], users: int) -> Partition:
    offsets = np.zeros(users + 1, np.int64)
    np.cumsum(np.bincount(owners, minlength=users), out=offsets[1:])
    return Partition(np.argsort(owners, kind="stable").astype(np.int64, copy=False), offsets)
