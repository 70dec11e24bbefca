"""StableHLO's elementwise operations on one entry, with XLA's results in the corner cases."""

import math

from lpvdpc_jax.compiler.values import BOOL, FLOATS, Unsupported, Value, bits, literal
from lpvdpc_jax.compiler.writer import Writer

_BITWISE = {"and": "and", "or": "or", "xor": "xor"}
_ON_BOOLS = _BITWISE | {"add": "or", "maximum": "or", "multiply": "and", "minimum": "and"}
_ON_INTEGERS = _BITWISE | {"add": "add", "subtract": "sub", "multiply": "mul"}
_ON_FLOATS = {
    "add": "fadd",
    "subtract": "fsub",
    "multiply": "fmul",
    "divide": "fdiv",
    "negate": "fneg",
}
_INTRINSICS = {name: name for name in ("maximum", "minimum", "sqrt", "floor", "ceil", "fma")} | {
    "abs": "fabs",
    "round_nearest_afz": "round",
    "round_nearest_even": "rint",
}
_SAME_IN_C = ("log", "log2", "exp2", "cbrt", "erf", "erfc", "lgamma", "tan", "atan", "atan2")
_SAME_IN_C += ("asin", "acos", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh")
_LIBM = {name: name for name in _SAME_IN_C} | {
    "sine": "sin",
    "cosine": "cos",
    "exponential": "exp",
    "exponential_minus_one": "expm1",
    "log_plus_one": "log1p",
    "power": "pow",
    "remainder": "fmod",
    "next_after": "nextafter",
}
_LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)  # Multiples of the first part are exact.
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}
# LLVM calls these for an intrinsic that the processor lacks.
C_FUNCTIONS = {*_LIBM.values(), "sqrt", "floor", "ceil", "fma", "round", "rint"}
CALLED = {*_LIBM, "logistic"}
NAMES = {*_ON_BOOLS, *_ON_FLOATS, *_INTRINSICS, *_LIBM, *_SHIFTS}
NAMES |= {"not", "sign", "rsqrt", "logistic", "square", "is_finite", "clamp", "select"}


def is_unsigned(kind: str) -> bool:
    return kind == BOOL or kind.startswith("u")


def _sign(kind: str) -> str:
    """The letter with which LLVM tells an operation on signed integers from its twin."""
    return "u" if is_unsigned(kind) else "s"


def compare(out: Writer, direction: str, kind: str, a: Value, b: Value) -> Value:
    if kind in FLOATS:
        return out.apply(f"fcmp {'u' if direction == 'ne' else 'o'}{direction}", kind, a, b)
    order = "" if direction in ("eq", "ne") else _sign(kind)
    return out.apply(f"icmp {order}{direction}", kind, a, b)


def compare_totally(out: Writer, direction: str, kind: str, a: Value, b: Value) -> Value:
    """Floats in the order -NaN, -inf, -0, 0, inf, NaN."""
    whole = f"i{bits(kind)}"

    def rank(value: Value) -> Value:
        raw = bitcast(out, kind, whole, value)
        flipped = apply(out, "xor", whole, raw, 2 ** (bits(kind) - 1) - 1)
        return out.select(compare(out, "lt", whole, raw, 0), whole, flipped, raw)

    return compare(out, direction, whole, rank(a), rank(b))


def bitcast(out: Writer, source: str, target: str, value: Value) -> Value:
    return out.cast("bitcast", source, target, value)


def convert(out: Writer, source: str, target: str, value: Value) -> Value:
    if source == target:
        return value
    if target == BOOL:
        return compare(out, "ne", source, value, literal(0, source))
    if source in FLOATS and target not in FLOATS:  # Saturates, and takes NaN to zero.
        return out.intrinsic(f"fpto{_sign(target)}i.sat", source, value, result=target)
    if source in FLOATS:
        cast = "fpext" if target == "double" else "fptrunc"
    elif target in FLOATS:
        cast = f"{_sign(source)}itofp"
    elif bits(source) < bits(target):
        cast = "zext" if is_unsigned(source) else "sext"
    else:
        cast = "bitcast" if bits(source) == bits(target) else "trunc"
    return out.cast(cast, source, target, value)


def apply(out: Writer, name: str, kind: str, *values: Value) -> Value:
    """The operation `name`, whose last operand is of `kind`."""
    floating = kind in FLOATS
    instructions = _ON_FLOATS if floating else _ON_BOOLS if kind == BOOL else _ON_INTEGERS
    if name in instructions:
        return out.apply(instructions[name], kind, *values)
    if name == "select":
        return out.select(values[0], kind, values[1], values[2])
    if name == "clamp":
        return apply(out, "minimum", kind, apply(out, "maximum", kind, *values[:2]), values[2])
    if name == "square":
        return apply(out, "multiply", kind, *values, *values)
    return (_on_floats if floating else _on_integers)(out, name, kind, *values)


def _tanh(out: Writer, x: Value) -> Value:
    """To a few units in the last place. A learned predictor takes hundreds in a step, and the C
    library would take them one lane at a time."""
    kind = "double"

    def number(value: float) -> Value:
        return literal(value, kind)

    def times_plus(*values: Value) -> Value:
        return out.intrinsic("fmuladd", kind, *values)

    size, far = apply(out, "abs", kind, x), number(20)
    size = out.select(compare(out, "gt", kind, size, far), kind, far, size)
    twice, rounder = apply(out, "add", kind, size, size), number(1.5 * 2**52)
    # exp(twice) = 2**k exp(r). Adding `rounder` leaves k in the lowest bits.
    shifted = times_plus(twice, number(1 / math.log(2)), rounder)
    k, r = apply(out, "subtract", kind, shifted, rounder), twice
    for part in _LOG_2:
        r = times_plus(k, number(-part), r)
    exponent = out.apply("shl", "i64", bitcast(out, kind, "i64", shifted), 52)
    power = bitcast(out, "i64", kind, out.apply("add", "i64", exponent, 1023 << 52))
    # Taylor's series of (exp(r) - 1 - r) / r**2, in two halves that do not wait for each other.
    square, halves = apply(out, "square", kind, r), []
    for last in (13, 12):
        total = number(1 / math.factorial(last))
        for order in range(last - 2, 1, -2):
            total = times_plus(total, square, number(1 / math.factorial(order)))
        halves.append(total)
    small = times_plus(times_plus(halves[0], r, halves[1]), square, r)
    above_one = times_plus(power, small, apply(out, "subtract", kind, power, number(1)))
    ratio = apply(out, "divide", kind, above_one, apply(out, "add", kind, above_one, number(2)))
    return out.intrinsic("copysign", kind, ratio, x)


def _on_floats(out: Writer, name: str, kind: str, *values: Value) -> Value:
    x, one = values[0], literal(1, kind)
    if name in _INTRINSICS:
        return out.intrinsic(_INTRINSICS[name], kind, *values)
    if name == "tanh" and kind == "double" and not out.plain:
        return _tanh(out, x)
    if name in _LIBM:
        return out.call(_LIBM[name] + "f" * (kind == "float"), kind, *values)
    if name == "rsqrt":
        return apply(out, "divide", kind, one, apply(out, "sqrt", kind, x))
    if name == "logistic":
        decay = apply(out, "exponential", kind, apply(out, "negate", kind, x))
        return apply(out, "divide", kind, one, apply(out, "add", kind, one, decay))
    if name == "is_finite":
        return compare(out, "lt", kind, apply(out, "abs", kind, x), literal(float("inf"), kind))
    if name == "sign":
        unit = out.intrinsic("copysign", kind, one, x)
        return out.select(out.apply("fcmp one", kind, x, literal(0, kind)), kind, unit, x)
    raise Unsupported(f"{name} of {kind}")


def _on_integers(out: Writer, name: str, kind: str, *values: Value) -> Value:
    x, y = values[0], values[-1]
    if name in ("maximum", "minimum"):
        return out.intrinsic(f"{_sign(kind)}{name[:3]}", kind, x, y)
    if name == "not":
        return apply(out, "xor", kind, x, -1)
    if name == "negate":
        return apply(out, "subtract", kind, 0, x)
    if name == "abs":
        return apply(out, "maximum", kind, x, apply(out, "negate", kind, x))
    if name == "sign":
        return apply(out, "clamp", kind, -1, x, 1)
    if name in _SHIFTS:
        # LLVM leaves a shift by the whole width undefined, and in XLA every bit goes.
        last = bits(kind) - 1
        fits = out.apply("icmp ule", kind, y, last)
        shifted = out.apply(_SHIFTS[name], kind, x, out.select(fits, kind, y, last))
        return shifted if name == "shift_right_arithmetic" else out.select(fits, kind, shifted, 0)
    if name in ("divide", "remainder"):
        # The processor traps on a divisor of 0, and on the least integer over -1.
        zero = compare(out, "eq", kind, y, 0)
        minus_one = "false" if is_unsigned(kind) else compare(out, "eq", kind, y, -1)
        safe = out.select(apply(out, "or", BOOL, zero, minus_one), kind, 1, y)
        result = out.apply(f"{_sign(kind)}{name[:3]}", kind, x, safe)
        if name == "remainder":
            return out.select(zero, kind, x, result)
        result = out.select(minus_one, kind, apply(out, "negate", kind, x), result)
        return out.select(zero, kind, -1, result)
    raise Unsupported(f"{name} of {kind}")
