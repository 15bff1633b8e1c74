"""Records the torch calls that a model makes on one made-up example.

The fast paths replay the record, and never run the model's own code on users' data. Unlike
`torch.fx`, a function mode patches nothing that other threads see, and it follows branches on
shapes. Unlike `torch.export`, it does not load the compiler.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from fedsim.clients.gradients.base import UnprovenError

_FACTS = {  # about a tensor, which its values do not affect
    "__len__", "device", "dim", "dtype", "is_complex", "is_contiguous", "is_cpu", "is_cuda",
    "is_floating_point", "is_meta", "is_nested", "is_sparse", "layout", "ndim", "ndimension",
    "nelement", "numel", "requires_grad", "shape", "size", "stride",
}  # fmt: skip
_NESTED: tuple[Any, ...] = (list, tuple, dict, slice)
_WITHOUT_WRITING = {"add_", "div_", "masked_fill_", "mul_", "relu_", "sub_"}


@dataclass(frozen=True)
class Slot:
    """A tensor of the trace."""

    index: int
    shape: torch.Size
    dtype: torch.dtype
    order: tuple[int, ...]  # of its axes in memory
    of_example: bool  # whether it depends on the example
    fixed: bool  # whether it depends on neither the example nor the model's tensors


@dataclass
class Step:
    """A call that writes to none of its arguments."""

    name: str
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: list[Slot]
    tracked: bool  # by autograd
    random: bool


@dataclass
class Trace:
    """Slot 0 is the input."""

    steps: list[Step] = field(default_factory=list)
    outside: dict[int, Tensor] = field(default_factory=dict)  # parameters, buffers, attributes
    calls: list[tuple[str, int]] = field(default_factory=list)  # on the input; results' sizes
    output: int = 0
    bytes: int = 0  # of all that depends on the input


def leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, slice):
        value = value.start, value.stop, value.step
    if not isinstance(value, _NESTED):
        yield value
        return
    for item in value.values() if isinstance(value, dict) else value:
        yield from leaves(item) if isinstance(item, _NESTED) else (item,)


def mapped(kind: type, change: Callable[[Any], Any], value: Any) -> Any:
    """`value`, with each leaf of this kind changed."""
    if not isinstance(value, _NESTED):
        return change(value) if isinstance(value, kind) else value
    if isinstance(value, dict):
        return {key: mapped(kind, change, item) for key, item in value.items()}
    if isinstance(value, slice):
        return slice(*mapped(kind, change, (value.start, value.stop, value.step)))
    items = [mapped(kind, change, item) for item in value]
    return items if isinstance(value, list) else tuple(items)


def record(model: nn.Module, inputs: Tensor) -> tuple[Trace, Tensor]:
    """The trace, and the scores."""
    recorder = _Recorder(inputs)
    with recorder:
        scores = model(inputs)
    if recorder.fault:  # the model may have caught it
        raise recorder.fault
    if not (output := recorder.slot(scores)).of_example:
        raise UnprovenError("computes its output where a trace cannot follow")
    _refuse_own_backward(scores)
    recorder.trace.output = output.index
    return recorder.trace, scores.detach()


class _Recorder(torch.overrides.TorchFunctionMode):
    def __init__(self, inputs: Tensor) -> None:
        super().__init__()
        self.trace = Trace()
        self.fault: UnprovenError | None = None
        self._slots: dict[int, Slot] = {}  # by the tensor's id
        self._seen: list[tuple[Tensor, int]] = []  # by slot: the tensor, and its version then
        self._made: set[int] = set()  # addresses of what the model has computed
        self._new(inputs, of_example=True, fixed=False)

    def _new(self, tensor: Tensor, *, of_example: bool, fixed: bool, made: bool = True) -> Slot:
        order = tuple(sorted(range(tensor.ndim), key=lambda axis: -tensor.stride()[axis]))
        slot = Slot(len(self._seen), tensor.shape, tensor.dtype, order, of_example, fixed)
        self._slots[id(tensor)] = slot
        self._seen.append((tensor, tensor._version))
        if made and address(tensor) not in self._made:
            self._made.add(address(tensor))
            self.trace.bytes += of_example * tensor.untyped_storage().nbytes()
        return slot

    def slot(self, tensor: Tensor) -> Slot:
        if (slot := self._slots.get(id(tensor))) is None:
            slot = self._new(tensor, of_example=False, fixed=False, made=False)
            self.trace.outside[slot.index] = tensor
        if tensor._version != self._seen[slot.index][1]:
            raise UnprovenError("writes to a tensor through a view of it")
        return slot

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = getattr(func, "__name__", str(func)), kwargs or {}
        if name == "__get__":
            name = getattr(func.__self__, "__name__", name)
        if name in _FACTS:
            return func(*args, **kwargs)
        inside = getattr(torch.overrides, "redispatch_function", None)
        if func is F.multi_head_attention_forward and inside:
            with self:
                return inside(func, types, args, kwargs)
        try:
            return self._call(name, func, args, kwargs)
        except UnprovenError as fault:
            self.fault = fault
            raise

    def _call(self, name: str, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        used = list(args)
        pattern = 0 if name.startswith("new_") else 1 if name in ("to", "type_as") else len(args)
        if pattern < len(args) and isinstance(args[pattern], Tensor):  # only its type is used
            used[pattern] = args[pattern].new_empty(0)
            slot = self.slot(used[pattern])
            self.trace.steps.append(_constant(self.trace.outside.pop(slot.index), slot))
        given, named = mapped(Tensor, self.slot, (tuple(used), kwargs))
        inputs = [leaf for leaf in leaves((given, named)) if isinstance(leaf, Slot)]
        of_example = any(slot.of_example for slot in inputs)
        fixed = all(slot.fixed for slot in inputs)
        generator = torch.get_rng_state()
        result = func(*args, **kwargs)
        random = not torch.equal(generator, torch.get_rng_state())
        random |= any(isinstance(leaf, torch.Generator) for leaf in leaves((args, kwargs)))
        written = [s for s in inputs if self._seen[s.index][0]._version != self._seen[s.index][1]]
        if written or (name.endswith("_") and not name.endswith("__")):
            func, name, named = self._without_writing(func, name, given, named, written)
            outputs, same = [args[0]], False
        else:
            outputs = list(leaves(result))
            same = bool(args) and result is args[0]
        if not all(isinstance(output, Tensor) for output in outputs):
            if fixed:
                return result
            if name == "register_hook":
                raise UnprovenError("has a hook on a gradient")
            raise UnprovenError(f"takes values out of a tensor ({name})")
        if of_example:
            self.trace.calls.append((name, sum(output.numel() for output in outputs)))
        if not same:
            slots = [self._new(each, of_example=of_example, fixed=fixed) for each in outputs]
            tracked = torch.is_grad_enabled()
            self.trace.steps.append(Step(name, func, given, named, slots, tracked, random))
        return result

    def _without_writing(
        self, func: Any, name: str, args: tuple[Any, ...], kwargs: Any, written: list[Slot]
    ) -> tuple[Callable[..., Any], str, dict[str, Any]]:
        """The equivalent of a call that writes to its first argument."""
        target = self._seen[args[0].index][0] if args and isinstance(args[0], Slot) else None
        theirs = {address(tensor) for tensor in self.trace.outside.values()}
        places = {address(self._seen[slot.index][0]) for slot in written}
        if target is None or places - {address(target)} or address(target) in theirs:
            raise UnprovenError(f"writes to a tensor that it did not make ({name})")
        if target.requires_grad and not torch.is_grad_enabled():
            raise UnprovenError(f"writes to a tensor behind autograd's back ({name})")
        if kwargs.get("inplace"):
            return func, name, {**kwargs, "inplace": False}
        if name in _WITHOUT_WRITING:
            return getattr(Tensor, name[:-1]), name[:-1], kwargs

        def on_a_copy(first: Tensor, *args: Any, **kwargs: Any) -> Tensor:
            func(copy := first.clone(), *args, **kwargs)
            return copy

        return on_a_copy, name, kwargs


def _constant(tensor: Tensor, slot: Slot) -> Step:
    return Step("constant", lambda: tensor, (), {}, [slot], tracked=False, random=False)


def address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _refuse_own_backward(scores: Tensor) -> None:
    """A trace sees the calls in an `autograd.Function`'s forward, but not its backward."""
    seen, waiting = set(), [scores.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            if isinstance(node, torch.autograd.function.BackwardCFunction):
                raise UnprovenError(f"has a backward pass of its own ({type(node).__name__})")
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
