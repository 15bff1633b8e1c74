"""Which users live on which node, through restarts of either side."""

import logging
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.serverapp import Grid
from numpy import ndarray

from fedsim import protocol
from fedsim.errors import FedsimError, InputError
from fedsim.limits import MAX_USERS, available_memory, require_memory
from fedsim.privacy.masks import is_public_key

_BYTES_PER_USER = 64  # the ledger, and an epoch's order
_POLL_SECONDS = 0.5

log = logging.getLogger(__name__)


class Member(NamedTuple):
    """What a node says of itself. Unlike its id, this outlives a restart."""

    rank: int
    users: int
    name: str

    def holds_the_users_of(self, other: "Member") -> bool:
        return self[1:] == other[1:] and (bool(self.name) or self.rank == other.rank)


class Share(NamedTuple):
    """The users that one request asks for, counted from their node's `first` in the federation."""

    node: int
    name: str
    first: int
    users: ndarray


class Roster:
    """`members[i]` has the id `nodes[i]` now, and hosts the users from `bounds[i]` up to the next.

    `fixed` has the digest of the fixed weights that each node is known to hold, and `keys` its
    public key for secure aggregation.
    """

    def __init__(
        self, members: dict[int, Member], fixed: dict[int, str], keys: dict[int, str] | None = None
    ) -> None:
        self.keys = {} if keys is None else keys
        self._failures: Counter[int] = Counter()
        self._away: dict[int, int] = {}  # nodes that failed, and the round in which to ask again
        self._absent: set[int] = set()  # from the last roster
        self.nodes, self.members, self.fixed = list(members), list(members.values()), fixed
        self.bounds = np.cumsum([0, *(member.users for member in self.members)])
        self._waiting: dict[int, Member | None] = {}  # nodes that came later, and replace no member

    @property
    def users(self) -> int:
        return int(self.bounds[-1])

    def shares(self, cohort: ndarray, most: int) -> Iterator[Share]:
        """Split a sorted cohort by node, and into parts of at most `most` users."""
        for share in self.whole_shares(cohort):
            for start in range(0, len(share.users), most):
                yield share._replace(users=share.users[start : start + most])

    def whole_shares(self, cohort: ndarray) -> Iterator[Share]:
        """One for each member, with or without users."""
        cuts = np.searchsorted(cohort, self.bounds)
        for i, first in enumerate(self.bounds[:-1].tolist()):
            users = cohort[cuts[i] : cuts[i + 1]] - first
            yield Share(self.nodes[i], self.members[i].name, first, users)

    def failed(self, nodes: Iterable[int], number: int) -> None:
        """Leave out nodes that spoilt round `number`: for twice as long each time that they do."""
        for node in nodes:
            self._failures[node] += 1
            self._away[node] = number + 2 ** self._failures[node]

    def ready(self, grid: Grid, number: int, least: int, timeout: float) -> dict[int, str]:
        """The keys of the members that round `number` can rely on, once there are `least`."""
        deadline, short = time.monotonic() + timeout, False
        while True:
            present = set(grid.get_node_ids()) & set(self.nodes)
            due = [n for n in present & self._away.keys() if short or self._away[n] <= number]
            back = _ask(grid, due, timeout, self.fixed, self.keys) if due else {}
            for node in due:
                del self._away[node]
                self.failed([] if node in back else [node], number)
            keys = {node: self.keys.get(node, "") for node in self.nodes}
            sound = {key for key, count in Counter(keys.values()).items() if count == 1}
            found = {
                node: key
                for node, key in keys.items()
                if node in present and node not in self._away and key in sound and key
            }
            if len(found) >= least:
                for node in (absent := keys.keys() - found.keys()) - self._absent:
                    until = (
                        "answers again" if keys[node] in sound - {""} else "has a key of its own"
                    )
                    log.warning("Node %d is left out of the roster, until it %s.", node, until)
                self._absent = absent
                return found
            if short and time.monotonic() > deadline:
                raise FedsimError(
                    f"Secure aggregation needs {least} nodes, each with a key of its own, and only "
                    f"{len(found)} answered within {timeout:g} s. Start the others, and check key "
                    "and peers in their node config. The run can then continue."
                )
            if not short:
                log.warning(
                    "Round %d needs %d nodes with a key, and has %d. It waits up to %g s for more.",
                    number, least, len(found), timeout,
                )  # fmt: skip
            time.sleep(_POLL_SECONDS * short)
            self.refresh(grid, timeout)
            short = True

    def as_before(self, stored: Sequence[Member] | None) -> "Roster":
        """These nodes as the members of an earlier run. None stands for a run that kept none."""
        known = [member._replace(name="") for member in self.members] if stored is None else stored
        if len(set(known)) < len(known):
            raise InputError(
                "Two nodes of this run cannot be told apart, so going on could count one's reports "
                "for the other's users. Start a new run, with a partition-id for each node."
            )
        if stored is None:
            return self
        members = {}
        for member in stored:
            pairs = zip(self.nodes, self.members, strict=True)
            matches = [node for node, own in pairs if own.holds_the_users_of(member)]
            if len(matches) != 1 or matches[0] in members:
                raise InputError(
                    f"The run had a node with {member.users:,} users and partition-id "
                    f"{member.rank}, and {len(matches)} of the nodes now here fit it. Connect each "
                    "node once, with the users and the ledger that it had, or start a new run."
                )
            members[matches[0]] = member
        for node in set(self.nodes) - set(members):
            log.warning("Node %d was no part of this run, and is left out.", node)
        return Roster(members, self.fixed, self.keys)

    def refresh(self, grid: Grid, timeout: float) -> None:
        """Give a node that has restarted its place back. If all are away, wait for one."""
        deadline = time.monotonic() + timeout
        while True:
            present = set(grid.get_node_ids())
            if new := present - {*self.nodes, *self._waiting}:
                self._waiting |= dict.fromkeys(new) | _ask(
                    grid, new, timeout, self.fixed, self.keys
                )
            for node, member in list(self._waiting.items()):
                if (
                    node in present
                    and not (member and self._readmit(node, member, present))
                    and node in new
                ):
                    log.warning("Node %d replaces no single member of this run, and waits.", node)
            if present & set(self.nodes) or time.monotonic() > deadline:
                return
            time.sleep(_POLL_SECONDS)

    def _readmit(self, node: int, member: Member, present: set[int]) -> bool:
        # A dead node counts as present for a while. Only a name shows that this one replaces it.
        fitting = [i for i, own in enumerate(self.members) if member.holds_the_users_of(own)]
        free = [i for i in fitting if self.nodes[i] not in present]
        if len(choice := fitting if member.name and len(fitting) == 1 else free) != 1:
            return False
        (i,) = choice
        log.info("Node %d has come back as node %d.", self.nodes[i], node)
        self._waiting[self.nodes[i]], self.nodes[i] = None, node
        del self._waiting[node]
        return True


def _ask(
    grid: Grid, nodes: Iterable[int], timeout: float, fixed: dict[int, str], keys: dict[int, str]
) -> dict[int, Member]:
    """The members among `nodes`, if they answer. They fill `fixed` and `keys`."""
    queries = {node: Message(RecordDict(), node, protocol.QUERY, ttl=timeout) for node in nodes}
    found: dict[int, Member] = {}
    for reply in grid.send_and_receive(list(queries.values()), timeout=timeout):
        node = reply.metadata.src_node_id
        if not reply.has_content() or node not in queries or node in found:
            continue
        record = protocol.record(reply.content, protocol.ROSTER, ConfigRecord)
        users, rank = record.get("users"), record.get("rank")
        if type(users) is int and type(rank) is int and users >= 0:
            found[node] = Member(rank, users, str(record.get("name", ""))[:64])
            fixed[node] = str(record.get("fixed", ""))
            keys[node] = str(key) if is_public_key(key := record.get("key")) else ""
    return found


def take_roster(grid: Grid, nodes: int, timeout: float) -> Roster:
    """Wait for `nodes` nodes, and ask all that are there how many users they host."""
    deadline = time.monotonic() + timeout
    while len(present := list(grid.get_node_ids())) < nodes:
        if time.monotonic() > deadline:
            raise FedsimError(
                f"Only {len(present)} of {nodes} nodes connected within {timeout:g} s. "
                "Start the others, or lower nodes."
            )
        time.sleep(_POLL_SECONDS)
    fixed: dict[int, str] = {}
    keys: dict[int, str] = {}
    found = _ask(grid, present, timeout, fixed, keys)
    room = min(MAX_USERS, available_memory() // _BYTES_PER_USER)
    while len(found) > 1 and sum(member.users for member in found.values()) > room:
        del found[max(found, key=lambda node: found[node].users)]
    users = sum(member.users for member in found.values())
    require_memory(users * _BYTES_PER_USER, f"Keeping track of {users:,} users", "Use fewer.")
    for node in set(present) - set(found):
        log.warning(
            "Node %d gave no usable count of its users, and is left out. See its log.", node
        )
    if len(found) < nodes or not users:
        raise FedsimError(
            f"{len(found)} of the {nodes} nodes needed told of their users. The others' logs "
            "give the cause; check their node config."
        )
    if any(name and count > 1 for name, count in Counter(s.name for s in found.values()).items()):
        log.warning("Two nodes have the same users and ledger. Their users count twice here.")
    # Node ids change when nodes restart, so they break only the last ties.
    order = sorted(found, key=lambda node: (found[node], node))
    return Roster({node: found[node] for node in order}, fixed, keys)
