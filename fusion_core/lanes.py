"""Short vectors of floats as values in numba kernels, for the loops that the compiler does not keep in registers.

A vector comes from :func:`load` and goes back by :func:`store`. It has ``+ - * /``, ``abs`` and comparisons, which are
false for NaN, have ``& |``, and feed :func:`where`. A number beside a vector stands for every lane, and a vector beside
a longer one is repeated. Vectors are made of 256-bit parts, which LLVM splits on a processor with narrower registers.

Nothing here checks bounds, and the vectors cannot be used from plain Python. Compile their users by :func:`cached`.
"""

import hashlib
import json
import operator
import pkgutil
from collections.abc import Callable
from functools import reduce
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
"""The float32 in one part."""

_INDEX = ir.IntType(32)
_ELEMENTS = {types.float32: ir.FloatType(), types.float64: ir.DoubleType(), types.boolean: ir.IntType(1)}
_intrinsic: Callable[[Callable], Callable[..., Any]] = intrinsic(prefer_literal=True)
_SOURCE = pkgutil.get_data("fusion_core", "lanes.py") or b""


def cached(**options: Any) -> Callable[[Callable], Any]:
    """``numba.njit`` with these options, for a kernel that releases the GIL and is kept on disk.

    numba compiles a kernel again only when the kernel's own file changes. It names the compiled files after the
    function, so a checksum of this file and of the options is added to that name.
    """
    checksum = hashlib.sha256(_SOURCE + json.dumps(options, default=sorted).encode()).hexdigest()[:8]

    def decorate(function: Callable) -> Any:
        function.__qualname__ += f"_{checksum}"
        return numba.njit(nogil=True, cache=True, **options)(function)

    return decorate


class _Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int, parts: int) -> None:
        self.dtype, self.lanes, self.parts = dtype, lanes, parts
        super().__init__(f"Vector({dtype}, {lanes}, {parts})")

    @property
    def part(self) -> ir.VectorType:
        return ir.VectorType(_ELEMENTS[self.dtype], self.lanes)


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.part, kind.parts))


@numba.njit(nogil=True, cache=True)
def aligned_zeros(size: int) -> np.ndarray:
    """float32 zeros that begin on a line of the cache."""
    spare = np.zeros(size + 16, np.float32)
    first = -np.int64(spare.ctypes.data) % 64 // 4
    return spare[first : first + size]


@_intrinsic
def zeros(_: Any, width: Any) -> Any:
    """A vector of float32 zeros. Its ``width`` is a constant, and fills whole parts."""
    if not isinstance(width, types.IntegerLiteral) or width.literal_value % LANES:
        return None
    vector = _Vector(types.float32, LANES, width.literal_value // LANES)
    return vector(width), lambda context, *_: context.get_constant_null(vector)


@_intrinsic
def load(_: Any, array: Any, index: Any, width: Any) -> Any:
    """The ``width`` values that lie in memory from ``array[index]`` on. It is a constant, and fills whole parts."""
    lanes = 32 * LANES // array.dtype.bitwidth
    if not isinstance(width, types.IntegerLiteral) or width.literal_value % lanes:
        return None
    vector = _Vector(array.dtype, lanes, width.literal_value // lanes)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        addresses = _addresses(context, builder, signature, values, vector)
        return cgutils.pack_array(builder, [builder.load(address, align=4) for address in addresses])

    return vector(array, index, width), emit


@_intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write ``vector`` into memory from ``array[index]`` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for k, address in enumerate(_addresses(context, builder, signature, values, vector)):
            builder.store(builder.extract_value(values[2], k), address, align=4)

    return (types.void(array, index, vector), emit) if array.dtype == vector.dtype else None


@_intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Have the processor fetch ``array[index]`` into its second-level cache. The place need not exist."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(array, index), emit


@_intrinsic
def broadcast(_: Any, array: Any, index: Any, count: Any) -> Any:
    """A vector of a constant ``count`` of parts, each filled with one of the float32 from ``array[index]`` on."""
    if not isinstance(count, types.IntegerLiteral) or array.dtype != types.float32:
        return None
    vector = _Vector(array.dtype, LANES, count.literal_value)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _address(context, builder, signature, values)
        numbers = [builder.load(builder.gep(first, [_INDEX(k)])) for k in range(vector.parts)]
        return cgutils.pack_array(builder, [_filled(builder, vector, number) for number in numbers])

    return vector(array, index, count), emit


@_intrinsic
def gather(_: Any, array: Any, indices: Any, shift: Any) -> Any:
    """The float32 ``array[indices[:LANES] + shift]``. Single loads beat many processors' own gather instruction."""
    vector = _Vector(types.float32, LANES, 1)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers, places = (context.make_array(signature.args[k])(context, builder, values[k]).data for k in (0, 1))
        # As integers, each load becomes a part of the instruction that inserts it.
        numbers, part = builder.bitcast(numbers, _INDEX.as_pointer()), ir.VectorType(_INDEX, LANES)(None)
        for lane in map(_INDEX, range(LANES)):
            unshifted = builder.gep(numbers, [builder.load(builder.gep(places, [lane]))])
            part = builder.insert_element(part, builder.load(builder.gep(unshifted, [values[2]])), lane)
        return cgutils.pack_array(builder, [builder.bitcast(part, vector.part)])

    return (vector(array, indices, types.intp), emit) if array.dtype == types.float32 else None


@_intrinsic
def split(_: Any, vector: Any) -> Any:
    """A tuple of the parts."""
    parts = types.UniTuple(_Vector(vector.dtype, vector.lanes, 1), vector.parts)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        singles = [cgutils.pack_array(builder, [part]) for part in cgutils.unpack_tuple(builder, values[0])]
        return context.make_tuple(builder, parts, singles)

    return parts(vector), emit


@_intrinsic
def transposed(_: Any, vector: Any) -> Any:
    """A square of ``LANES`` parts of float32, with lanes and parts exchanged."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, values[0], LANES)
        for bit in (1, 2, 4):
            # Exchange one bit of the lane's number with the same bit of the part's.
            for k in (k for k in range(LANES) if not k & bit):
                low = [lane - bit + LANES if lane & bit else lane for lane in range(LANES)]
                pair = parts[k], parts[k + bit]
                parts[k], parts[k + bit] = (_pick(builder, [i + up for i in low], *pair) for up in (0, bit))
        return cgutils.pack_array(builder, parts)

    return (vector(vector), emit) if vector.parts == vector.lanes == LANES else None


@_intrinsic
def any_lane(_: Any, condition: Any) -> Any:
    """As ``np.any``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        merged = reduce(builder.or_, cgutils.unpack_tuple(builder, values[0], condition.parts))
        return cgutils.is_not_null(builder, builder.bitcast(merged, ir.IntType(condition.lanes)))

    return types.boolean(condition), emit


@_intrinsic
def lane_bits(_: Any, condition: Any) -> Any:
    """A condition of one part as an integer, with the first lane in the lowest bit."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.extract_value(values[0], 0), ir.IntType(condition.lanes))
        return builder.zext(bits, ir.IntType(64))

    return (types.int64(condition), emit) if condition.parts == 1 else None


@_intrinsic
def both_under_two(_: Any, first: Any, second: Any) -> Any:
    """``(abs(first) < 2) & (abs(second) < 2)`` for float32, which the top bit of each exponent tells."""

    def instruction(builder: Any, *parts: Any) -> Any:
        either = builder.or_(*(builder.bitcast(part, ir.VectorType(_INDEX, LANES)) for part in parts))
        return builder.fcmp_ordered("<", _unary("fabs")(builder, builder.bitcast(either, first.part)), first.part(2))

    condition = _Vector(types.boolean, LANES, first.parts)
    return (condition(first, first), _part_by_part(instruction)) if first.dtype == types.float32 else None


@_intrinsic
def where(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """As ``np.where``. If both choices are numbers, the result is float32."""
    vector = _longest(chosen, otherwise) or _Vector(types.float32, condition.lanes, condition.parts)
    return vector(condition, chosen, otherwise), _part_by_part(ir.IRBuilder.select, vector)


@_intrinsic
def floor(_: Any, vector: Any) -> Any:
    """As ``np.floor``."""
    return vector(vector), _part_by_part(_unary("floor"))


@_intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes, always in the same order."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = reduce(builder.fadd, cgutils.unpack_tuple(builder, values[0], vector.parts))
        while half := value.type.count // 2:
            value = builder.fadd(*(_pick(builder, range(first, first + half), value, value) for first in (0, half)))
        return builder.extract_element(value, _INDEX(0))

    return vector.dtype(vector), emit


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index = signature.args[:2]
    many = isinstance(index, types.BaseTuple)
    given = zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True) if many else [(values[1], index)]
    indices = [context.cast(builder, value, own, types.intp) for value, own in given]
    array = context.make_array(kind)(context, builder, values[0])
    return cgutils.get_item_pointer(context, builder, kind, array, indices)


def _addresses(context: Any, builder: Any, signature: Any, values: Any, vector: _Vector) -> list:
    first = builder.bitcast(_address(context, builder, signature, values), vector.part.as_pointer())
    return [builder.gep(first, [_INDEX(k)]) for k in range(vector.parts)]


def _pick(builder: Any, lanes: Any, first: Any, second: Any) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes)))


def _filled(builder: Any, vector: _Vector, number: Any) -> Any:
    part = builder.insert_element(vector.part(None), number, _INDEX(0))
    return _pick(builder, [0] * vector.lanes, part, part)


def _longest(*kinds: Any) -> Any:
    return max((kind for kind in kinds if isinstance(kind, _Vector)), key=lambda kind: kind.parts, default=None)


def _part_by_part(instruction: Callable, like: _Vector | None = None) -> Callable:
    """Emit ``instruction`` for each part of the arguments. Numbers take the type of ``like``, or of the longest."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = like or _longest(*signature.args)

        def part(kind: Any, value: Any, k: int) -> Any:
            if isinstance(kind, _Vector):
                return builder.extract_value(value, k % kind.parts)
            return _filled(builder, vector, context.cast(builder, value, kind, vector.dtype))

        arguments = list(zip(signature.args, values, strict=True))
        parts = [instruction(builder, *(part(*argument, k) for argument in arguments)) for k in range(vector.parts)]
        return cgutils.pack_array(builder, parts)

    return emit


def _define(functions: tuple, instruction: Callable, compares: bool = False) -> None:
    """Give each of the binary ``functions`` a meaning for vectors."""

    def typer(first: Any, second: Any) -> Any:
        vector = _longest(first, second)
        return _Vector(types.boolean, vector.lanes, vector.parts) if vector and compares else vector

    for function in functions:
        type_callable(function)(lambda _: typer)
        for kinds in ((_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)):
            lower_builtin(function, *kinds)(_part_by_part(instruction))


def _arithmetic(name: str) -> Callable:
    return lambda builder, *parts: getattr(builder, name)(*parts, flags=["contract"])


def _comparison(symbol: str) -> Callable:
    return lambda builder, *parts: builder.fcmp_ordered(symbol, *parts)


def _unary(name: str) -> Callable:
    def instruction(builder: Any, part: Any) -> Any:
        full_name = f"llvm.{name}.v{part.type.count}{part.type.element.intrinsic_name}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(part.type, [part.type]), full_name)
        return builder.call(function, [part])

    return instruction


_define((operator.add, operator.iadd), _arithmetic("fadd"))
_define((operator.sub, operator.isub), _arithmetic("fsub"))
_define((operator.mul, operator.imul), _arithmetic("fmul"))
_define((operator.truediv,), _arithmetic("fdiv"))
_define((operator.and_,), ir.IRBuilder.and_)
_define((operator.or_,), ir.IRBuilder.or_)
for _function, _symbol in {operator.lt: "<", operator.le: "<=", operator.gt: ">", operator.eq: "=="}.items():
    _define((_function,), _comparison(_symbol), compares=True)
type_callable(abs)(lambda _: lambda value: _longest(value))
lower_builtin(abs, _Vector)(_part_by_part(_unary("fabs")))
