"""What numba lacks: pointers from addresses, calls through them, and 8-lane float32 vectors.

Kernels get one address and find everything from it, so a call allocates nothing and
LAMMPS can make it without Python. LLVM lowers the vectors to whatever the CPU has.
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, sigutils
from numba.core.ccallback import CFunc
from numba.extending import intrinsic, models, register_model

from .cache import KernelCache, announce_compiling

LANES = 8
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)

# No flag that assumes finite numbers: a NaN must reach the check that stops the run.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp"}}
# Without wrappers it compiles faster.
_INTERNAL: dict[str, Any] = OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
compiled: Any = numba.njit(**_INTERNAL)


def cached_c_function(signature: str, function: Any, *others: Any) -> Any:
    """Compile a C function, or load it from disk.

    others: the modules or functions that it calls, if outside both its file and this folder.
    """
    kernel: Any = CFunc(function, sigutils.normalize_signature(signature), {}, dict(OPTIONS))
    try:
        kernel._cache = KernelCache(function, others)  # noqa: SLF001  numba has no other way in
    except (RuntimeError, OSError):  # nowhere to keep it
        announce_compiling()
    kernel.compile()
    return kernel


def address(array: np.ndarray) -> int:
    return int(array.ctypes.data)


def c_library_address(name: str, library: str | None = None) -> int:
    """Of a function in the C library, or in that file and those that it links."""
    return int(ctypes.cast(ctypes.CDLL(library)[name], ctypes.c_void_p).value or 0)


def aligned_zeros(*shape: int) -> np.ndarray:
    """float32 on a cache line, so that no vector straddles two."""
    raw = np.zeros(math.prod(shape) + 16, dtype=np.float32)
    start = -address(raw) % 64 // 4
    return raw[start : start + math.prod(shape)].reshape(shape)


def fill(record: np.ndarray, **fields: float | np.ndarray) -> None:
    """Set fields of a record; an array stands for its address. The caller keeps it alive."""
    for name, value in fields.items():
        record[name] = address(value) if isinstance(value, np.ndarray) else value


def _reader(result: Any) -> Any:
    @intrinsic
    def read(typing: Any, where: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], context.get_value_type(result))

        return result(types.int64), emit

    return read


doubles = _reader(types.CPointer(types.float64))
singles = _reader(types.CPointer(types.float32))
longs = _reader(types.CPointer(types.int64))
ints = _reader(types.CPointer(types.int32))


def record(integers: str, reals: str = "") -> np.dtype:
    fields = [(name, "i8") for name in integers.split()] + [(name, "f8") for name in reals.split()]
    return np.dtype(fields, align=True)


def record_reader(dtype: np.dtype) -> Any:
    """A compiled function (address, index) -> that record of an array of `dtype`."""
    read, size = _reader(numba.from_dtype(dtype)), dtype.itemsize
    return compiled(lambda where, index: read(where + index * size))


def c_caller(result: Any, *parameters: Any, n_variadic: int = 0) -> Any:
    """A compiled function (address, arguments) that calls a C function of this signature.

    The last `n_variadic` parameters stand for its `...`.
    """

    @intrinsic
    def call(typing: Any, where: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            returns = ir.VoidType() if result is types.void else context.get_value_type(result)
            named = [context.get_value_type(p) for p in parameters[: len(parameters) - n_variadic]]
            kind = ir.FunctionType(returns, named, var_arg=n_variadic > 0)
            given = zip(
                cgutils.unpack_tuple(builder, values[1]), arguments, parameters, strict=True
            )
            cast = [context.cast(builder, *parts) for parts in given]
            answer = builder.call(builder.inttoptr(values[0], kind.as_pointer()), cast)
            return context.get_dummy_value() if result is types.void else answer

        return result(types.int64, arguments), emit

    return call


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x8")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_end_type: Any) -> None:
        super().__init__(manager, front_end_type, _VECTOR)


def _operation(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn a function (builder, *LLVM values) into a compiled one of this signature."""

    def wrap(build: Callable[..., Any]) -> Any:
        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            result = build(builder, *values)
            return context.get_dummy_value() if signature.return_type is types.void else result

        typers = {
            1: lambda typing, a: (signature, emit),
            2: lambda typing, a, b: (signature, emit),
            3: lambda typing, a, b, c: (signature, emit),
        }
        return intrinsic(typers[len(signature.args)])

    return wrap


def _llvm(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f32")
    return builder.call(function, values)


def _lanes_at(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [offset]), _VECTOR.as_pointer())


def _all(value: float) -> Any:
    return ir.Constant(_VECTOR, [float(np.float32(value))] * LANES)


@_operation(_lanes(types.CPointer(types.float32), types.int64))
def load(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.load(_lanes_at(builder, pointer, offset), align=4)


@_operation(types.void(types.CPointer(types.float32), types.int64, _lanes))
def store(builder: Any, pointer: Any, offset: Any, value: Any) -> Any:
    builder.store(value, _lanes_at(builder, pointer, offset), align=4)


@_operation(_lanes(types.float32))
def splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_all(0), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INTEGERS, [0] * LANES))


@_operation(_lanes(_lanes, _lanes))
def times(builder: Any, a: Any, b: Any) -> Any:
    return builder.fmul(a, b)


@_operation(_lanes(_lanes, _lanes, _lanes))
def times_plus(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return _llvm(builder, "fmuladd", a, b, c)


@_operation(_lanes(_lanes, _lanes))
def wrapped_difference(builder: Any, a: Any, b: Any) -> Any:
    difference = builder.fsub(a, b)
    return builder.fsub(difference, _llvm(builder, "rint", difference))


@_operation(types.float32(_lanes))
def total(builder: Any, value: Any) -> Any:
    for shift in (4, 2, 1):
        order = ir.Constant(_INTEGERS, [lane ^ shift for lane in range(LANES)])
        value = builder.fadd(value, builder.shuffle_vector(value, value, order))
    return builder.extract_element(value, ir.IntType(32)(0))


@_operation(types.boolean(_lanes, _lanes))
def any_below(builder: Any, a: Any, b: Any) -> Any:
    mask = builder.bitcast(builder.fcmp_ordered("<", a, b), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", mask, mask.type(0))


@_operation(_lanes(_lanes))
def exp_minus(builder: Any, value: Any) -> Any:
    """exp(-value) for value >= 0, to 2e-7; held above 1e-26 since denormals are slow."""
    far = builder.fcmp_ordered(">", value, _all(60))
    power = builder.fmul(builder.select(far, _all(60), value), _all(-1 / np.log(2)))
    whole = _llvm(builder, "rint", power)
    rest = builder.fmul(builder.fsub(power, whole), _all(np.log(2)))
    series = _all(1 / 720)
    for coefficient in (1 / 120, 1 / 24, 1 / 6, 1 / 2, 1, 1):
        series = _llvm(builder, "fmuladd", series, rest, _all(coefficient))
    biased = builder.add(builder.fptosi(whole, _INTEGERS), ir.Constant(_INTEGERS, [127] * LANES))
    scale = builder.shl(biased, ir.Constant(_INTEGERS, [23] * LANES))
    return builder.fmul(series, builder.bitcast(scale, _VECTOR))
