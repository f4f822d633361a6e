"""Short arrays that live in the processor's vector registers, so that compiled code follows many rays at once.

In compiled code `Lanes` are 16 single-precision floats and a `Mask` is 16 truth values. They work as NumPy's arrays
do, with the operators and functions listed here; a plain number stands for the same value in every lane. LLVM maps
them to whatever vector instructions the processor has.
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
LANES = 16


def inlined(function: Function) -> Function:
    """Compile a part of a kernel. Python cannot call it, which saves most of the time to compile it."""
    options: dict[str, Any] = {
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "forceinline": True,
        "_nrt": False,
    }
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def spread(value: float) -> Lanes:
    """The value in every lane."""
    return np.full(LANES, value, np.float32)


def lane_numbers() -> Lanes:
    return np.arange(LANES, dtype=np.float32)


def gather(table: Array, places: Lanes) -> Lanes:
    """A single-precision table's values at flat indices below 2²⁴, rounded down. No index, even NaN, leaves it."""
    return table.take(np.nan_to_num(places).clip(0, table.size - 1).astype(int))


def gather_four(table: Array, places: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """As `gather`, with the three values that follow each. It takes hardly longer."""
    first = np.nan_to_num(places).clip(0, table.size - 4)
    return (
        gather(table, first),
        gather(table, first + 1),
        gather(table, first + 2),
        gather(table, first + 3),
    )


class _Register(types.Type):
    def __init__(self, element: Any) -> None:
        self.vector = ir.VectorType(element, LANES)
        super().__init__(f"{LANES} x {element}")


@register_model(_Register)
class _RegisterModel(models.PrimitiveModel):
    def __init__(self, manager: Any, register: _Register) -> None:
        super().__init__(manager, register, register.vector)


_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_LANES, _MASK = _Register(_FLOAT), _Register(ir.IntType(1))
_TABLE = types.Array


def _define(
    function: Any, operands: tuple[Any, ...], result: Any, emit: Callable[..., Any]
) -> None:
    """Teach numba ``function``; ``emit`` takes LLVM's builder and the operands, and returns the result."""

    def fits(given: Any, wanted: Any) -> bool:
        if wanted is _TABLE:
            return (
                isinstance(given, _TABLE) and given.dtype == types.float32 and given.layout == "C"
            )
        return isinstance(given, types.Number) if wanted is types.Number else bool(given == wanted)

    def result_type(a: Any = None, b: Any = None, c: Any = None) -> Any:
        given = [one for one in (a, b, c) if one is not None]
        return result if len(given) == len(operands) and all(map(fits, given, operands)) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def operand(value: Any, given: Any, wanted: Any) -> Any:
            if wanted is _TABLE:
                return context.make_array(given)(context, builder, value)
            if wanted is types.Number:
                return _splat(builder, context.cast(builder, value, given, types.float32))
            return value

        return emit(builder, *map(operand, values, signature.args, operands))

    type_callable(function)(lambda _: result_type)
    lower_builtin(
        function, *(_Register if isinstance(one, _Register) else one for one in operands)
    )(lower)


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.VectorType(value.type, LANES)(ir.Undefined), value, _INT(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT, LANES)(None))


def _instruction(name: str, *leading: str, **options: Any) -> Callable[..., Any]:
    return lambda builder, *values: getattr(builder, name)(*leading, *values, **options)


def _intrinsic(name: str, result: Any, **options: Any) -> Callable[..., Any]:
    def emit(builder: Any, value: Any) -> Any:
        declared = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(result, [value.type]), f"llvm.{name}"
        )
        return builder.call(declared, [value], **options)

    return emit


def _extreme(comparison: str) -> Callable[..., Any]:
    """Unlike NumPy's, it gives the second operand where either is NaN, as the processor's own instruction does."""
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


def _addresses(builder: Any, table: Any, places: Any, run: int) -> list[Any]:
    last = _splat(
        builder, builder.sitofp(builder.sub(table.nitems, table.nitems.type(run)), _FLOAT)
    )
    inside = _extreme("<")(builder, _extreme(">")(builder, places, _LANES.vector(None)), last)
    indices = builder.fptosi(inside, ir.VectorType(_INT, LANES))
    offsets = [
        builder.zext(builder.extract_element(indices, _INT(lane)), table.nitems.type)
        for lane in range(LANES)
    ]
    return [builder.gep(table.data, [offset]) for offset in offsets]


def _gather(builder: Any, table: Any, places: Any) -> Any:
    values = _LANES.vector(ir.Undefined)
    for lane, address in enumerate(_addresses(builder, table, places, 1)):
        values = builder.insert_element(values, builder.load(address), _INT(lane))
    return values


def _gather_four(builder: Any, table: Any, places: Any) -> Any:
    """Loads each lane's run at once, and transposes the runs of every four lanes as a 4 × 4 matrix."""

    def shuffled(a: Any, b: Any, order: Sequence[int]) -> Any:
        return builder.shuffle_vector(a, b, ir.VectorType(_INT, len(order))(list(order)))

    def joined(parts: list[Any]) -> Any:
        half = len(parts) // 2
        return (
            shuffled(joined(parts[:half]), joined(parts[half:]), range(4 * len(parts)))
            if half
            else parts[0]
        )

    def woven(a: Any, b: Any, first: int) -> Any:
        return shuffled(
            a,
            b,
            [four + first + n for four in range(0, LANES, 4) for n in (0, LANES, 1, LANES + 1)],
        )

    run = ir.VectorType(_FLOAT, 4).as_pointer()
    runs = [
        builder.load(builder.bitcast(one, run), align=4)
        for one in _addresses(builder, table, places, 4)
    ]
    rows = [joined(runs[n::4]) for n in range(4)]
    for _ in range(2):
        rows = [woven(rows[n], rows[n + 2], first) for n in (0, 1) for first in (0, 2)]
    return cgutils.pack_array(builder, rows)


def _define_all() -> None:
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
    for unary, name in ((abs, "fabs"), (np.sqrt, "sqrt"), (np.floor, "floor")):
        _define(unary, (_LANES,), _LANES, _intrinsic(f"{name}.v{LANES}f32", _LANES.vector))
    for reduction, name in ((np.min, "fmin"), (np.max, "fmax")):
        emit = _intrinsic(f"vector.reduce.{name}.v{LANES}f32", _FLOAT, fastmath=["nnan"])
        _define(reduction, (_LANES,), types.float32, emit)
    _define(operator.neg, (_LANES,), _LANES, _instruction("fneg"))
    _define(operator.getitem, (_LANES, types.intp), types.float32, _instruction("extract_element"))
    _define(operator.and_, (_MASK, _MASK), _MASK, _instruction("and_"))
    _define(operator.or_, (_MASK, _MASK), _MASK, _instruction("or_"))
    _define(
        operator.invert,
        (_MASK,),
        _MASK,
        lambda builder, mask: builder.xor(mask, _MASK.vector([1] * LANES)),
    )
    _define(
        np.any, (_MASK,), types.boolean, _intrinsic(f"vector.reduce.or.v{LANES}i1", ir.IntType(1))
    )
    _define(spread, (types.Number,), _LANES, lambda _, values: values)
    _define(lane_numbers, (), _LANES, lambda _: _LANES.vector(list(map(float, range(LANES)))))
    _define(gather, (_TABLE, _LANES), _LANES, _gather)
    _define(gather_four, (_TABLE, _LANES), types.UniTuple(_LANES, 4), _gather_four)


_define_all()
