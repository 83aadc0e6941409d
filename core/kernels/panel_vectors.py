"""`simd`'s operations on panels and scores as LLVM vectors. They use numba's internals, as `vectors` does."""

from collections.abc import Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from corestream.kernels.lanes import BLOCK, LANES
from corestream.kernels.vectors import RELAXED, load, shuffle

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_WORDS = ir.VectorType(ir.IntType(32), LANES)
_SHORTS = ir.VectorType(ir.IntType(16), 2 * LANES)
_MASK = ir.IntType(64)


@intrinsic
def score_panel(_: Any, rows: Any, panels: Any, panel: Any, picks: Any, scores: Any, shift: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, right, pairs, out = _arrays(context, builder, signature, args, (0, 1, 3, 4))
        stride, depth = (builder.extract_value(array.shape, 1) for array in (left, right))
        width = builder.sub(depth, depth.type(1))
        lines = builder.gep(builder.bitcast(right.data, _FLOATS.as_pointer()), [builder.mul(args[2], depth)])
        constants = builder.load(builder.gep(lines, [width]), align=4)

        def add(total: Any, value: Any, line: Any) -> Any:
            return builder.fadd(total, builder.fmul(value, line, flags=RELAXED), flags=("contract",))

        for _, at, total in _sums(
            context, builder, pairs, (left.data, stride), (lines, width), constants, add
        ):
            _store(builder, total, out.data, builder.add(at, args[5]))
        return context.get_dummy_value()

    return types.void(rows, panels, types.intp, picks, scores, types.intp), generate


@intrinsic
def score_short_panel(
    _: Any, rows: Any, steps: Any, panels: Any, terms: Any, panel: Any, picks: Any, scores: Any, shift: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left, row_steps, right, lane_terms, pairs, out = _arrays(
            context, builder, signature, args, (0, 1, 2, 3, 5, 6)
        )
        columns, depth = (builder.extract_value(array.shape, 1) for array in (left, right))
        # Columns travel as 32-bit words.
        is_bytes = rows.dtype.bitwidth == 8
        words = (
            builder.bitcast(left.data, _WORDS.element.as_pointer()),
            builder.lshr(columns, columns.type(2 if is_bytes else 1)),
        )
        lines = builder.gep(builder.bitcast(right.data, _WORDS.as_pointer()), [builder.mul(args[4], depth)])
        first = builder.mul(args[4], depth.type(3 * LANES))
        lane_steps, constants, starts = (
            load(builder, lane_terms.data, builder.add(first, depth.type(at * LANES)), _FLOATS)
            for at in range(3)
        )

        def add(total: Any, value: Any, line: Any) -> Any:
            if is_bytes:
                return builder.add(total, _byte_products(context, builder, value, line))
            # LLVM knows this pattern as one instruction: pmaddwd on x86, or vpdpwssd where there is one.
            wide = ir.VectorType(_WORDS.element, 2 * LANES)
            sides = (builder.sext(builder.bitcast(side, _SHORTS), wide) for side in (value, line))
            return builder.add(total, _pair_sums(builder, builder.mul(*sides)))

        zero = _SHORTS(None) if is_bytes else _WORDS(None)
        for row, at, total in _sums(context, builder, pairs, words, (lines, depth), zero, add):
            if is_bytes:
                # The sums may have wrapped on the way, and come right at the end.
                total = _pair_sums(builder, total)
                total = builder.add(total, builder.trunc(builder.fptosi(starts, _WORDS), total.type))
            step = builder.fmul(lane_steps, _splat(builder, builder.load(builder.gep(row_steps.data, [row]))))
            score = builder.fadd(builder.fmul(builder.sitofp(total, _FLOATS), step), constants)
            _store(builder, score, out.data, builder.add(at, args[7]))
        return context.get_dummy_value()

    return types.void(rows, steps, panels, terms, types.intp, picks, scores, types.intp), generate


def _byte_products(context: Any, builder: Any, unsigned: Any, signed: Any) -> Any:
    """The products of two vectors' bytes, added in pairs as int16."""
    sides = [builder.bitcast(side, ir.VectorType(ir.IntType(8), 4 * LANES)) for side in (unsigned, signed)]
    if not _has(context, "avx2", 3):
        wide = ir.VectorType(_SHORTS.element, 4 * LANES)
        return _pair_sums(builder, builder.mul(builder.zext(sides[0], wide), builder.sext(sides[1], wide)))

    def instruction(name: str, first: Any, second: Any) -> Any:
        kind = ir.FunctionType(ir.VectorType(_SHORTS.element, first.type.count // 2), [first.type] * 2)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [first, second])

    if _has(context, "avx512bw", 4):
        return instruction("llvm.x86.avx512.pmaddubs.w.512", *sides)
    halves = (
        [shuffle(builder, side, side, list(range(at, at + 2 * LANES))) for side in sides]
        for at in (0, 2 * LANES)
    )
    low, high = (instruction("llvm.x86.avx2.pmadd.ub.sw", *half) for half in halves)
    return shuffle(builder, low, high, list(range(2 * LANES)))


def _pair_sums(builder: Any, vector: Any) -> Any:
    lanes = (list(range(at, vector.type.count, 2)) for at in (0, 1))
    return builder.add(*(shuffle(builder, vector, vector, each) for each in lanes))


def _has(context: Any, feature: str, version: int) -> bool:
    """Whether numba's target has an x86 `feature`, which every processor from x86-64-v`version` on has."""
    _, cpu, features = context.codegen().magic_tuple()
    return f"+{feature}" in features.split(",") or cpu in (f"x86-64-v{version}", "x86-64-v4")


def _sums(
    context: Any, builder: Any, pairs: Any, rows: Any, lines: Any, start: Any, add: Any
) -> Iterator[tuple[Any, Any, Any]]:
    """Emit the loop of a block of rows over a panel's lines. Yields each row, its place and its sums.

    `rows` is a pointer and a stride, and `lines` a pointer and a count.
    """
    # AVX2 has registers for half of the sums at a time.
    at_once = BLOCK if _has(context, "avx512f", 4) else BLOCK // 2

    def pick(place: int, field: int) -> Any:
        return builder.load(builder.gep(pairs.data, [rows[1].type(2 * place + field)]))

    for block in (range(first, first + at_once) for first in range(0, BLOCK, at_once)):
        starts = [builder.gep(rows[0], [builder.mul(pick(place, 0), rows[1])]) for place in block]
        sums = [cgutils.alloca_once_value(builder, start) for _ in block]
        with cgutils.for_range(builder, lines[1]) as loop:
            line = builder.load(builder.gep(lines[0], [loop.index]), align=4)
            for row, total in zip(starts, sums, strict=True):
                value = _splat(builder, builder.load(builder.gep(row, [loop.index])))
                builder.store(add(builder.load(total), value, line), total)
        for place, total in zip(block, sums, strict=True):
            yield pick(place, 0), pick(place, 1), builder.load(total)


@intrinsic
def lane_bar(_: Any, scores: Any, start: Any, stop: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        infinity = ir.Constant(_FLOATS, [float("inf")] * LANES)
        running = cgutils.alloca_once_value(builder, infinity)
        with cgutils.for_range_slice(builder, args[1], args[2], args[1].type(LANES)) as (offset, _):
            builder.store(
                _least(builder, load(builder, data, offset, _FLOATS), builder.load(running)), running
            )
        minima = builder.load(running)
        ranks = _WORDS(None)
        for lane in range(LANES):
            other = shuffle(builder, minima, minima, [lane] * LANES)
            ranks = builder.sub(ranks, builder.sext(builder.fcmp_ordered("<=", other, minima), _WORDS))
        enough = builder.icmp_signed(">=", ranks, _splat(builder, builder.trunc(args[3], _WORDS.element)))
        bars = builder.select(enough, minima, infinity)
        while (half := bars.type.count // 2) > 0:
            halves = (shuffle(builder, bars, bars, list(range(at, at + half))) for at in (0, half))
            bars = _least(builder, *halves)
        return builder.extract_element(bars, ir.IntType(32)(0))

    return types.float32(scores, types.intp, types.intp, types.intp), generate


@intrinsic
def find_at_most(_: Any, scores: Any, start: Any, stop: Any, bar: Any, found: Any, taken: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, out = (context.make_array(signature.args[n])(context, builder, args[n]).data for n in (0, 4))
        whole, bars = args[1].type, _splat(builder, args[3])
        count, left = cgutils.alloca_once_value(builder, args[5]), cgutils.alloca_once(builder, _MASK)
        last = builder.sub(args[2], whole(LANES))
        with cgutils.for_range_slice(builder, args[1], args[2], whole(_MASK.width)) as (offset, _):
            mask = _MASK(0)
            for first in range(0, _MASK.width, LANES):
                at = builder.add(offset, whole(first))
                inside = builder.icmp_signed("<=", at, last)
                hits = builder.fcmp_ordered(
                    "<=", load(builder, data, builder.select(inside, at, last), _FLOATS), bars
                )
                bits = builder.shl(
                    builder.zext(builder.bitcast(hits, ir.IntType(LANES)), _MASK), _MASK(first)
                )
                mask = builder.or_(mask, builder.select(inside, bits, _MASK(0)))
            builder.store(mask, left)

            def record() -> None:
                mask, at = builder.load(left), builder.load(count)
                lane = builder.cttz(mask, ir.IntType(1)(0))
                builder.store(builder.add(builder.sub(offset, args[1]), lane), builder.gep(out, [at]))
                builder.store(builder.add(at, builder.zext(_any(builder, mask), whole)), count)
                builder.store(builder.and_(mask, builder.sub(mask, _MASK(1))), left)

            # The first two hits of a mask take no branch, since whether it has them is a coin toss.
            record()
            record()
            test, body, end = (builder.append_basic_block() for _ in range(3))
            builder.branch(test)
            with builder.goto_block(test):
                builder.cbranch(_any(builder, builder.load(left)), body, end)
            with builder.goto_block(body):
                record()
                builder.branch(test)
            builder.position_at_end(end)
        return builder.load(count)

    return types.intp(scores, types.intp, types.intp, types.float32, found, types.intp), generate


def _splat(builder: Any, value: Any) -> Any:
    one = builder.insert_element(ir.Constant(ir.VectorType(value.type, 1), None), value, ir.IntType(32)(0))
    return shuffle(builder, one, one, [0] * LANES)


def _least(builder: Any, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", first, second), first, second)


def _any(builder: Any, mask: Any) -> Any:
    return builder.icmp_unsigned("!=", mask, _MASK(0))


def _arrays(context: Any, builder: Any, signature: Any, args: Any, places: tuple[int, ...]) -> list[Any]:
    return [context.make_array(signature.args[n])(context, builder, args[n]) for n in places]


def _store(builder: Any, vector: Any, data: Any, offset: Any) -> None:
    builder.store(vector, builder.bitcast(builder.gep(data, [offset]), vector.type.as_pointer()), align=4)
