"""Where the layers put each user's gradient of one parameter: written out, or kept as factors."""

import math

import torch
from torch import Tensor

from fedsim.mechanisms.factors import Factors, Term

_PER_VALUE = 24  # multiplications that take as long as writing, measuring and adding one value


class Total:
    """Each user's sum of one parameter's gradients: the columns of `rows` from `first` on.

    While it is `blank`, it counts as zero whatever its memory holds.
    """

    def __init__(self, rows: Tensor, first: int, shape: torch.Size, *, blank: bool) -> None:
        self.rows, self.first, self.blank = rows, first, blank
        self.tensor = rows[:, first : first + shape.numel()].view(len(rows), *shape)

    def add(self, gradient: Tensor) -> None:
        (self.tensor.copy_ if self.blank else self.tensor.add_)(gradient.view_as(self.tensor))
        self.blank = False

    def add_product(self, left: Tensor, right: Tensor, *, fused: bool = True) -> None:
        """Σₜ leftₜ rightₜᵀ, from (users, T, o) and (users, T, i). `fused` only changes rounding."""
        if fused:
            self.tensor.flatten(2).baddbmm_(left.mT, right, beta=0 if self.blank else 1)
        elif left.shape[1] > 1:
            self.add(torch.bmm(left.mT, right))
        elif self.blank:
            torch.mul(left.mT, right, out=self.tensor)
        else:
            self.add(left.mT * right)
        self.blank = False

    def add_rows(self, tokens: Tensor, slopes: Tensor) -> None:
        """Of an embedding, from (users, T) and (users, T, i)."""
        self.started().scatter_add_(1, tokens[..., None].expand_as(slopes), slopes)

    def started(self) -> Tensor:
        if self.blank:
            self.tensor.zero_()
        self.blank = False
        return self.tensor

    def written(self) -> "Total":
        return self


class Terms:
    """Takes what a `Total` takes, and multiplies nothing out unless that is the cheaper way."""

    def __init__(self, users: int, shape: torch.Size) -> None:
        self._users, self._shape = users, shape
        self._blocks: list[Tensor] = []
        self._pairs: list[tuple[Tensor, Tensor]] = []
        self._total: Total | None = None

    def add(self, gradient: Tensor) -> None:
        self._blocks.append(gradient)

    def add_product(self, left: Tensor, right: Tensor, *, fused: bool = True) -> None:
        self._pairs.append((left, right))

    def add_rows(self, tokens: Tensor, slopes: Tensor) -> None:
        self._pairs.append((tokens, slopes))

    def written(self) -> Total:
        if self._total is None:
            rows = torch.empty(self._users, self._shape.numel())
            self._total = Total(rows, 0, self._shape, blank=True)
        return self._total

    def pays(self, count: int) -> bool:
        """Whether `count` pairs a user are cheaper as factors. Those are summed in float64."""
        outputs, inputs = self._shape[0], math.prod(self._shape[1:])
        factored = 2 * count * (outputs * inputs + (count + 2) * (outputs + inputs))
        return factored < (count + _PER_VALUE) * outputs * inputs

    def settled(self) -> list[Term]:
        """Factors alone, or one array, or nothing for a parameter that got no gradient."""
        blocks, pairs = self._blocks, self._pairs
        if self._total is None:
            products = any(left.ndim == 3 for left, _ in pairs)
            if not blocks and (not products or self.pays(sum(x.shape[1] for _, x in pairs))):
                return [Factors(*(x.detach().contiguous().numpy() for x in pair)) for pair in pairs]
            if len(blocks) == 1 and not pairs:
                return [blocks[0].contiguous().numpy()]
        total = self.written()
        for left, right in pairs:
            (total.add_product if left.ndim == 3 else total.add_rows)(left.detach(), right.detach())
        for block in blocks:
            total.add(block)
        return [total.rows.numpy()]
