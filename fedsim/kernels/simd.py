"""Vectors of 16 float32 or uint32 lanes for Numba kernels.

They are LLVM's generic vectors, which it lowers to AVX-512, AVX2 or NEON as the machine allows.
Loads and stores check no bounds, and need C-contiguous arrays.
"""

import itertools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

LANES = 16

_INT = ir.IntType(32)
_WORDS = ir.VectorType(_INT, LANES)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


FLOATS, WORDS = Vector(types.float32), Vector(types.uint32)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, _FLOATS if vector == FLOATS else _WORDS)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    element = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
    return builder.bitcast(element, context.get_value_type(Vector(kind.dtype)).as_pointer())


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    blank = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, kind, vector.dtype), _INT(0))
    return builder.shuffle_vector(first, blank, _WORDS([0] * LANES))


def _swap(builder: Any, vector: Any, distance: int) -> Any:
    return builder.shuffle_vector(vector, vector, _WORDS([i ^ distance for i in range(LANES)]))


def _flip(builder: Any, vector: Any, bits: Any) -> Any:
    mask = builder.bitcast(bits, ir.VectorType(ir.IntType(1), LANES))
    return builder.select(mask, builder.fneg(vector), vector)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """array[index : index + 16]"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, *args)
        return builder.load(address, align=4, typ=context.get_value_type(signature.return_type))

    return (Vector(array.dtype)(array, types.intp), generate) if array.layout == "C" else None


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """array[index : index + 16] = vector"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=4)

    fits = array.layout == "C" and array.mutable and vector.dtype == array.dtype
    return (types.void(array, types.intp, vector), generate) if fits else None


@intrinsic
def splat(_: Any, scalar: Any) -> Any:
    """One float or integer in every lane."""
    vector = FLOATS if isinstance(scalar, types.Float) else WORDS
    return vector(scalar), lambda c, b, s, args: _broadcast(c, b, args[0], scalar, vector)


@intrinsic
def flip(_: Any, vector: Any, bits: Any) -> Any:
    """Negate lane i where bit i is set."""
    return FLOATS(FLOATS, types.uint16), lambda c, b, s, args: _flip(b, *args)


def _mixer(*distances: int) -> Any:
    @intrinsic
    def mix(_: Any, vector: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            value = args[0]
            for distance in distances:
                upper = ir.IntType(16)(sum(1 << i for i in range(LANES) if i & distance))
                value = builder.fadd(_swap(builder, value, distance), _flip(builder, value, upper))
            return value

        return FLOATS(FLOATS), generate

    return mix


# The unnormalised Hadamard transform of the 16 lanes. The second rounds as `totals` does.
mix, mix_downwards = _mixer(1, 2, 4, 8), _mixer(8, 4, 2, 1)


def _tile(context: Any, builder: Any, kind: Any, array: Any) -> list[Any]:
    """The addresses of an array's first 16 vectors."""
    return [_address(context, builder, kind, array, _INT(i * LANES)) for i in range(LANES)]


def _trade(builder: Any, low: Any, high: Any, distance: int) -> list[Any]:
    """The lanes of `low` with the bit `distance` set change places with the others of `high`."""
    first = [i + LANES - distance if i & distance else i for i in range(LANES)]
    return [
        builder.shuffle_vector(low, high, _WORDS([i + d for i in first])) for d in (0, distance)
    ]


@intrinsic
def totals(_: Any, array: Any) -> Any:
    """Lane i is the sum of the lanes of the array's vector i, in a fixed order."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = [
            builder.load(at, align=4, typ=_FLOATS) for at in _tile(context, builder, array, *args)
        ]
        for d in (8, 4, 2, 1):
            rows = [builder.fadd(*_trade(builder, rows[i], rows[i + d], d)) for i in range(d)]
        return rows[0]

    return FLOATS(array), generate


@intrinsic
def transpose(_: Any, array: Any) -> Any:
    """Transpose the array's first 16 vectors in place."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        places = _tile(context, builder, array, *args)
        rows = [builder.load(at, align=4, typ=_FLOATS) for at in places]
        for d, i in itertools.product((8, 4, 2, 1), range(LANES)):
            if not i & d:
                rows[i], rows[i + d] = _trade(builder, rows[i], rows[i + d], d)
        for row, at in zip(rows, places, strict=True):
            builder.store(row, at, align=4)

    return types.void(array), generate


@intrinsic
def below(_: Any, words: Any, bound: Any) -> Any:
    """16 bits, of which bit i says whether lane i is less than `bound`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        less = builder.icmp_unsigned(
            "<", args[0], _broadcast(context, builder, args[1], bound, WORDS)
        )
        return builder.bitcast(less, ir.IntType(16))

    return types.uint16(WORDS, bound), generate


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, vectors)


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    return FLOATS(FLOATS), lambda c, b, s, args: _call(b, "sqrt", *args)


@intrinsic
def multiply_add(_: Any, scalar: Any, vector: Any, addend: Any) -> Any:
    """scalar * vector + addend, fused where the machine can."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factor = _broadcast(context, builder, args[0], scalar, FLOATS)
        return _call(builder, "fmuladd", factor, *args[1:])

    return FLOATS(scalar, FLOATS, FLOATS), generate


@intrinsic
def reinterpret(_: Any, vector: Any) -> Any:
    """The same bits: floats as words, or words as floats."""
    result, kind = (WORDS, _WORDS) if vector == FLOATS else (FLOATS, _FLOATS)
    return result(vector), lambda c, b, s, args: b.bitcast(args[0], kind)


@intrinsic
def to_floats(_: Any, words: Any) -> Any:
    return FLOATS(WORDS), lambda c, b, s, args: b.uitofp(args[0], _FLOATS)


@intrinsic
def truncate(_: Any, vector: Any) -> Any:
    """Floats as signed words, rounded towards zero."""
    return WORDS(FLOATS), lambda c, b, s, args: b.fptosi(args[0], _WORDS)


def _define(function: Callable[..., Any], on_words: str, on_floats: str = "") -> None:
    """Make an operator work on two vectors, or on a vector and a scalar."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, on_floats if vector == FLOATS else on_words)(
                _broadcast(context, builder, args[0], left, vector),
                _broadcast(context, builder, args[1], right, vector),
            )

        return vector(left, right), generate

    @overload(function, jit_options={"forceinline": True})
    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if isinstance(left, Vector) or isinstance(right, Vector) else None


_define(operator.add, "add", "fadd")
_define(operator.sub, "sub", "fsub")
_define(operator.mul, "mul", "fmul")
_define(operator.truediv, "udiv", "fdiv")
_define(operator.and_, "and_")
_define(operator.or_, "or_")
_define(operator.xor, "xor")
_define(operator.lshift, "shl")
_define(operator.rshift, "lshr")
