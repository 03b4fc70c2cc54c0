"""A vector of 8 floats, or 16 with AVX-512, for Numba code.

Numba's auto-vectoriser does not keep a block of sums in registers. With this type a kernel says
so itself, and LLVM maps it to AVX2, NEON or whatever the processor has. Offsets count vectors
into a contiguous float32 array and are not bounds-checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, register_model

# Numba keys its cache by these features, so a cached kernel always has today's width.
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 16 if "+avx512bw" in _FEATURES.split(",") else 8
_MASK = types.uint16 if LANES == 16 else types.uint8
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_BITS = ir.VectorType(ir.IntType(1), LANES)
_ZERO = ir.Constant(_FLOATS, [0.0] * LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="FloatLanes")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _FLOATS.as_pointer()), [args[1]])


def _emit(build: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, args: build(builder, *args)


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4, typ=_FLOATS)

    return _vector(array, types.intp), build


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=4)
        return context.get_dummy_value()

    return types.none(array, types.intp, _vector), build


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """The same number in every lane."""

    def build(builder: Any, number: Any) -> Any:
        first = builder.insert_element(_ZERO, number, ir.IntType(32)(0))
        pattern = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [0] * LANES)
        return builder.shuffle_vector(first, first, pattern)

    return _vector(types.float32), _emit(build)


@intrinsic
def add(typing: Any, left: Any, right: Any) -> Any:
    return _vector(_vector, _vector), _emit(lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def multiply(typing: Any, left: Any, right: Any) -> Any:
    return _vector(_vector, _vector), _emit(lambda builder, a, b: builder.fmul(a, b))


@intrinsic
def multiply_add(typing: Any, left: Any, right: Any, total: Any) -> Any:
    def build(builder: Any, *operands: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
        name = f"llvm.fmuladd.v{LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), operands)

    return _vector(_vector, _vector, _vector), _emit(build)


@intrinsic
def maximum(typing: Any, left: Any, right: Any) -> Any:
    """The larger per lane; `right` if either is NaN."""

    def build(builder: Any, a: Any, b: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return _vector(_vector, _vector), _emit(build)


@intrinsic
def exceeds(typing: Any, left: Any, right: Any) -> Any:
    """One bit per lane: left > right."""

    def build(builder: Any, a: Any, b: Any) -> Any:
        return builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(LANES))

    return _MASK(_vector, _vector), _emit(build)


@intrinsic
def keep(typing: Any, value: Any, bits: Any) -> Any:
    """`value` in the lanes whose bit is set, 0 in the others."""

    def build(builder: Any, vector: Any, mask: Any) -> Any:
        return builder.select(builder.bitcast(mask, _BITS), vector, _ZERO)

    return _vector(_vector, _MASK), _emit(build)


@intrinsic
def transpose(typing: Any, source: Any, start: Any, step: Any, target: Any, to: Any, target_step: Any) -> Any:
    """Copies a square of LANES rows, which lie `step` apart, to its columns. These offsets count floats."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def addresses(array: int) -> list[Any]:
            data = context.make_array(signature.args[array])(context, builder, args[array]).data
            first, apart = args[array + 1 : array + 3]
            offsets = (builder.add(first, builder.mul(apart, apart.type(row))) for row in range(LANES))
            return [builder.bitcast(builder.gep(data, [offset]), _FLOATS.as_pointer()) for offset in offsets]

        half, indices = LANES // 2, ir.VectorType(ir.IntType(32), LANES)
        riffles = [indices([first + lane // 2 + lane % 2 * LANES for lane in range(LANES)]) for first in (0, half)]
        rows = [builder.load(address, align=4, typ=_FLOATS) for address in addresses(0)]
        for _ in range(half.bit_length()):  # each riffle moves one bit from the row's number to the column's
            rows = [builder.shuffle_vector(rows[i], rows[i + half], riffle) for i in range(half) for riffle in riffles]
        for row, address in zip(rows, addresses(3), strict=True):
            builder.store(row, address, align=4)
        return context.get_dummy_value()

    return types.none(source, types.intp, types.intp, target, types.intp, types.intp), build


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Asks for a vector to be brought into the second-level cache. Any offset is harmless."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, word = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        to_read, second_level, data = word(0), word(2), word(1)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, to_read, second_level, data])
        return context.get_dummy_value()

    return types.none(array, types.intp), build
