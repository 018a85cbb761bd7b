"""A SIMD value for kernels: one number for each of the nodes in a batch.

LLVM splits it into whatever vector registers the processor has. Left to vectorise plain loops,
it keeps the accumulators of a product in memory, at a third of the speed.

This is the only file that builds LLVM code, through numba's extension interface.
"""

import operator
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias, cast

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import DTypeLike, NDArray

LANES = 16
Block: TypeAlias = Annotated[NDArray[np.float32], 2]  # entries × LANES, C-ordered
Singles: TypeAlias = NDArray[np.float32]

_CACHE_LINE = 64
# With AVX-512, one register holds all lanes, so a product has registers to spare.
_FEATURES = config.CPU_FEATURES
HAS_WIDE_REGISTERS = "+avx512f" in (get_host_cpu_features() if _FEATURES is None else _FEATURES)


def block(entries: int, dtype: DTypeLike = np.float32) -> NDArray[Any]:
    """Zeros, aligned so that no load straddles two cache lines."""
    size = entries * LANES * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.__array_interface__["data"][0] % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(entries, LANES)


# What kernels hold in registers. To a type checker it is anything.
Lanes: TypeAlias = Any


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, LANES))


def _primitive(typing_and_code: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(typing_and_code))


def _row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A pointer to a row of a C-ordered array that is LANES wide."""
    array = signature.args[0]
    data = context.make_array(array)(context, builder, arguments[0]).data
    rows = builder.bitcast(data, context.get_value_type(_Lanes(array.dtype)).as_pointer())
    return builder.gep(rows, [context.cast(builder, arguments[1], signature.args[1], types.intp)])


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, lanes: _Lanes) -> Any:
    """A number as lanes. Lanes pass through."""
    if isinstance(kind, _Lanes):
        return value
    blank = ir.Constant(context.get_value_type(lanes), None)
    number = context.cast(builder, value, kind, lanes.dtype)
    first = builder.insert_element(blank, number, cgutils.int32_t(0))
    from_first = ir.Constant(ir.VectorType(cgutils.int32_t, LANES), None)
    return builder.shuffle_vector(first, blank, from_first)


@_primitive
def load(_: Any, array: Any, row: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, signature, arguments), align=4)

    return _Lanes(array.dtype)(array, row), code


@_primitive
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row(context, builder, signature, arguments), align=4)

    return types.void(array, row, _Lanes(array.dtype)), code


@_primitive
def zero_like(_: Any, array: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return _Lanes(array.dtype)(array), code


@_primitive
def multiply_add(_: Any, factor: Any, value: Any, total: Any) -> Any:
    """total + factor·value, where `factor` may be a number."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = _broadcast(context, builder, arguments[0], factor, total)
        product = builder.fmul(factors, arguments[1], flags=["contract"])
        return builder.fadd(product, arguments[2], flags=["contract"])

    return total(factor, total, total), code


@_primitive
def any_positive(_: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        positive = builder.fcmp_ordered(">", arguments[0], ir.Constant(arguments[0].type, None))
        return cgutils.is_true(builder, builder.bitcast(positive, ir.IntType(LANES)))

    return types.boolean(value), code


@_primitive
def lane_sum(_: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, width = arguments[0], LANES
        while (width := width // 2) > 0:
            kind = ir.VectorType(cgutils.int32_t, width)
            halves = (ir.Constant(kind, list(range(at, at + width))) for at in (0, width))
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, h) for h in halves))
        return builder.extract_element(vector, cgutils.int32_t(0))

    return value.dtype(value), code


@_primitive
def where_positive(_: Any, test: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane. Either choice may be a number."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments[1:], signature.args[1:], strict=True)
        positive = builder.fcmp_ordered(">", arguments[0], ir.Constant(arguments[0].type, None))
        return builder.select(positive, *(_broadcast(context, builder, *p, test) for p in pairs))

    return test(test, then, otherwise), code


@_primitive
def as_doubles(_: Any, value: Any) -> Any:
    """Lanes of float32 as float64."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fpext(arguments[0], context.get_value_type(signature.return_type))

    return _Lanes(types.float64)(value), code


@_primitive
def as_singles(_: Any, value: Any) -> Any:
    """Lanes of float64 as float32."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fptrunc(arguments[0], context.get_value_type(signature.return_type))

    return _Lanes(types.float32)(value), code


def _elementwise(build: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    """An operation on two lanes, or on lanes and a number."""

    def operation(_: Any, left: Any, right: Any) -> Any:
        lanes = left if isinstance(left, _Lanes) else right

        def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return build(builder, *(_broadcast(context, builder, *pair, lanes) for pair in pairs))

        return lanes(left, right), code

    return _primitive(operation)


def _define(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    operation = _elementwise(lambda builder, a, b: getattr(builder, instruction)(a, b))

    def implement(left, right):  # type: ignore[no-untyped-def]  # numba compares annotations
        if isinstance(left, _Lanes) or isinstance(right, _Lanes):
            return lambda left, right: operation(left, right)
        return None

    overload(symbol)(implement)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

larger = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _elementwise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@_primitive
def flushed(_: Any, value: Any) -> Any:
    """Rounds a dying value to 0 before it turns denormal, and slow."""

    def code(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        tiny = ir.Constant(arguments[0].type, [1e-18] * LANES)
        return builder.fsub(builder.fadd(arguments[0], tiny), tiny)

    return value(value), code
