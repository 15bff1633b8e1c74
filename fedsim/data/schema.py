"""All that is public about a data set: enough to size a model, and to prepare new inputs."""

from dataclasses import dataclass, field
from typing import Any, Literal

# What a task wants as `y`:
#   classes  int64 (n,), numbered from 0
#   numbers  float32 (n, outputs), as (value - offset) / scale
#   flags    float32 (n, outputs), 0 or 1
#   tokens   int64 (n, length): the token after each of `x`, or IGNORED
#   raw      the labels as they are: int64, or float32, of any shape
Targets = Literal["classes", "numbers", "flags", "tokens", "raw"]

IGNORED = -100  # a place in a sequence that has no target


@dataclass(frozen=True)
class Schema:
    """Made from keys, constants and the public test set alone. Every field is plain JSON."""

    kind: str  # the registry's name for the kind of data
    shape: list[int]  # of one example of `x`
    outputs: int  # classes, numbers, flags, or the size of the vocabulary
    labels: list[str] = field(default_factory=list)  # the name of each class, number or flag
    offset: list[float] = field(default_factory=list)  # of each number
    scale: list[float] = field(default_factory=list)
    tokens: int | None = None  # if `x` holds token ids, how many there are
    # If `x` holds images, it is (pixels in [0, 1] - mean) / deviation, by channel.
    mean: list[float] = field(default_factory=list)
    deviation: list[float] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)  # the kind's own, such as its columns
    reading: int = 1  # `Source.reading`, by which new inputs are read too
