"""Short arrays in the processor's vector registers, so that compiled code follows many rays.

In compiled code, `Lanes` are 16 single-precision floats and a `Mask` is 16 truth values. They work
as NumPy's arrays do, with the operators and functions that `_define_all` lists. A plain number
stands for the same value in every lane.

numba has no such type, so this module adds one, and gives numba the LLVM instructions for each
operation. LLVM maps those to whatever vector instructions the processor has. The Python bodies of
the public functions say what their compiled forms do, and tests compare the two.
"""

# mypy: allow-untyped-calls

import operator
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, TypeAlias, cast

import numba
import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from skymetrology.numeric import Array, Function

Lanes: TypeAlias = Any
Mask: TypeAlias = Any
# There is one lane for each pixel of a block of 4 × 4. A register of 512 bits holds just as many
# single-precision floats.
LANES = 16


def inlined(function: Function) -> Function:
    """Compile a function that is built into its compiled callers.

    It gets no wrapper through which Python could call it. That saves most of the time that
    compiling it would take.
    """
    options: dict[str, Any] = {
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "forceinline": True,
        "_nrt": False,
    }
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def spread(value: float) -> Lanes:
    """Return lanes that all hold this value."""
    return np.full(LANES, value, np.float32)


def lane_numbers() -> Lanes:
    """Return lanes that hold their numbers, from 0 to 15."""
    return np.arange(LANES, dtype=np.float32)


def gather(table: Array, places: Lanes) -> Lanes:
    """Return the values of a single-precision table at flat indices, which are rounded down.

    The indices are floats, so they are exact only below 2²⁴. No index leaves the table, even NaN.
    """
    return table.take(np.nan_to_num(places).clip(0, table.size - 1).astype(int))


def gather_four(table: Array, places: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return what `gather` does, and the three values after each. That takes hardly longer."""
    first = np.nan_to_num(places).clip(0, table.size - 4)
    return (
        gather(table, first),
        gather(table, first + 1),
        gather(table, first + 2),
        gather(table, first + 3),
    )


class _Register(types.Type):
    """The numba type of `LANES` elements in one LLVM vector."""

    def __init__(self, element: Any) -> None:
        self.vector = ir.VectorType(element, LANES)
        super().__init__(f"{LANES} x {element}")


@register_model(_Register)
class _RegisterModel(models.PrimitiveModel):
    """Tells numba to hold a `_Register` as a plain LLVM value, which needs no memory."""

    def __init__(self, manager: Any, register: _Register) -> None:
        super().__init__(manager, register, register.vector)


_FLOAT = ir.FloatType()
_INT = ir.IntType(32)
_BOOL = ir.IntType(1)
# What an operand of `_define` can be, besides a plain number.
_LANES = _Register(_FLOAT)
_MASK = _Register(_BOOL)
_TABLE = types.Array


def _define(
    function: Any, operands: tuple[Any, ...], result: Any, emit: Callable[..., Any]
) -> None:
    """Teach numba to compile ``function`` for these types of ``operands``, with this ``result``.

    ``emit`` takes LLVM's instruction builder and the operands' values, and returns the result's
    value. A plain number reaches it as lanes.
    """

    def fits(given: Any, wanted: Any) -> bool:
        if wanted is _TABLE:
            return (
                isinstance(given, _TABLE) and given.dtype == types.float32 and given.layout == "C"
            )
        if wanted is types.Number:
            return isinstance(given, types.Number)
        return bool(given == wanted)

    def result_type(a: Any = None, b: Any = None, c: Any = None) -> Any:
        """Return the result's type for operands of these types, or None if they do not fit."""
        given = [operand for operand in (a, b, c) if operand is not None]
        return result if len(given) == len(operands) and all(map(fits, given, operands)) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the instructions for one call, which numba calls lowering it."""

        def converted(value: Any, given: Any, wanted: Any) -> Any:
            if wanted is _TABLE:
                return context.make_array(given)(context, builder, value)
            if wanted is types.Number:
                return _splat(builder, context.cast(builder, value, given, types.float32))
            return value

        return emit(builder, *map(converted, values, signature.args, operands))

    type_callable(function)(lambda _: result_type)
    patterns = [_Register if isinstance(operand, _Register) else operand for operand in operands]
    lower_builtin(function, *patterns)(lower)


def _splat(builder: Any, value: Any) -> Any:
    """Emit a vector with this value in every lane: put it into lane 0, and copy that to all."""
    first = builder.insert_element(ir.VectorType(value.type, LANES)(ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, LANES)(None))


def _instruction(name: str, *leading: str, **options: Any) -> Callable[..., Any]:
    """Return an ``emit`` that calls the builder's method of this name on the operands."""
    return lambda builder, *values: getattr(builder, name)(*leading, *values, **options)


def _intrinsic(name: str, result: Any, **options: Any) -> Callable[..., Any]:
    """Return an ``emit`` that calls LLVM's built-in function of this name on one operand."""

    def emit(builder: Any, value: Any) -> Any:
        declared = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(result, [value.type]), f"llvm.{name}"
        )
        return builder.call(declared, [value], **options)

    return emit


def _extreme(comparison: str) -> Callable[..., Any]:
    """Return an ``emit`` for the minimum ("<") or the maximum (">") of two operands.

    Unlike NumPy's, it gives the second operand where either is NaN, as the processor's instruction
    does.
    """
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _addresses(builder: Any, table: Any, places: Any, run: int) -> list[Any]:
    """Emit each lane's address in the table, clipped so that ``run`` values from there fit."""
    index_type = table.nitems.type
    last = builder.sitofp(builder.sub(table.nitems, index_type(run)), _FLOAT)
    zeros = _LANES.vector(None)
    not_below = _extreme(">")(builder, places, zeros)  # this turns NaN into zero too
    inside = _extreme("<")(builder, not_below, _splat(builder, last))
    indices = builder.fptosi(inside, ir.VectorType(_INT, LANES))
    offsets = [
        builder.zext(builder.extract_element(indices, _INT(lane)), index_type)
        for lane in range(LANES)
    ]
    return [builder.gep(table.data, [offset]) for offset in offsets]


def _gather(builder: Any, table: Any, places: Any) -> Any:
    """Emit `gather`, as one load for each lane."""
    values = _LANES.vector(ir.Undefined)
    for lane, address in enumerate(_addresses(builder, table, places, 1)):
        values = builder.insert_element(values, builder.load(address), _INT(lane))
    return values


def _gather_four(builder: Any, table: Any, places: Any) -> Any:
    """Emit `gather_four`: one load of four values for each lane, and then a transposition.

    The runs of every four lanes form a 4 × 4 matrix, with a lane in each row. The result needs a
    lane in each column. Interleaving rows 0 and 2, and rows 1 and 3, twice over transposes it.
    """

    def shuffled(a: Any, b: Any, order: Sequence[int]) -> Any:
        """Pick elements from the two vectors laid end to end."""
        return builder.shuffle_vector(a, b, ir.VectorType(_INT, len(order))(list(order)))

    def concatenated(runs: list[Any]) -> Any:
        if len(runs) == 1:
            return runs[0]
        half = len(runs) // 2
        return shuffled(concatenated(runs[:half]), concatenated(runs[half:]), range(4 * len(runs)))

    def interleaved(a: Any, b: Any, first: int) -> Any:
        """In each matrix, alternate two elements of a with two of b, from the ``first`` on."""
        pattern = (0, LANES, 1, LANES + 1)
        order = [matrix + first + n for matrix in range(0, LANES, 4) for n in pattern]
        return shuffled(a, b, order)

    run_pointer = ir.VectorType(_FLOAT, 4).as_pointer()
    addresses = _addresses(builder, table, places, 4)
    runs = [builder.load(builder.bitcast(address, run_pointer), align=4) for address in addresses]
    rows = [concatenated(runs[n::4]) for n in range(4)]
    for _ in range(2):
        rows = [interleaved(rows[n], rows[n + 2], first) for n in (0, 1) for first in (0, 2)]
    return cgutils.pack_array(builder, rows)


def _define_all() -> None:
    """Teach numba every operation on `Lanes` and on a `Mask`."""
    # Operations on two operands, of which either may be a plain number. "contract" lets LLVM fuse a
    # multiplication with an addition.
    arithmetic = {
        operator.add: "fadd",
        operator.sub: "fsub",
        operator.mul: "fmul",
        operator.truediv: "fdiv",
    }
    comparisons = {operator.lt: "<", operator.le: "<=", operator.gt: ">", operator.eq: "=="}
    for pair in product((_LANES, types.Number), repeat=2):
        _define(np.where, (_MASK, *pair), _LANES, _instruction("select"))
        if _LANES in pair:
            for function, name in arithmetic.items():
                _define(function, pair, _LANES, _instruction(name, flags=["contract"]))
            for function, sign in comparisons.items():
                _define(function, pair, _MASK, _instruction("fcmp_ordered", sign))
            _define(np.minimum, pair, _LANES, _extreme("<"))
            _define(np.maximum, pair, _LANES, _extreme(">"))

    # Operations on one operand. "nnan" promises that the lanes of a reduction hold no NaN.
    for unary, name in ((abs, "fabs"), (np.sqrt, "sqrt"), (np.floor, "floor")):
        _define(unary, (_LANES,), _LANES, _intrinsic(f"{name}.v{LANES}f32", _LANES.vector))
    for reduction, name in ((np.min, "fmin"), (np.max, "fmax")):
        emit = _intrinsic(f"vector.reduce.{name}.v{LANES}f32", _FLOAT, fastmath=["nnan"])
        _define(reduction, (_LANES,), types.float32, emit)
    _define(operator.neg, (_LANES,), _LANES, _instruction("fneg"))
    _define(operator.getitem, (_LANES, types.intp), types.float32, _instruction("extract_element"))

    # Operations on masks.
    all_true = _MASK.vector([1] * LANES)
    _define(operator.and_, (_MASK, _MASK), _MASK, _instruction("and_"))
    _define(operator.or_, (_MASK, _MASK), _MASK, _instruction("or_"))
    _define(operator.invert, (_MASK,), _MASK, lambda builder, mask: builder.xor(mask, all_true))
    _define(np.any, (_MASK,), types.boolean, _intrinsic(f"vector.reduce.or.v{LANES}i1", _BOOL))

    # This module's public functions.
    _define(spread, (types.Number,), _LANES, lambda _, values: values)
    _define(lane_numbers, (), _LANES, lambda _: _LANES.vector(list(map(float, range(LANES)))))
    _define(gather, (_TABLE, _LANES), _LANES, _gather)
    _define(gather_four, (_TABLE, _LANES), types.UniTuple(_LANES, 4), _gather_four)


_define_all()
