"""StableHLO's elementwise operations on one entry, with XLA's results in the corner cases."""

from lpvdpc_jax.compiler.writer import BOOL, FLOATS, Unsupported, Value, Writer, literal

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
_INTRINSICS = {name: name for name in ("maximum", "minimum", "sqrt", "floor", "ceil")} | {
    "abs": "fabs",
    "round_nearest_afz": "round",
    "round_nearest_even": "rint",
}
_SAME_IN_C = ("log", "tan", "tanh", "sinh", "cosh", "asin", "acos", "atan", "atan2")
_LIBM = {name: name for name in _SAME_IN_C} | {
    "sine": "sin",
    "cosine": "cos",
    "exponential": "exp",
    "exponential_minus_one": "expm1",
    "log_plus_one": "log1p",
    "power": "pow",
    "remainder": "fmod",
}
NAMES = {*_ON_BOOLS, *_ON_FLOATS, *_INTRINSICS, *_LIBM}
NAMES |= {"not", "sign", "rsqrt", "square", "is_finite", "clamp", "select"}


def _suffix(kind: str) -> str:
    return {"double": "f64", "float": "f32"}.get(kind, kind)


def compare(out: Writer, direction: str, kind: str, a: Value, b: Value) -> Value:
    if kind in FLOATS:
        return out.let(f"fcmp {'u' if direction == 'ne' else 'o'}{direction} {kind} {a}, {b}")
    order = "" if direction in ("eq", "ne") else "u" if kind == BOOL else "s"
    return out.let(f"icmp {order}{direction} {kind} {a}, {b}")


def convert(out: Writer, source: str, target: str, value: Value) -> Value:
    if source == target:
        return value
    if target == BOOL:
        return compare(out, "ne", source, value, literal(0, source))
    if source in FLOATS and target not in FLOATS:  # Saturates, and takes NaN to zero.
        return out.call(f"llvm.fptosi.sat.{target}.{_suffix(source)}", target, source, value)
    if source in FLOATS:
        cast = "fpext" if target == "double" else "fptrunc"
    elif target in FLOATS:
        cast = "uitofp" if source == BOOL else "sitofp"
    else:
        cast = (
            "zext" if source == BOOL else "sext" if int(source[1:]) < int(target[1:]) else "trunc"
        )
    return out.let(f"{cast} {source} {value} to {target}")


def apply(out: Writer, name: str, kind: str, *values: Value) -> Value:
    """The operation `name`, whose last operand is of `kind`."""
    floating = kind in FLOATS
    instructions = _ON_FLOATS if floating else _ON_BOOLS if kind == BOOL else _ON_INTEGERS
    if name in instructions:
        return out.let(f"{instructions[name]} {kind} {', '.join(map(str, values))}")
    if name == "select":
        return out.select(values[0], kind, values[1], values[2])
    if name == "clamp":
        return apply(out, "minimum", kind, apply(out, "maximum", kind, *values[:2]), values[2])
    if name == "square":
        return apply(out, "multiply", kind, *values, *values)
    return (_on_floats if floating else _on_integers)(out, name, kind, *values)


def _on_floats(out: Writer, name: str, kind: str, *values: Value) -> Value:
    x, one = values[0], literal(1, kind)
    if name in _INTRINSICS:
        return out.call(f"llvm.{_INTRINSICS[name]}.{_suffix(kind)}", kind, kind, *values)
    if name in _LIBM:
        return out.call(_LIBM[name] + "f" * (kind == "float"), kind, kind, *values)
    if name == "rsqrt":
        return apply(out, "divide", kind, one, apply(out, "sqrt", kind, x))
    if name == "is_finite":
        return compare(out, "lt", kind, apply(out, "abs", kind, x), literal(float("inf"), kind))
    if name == "sign":
        unit = out.call(f"llvm.copysign.{_suffix(kind)}", kind, kind, one, x)
        return out.select(out.let(f"fcmp one {kind} {x}, 0.0"), kind, unit, x)
    raise Unsupported(f"{name} of {kind}")


def _on_integers(out: Writer, name: str, kind: str, *values: Value) -> Value:
    x, y = values[0], values[-1]
    if name in ("maximum", "minimum"):
        return out.call(f"llvm.s{name[:3]}.{kind}", kind, kind, x, y)
    if name == "not":
        return apply(out, "xor", kind, x, -1)
    if name == "negate":
        return apply(out, "subtract", kind, 0, x)
    if name == "abs":
        return apply(out, "maximum", kind, x, apply(out, "negate", kind, x))
    if name == "sign":
        return apply(out, "clamp", kind, -1, x, 1)
    if name in ("divide", "remainder"):
        # The processor traps on a divisor of 0, and on the least integer over -1.
        zero, minus_one = compare(out, "eq", kind, y, 0), compare(out, "eq", kind, y, -1)
        safe = out.select(apply(out, "or", BOOL, zero, minus_one), kind, 1, y)
        if name == "remainder":
            return out.select(zero, kind, x, out.let(f"srem {kind} {x}, {safe}"))
        quotient = out.let(f"sdiv {kind} {x}, {safe}")
        quotient = out.select(minus_one, kind, apply(out, "negate", kind, x), quotient)
        return out.select(zero, kind, -1, quotient)
    raise Unsupported(f"{name} of {kind}")
