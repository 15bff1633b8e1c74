"""Finds the users whose training raises an exception, so that the rest of their group goes on."""

import logging
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from numpy import ndarray

from fedsim.clients.gradients.base import Group

T = TypeVar("T")

log = logging.getLogger(__name__)


def guarded(
    run: Callable[[ndarray], T], group: Group, rows: ndarray, strict: bool
) -> Iterator[tuple[ndarray, T]]:
    """These rows and their result. A user who fails is marked blank, and the others do not notice.

    The group then runs again as a whole, since its parts may round otherwise.
    """

    def attempt(rows: ndarray) -> list[tuple[ndarray, T]]:
        try:
            return [(rows, run(rows))]
        except Exception as error:
            if strict:
                raise
            if len(rows) == 1:
                log.warning("A user sends zeros after %s: %s", type(error).__name__, error)
                group.blank[rows] = True
            return []

    def search(rows: ndarray) -> None:
        for half in np.array_split(rows, 2):
            if not attempt(half) and len(half) > 1:
                search(half)

    if not (found := attempt(rows)) and len(rows) > 1:
        search(rows)
        if not (found := attempt(rows)):  # no one user is the cause, as when memory runs out
            for row in rows[:, None]:
                yield from attempt(row)
    yield from found
