"""A kernel's PTX as C, so that the very text which ptxas assembles runs on the host.

It follows NVIDIA's PTX ISA, and shares nothing with our compiler. An instruction that it does not
know is an error. `threads.c` has the checks of each access.
"""

import re
from pathlib import Path

_TYPE = re.compile(r"[busf](8|16|32|64)$|pred$")
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%"}
_INFIX |= {"and": "&", "or": "|", "xor": "^"}
_ORDER = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ROUNDING = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}
_DIRECTED = {"rz": "FE_TOWARDZERO", "rm": "FE_DOWNWARD", "rp": "FE_UPWARD"}
_LIBM = {"abs": "fabs", "sqrt": "sqrt", "fma": "fma", "min": "fmin", "max": "fmax"}
_LIBM |= {"ex2": "exp2", "lg2": "log2", "sin": "sin", "cos": "cos", "tanh": "tanh"}


def _member(kind):
    return "u8" if kind == "pred" else kind.replace("b", "u")


def _name(register):
    return register.replace("%", "_").replace(".", "_")


def _read(operand, kind):
    if operand[0] == "!":
        return f"!{_read(operand[1:], kind)}"
    if re.match(r"0[df]", operand):
        return f"((R){{.u64 = 0x{operand[2:]}ULL}}).{_member(kind)}"
    if re.match(r"-?\d", operand):
        return f"(({_member(kind)}){operand.rstrip('U')}ULL)" + "&1" * (kind == "pred")
    return f"{_name(operand)}.{_member(kind)}"


def _on_floats(name, options, kind, a, b=None, c=None):
    single = "f" * (kind == "f32")
    if name in _INFIX:
        return f"{a} {_INFIX[name]} {b}"
    if "NaN" in options:
        return f"isnan({a}) || isnan({b}) ? NAN : f{name}{single}({a}, {b})"
    if name in _LIBM:
        return f"{_LIBM[name]}{single}({', '.join(x for x in (a, b, c) if x)})"
    special = {"neg": f"-{a}", "rcp": f"1 / {a}", "rsqrt": f"1 / sqrt({a})"}
    return (special | {"copysign": f"copysign({b}, {a})"})[name]


def _on_integers(name, options, kind, given):
    bits = 1 if kind == "pred" else int(kind[1:])
    a, b, c = [*(_read(x, kind) for x in given), None, None][:3]
    counts = [f"({_read(x, 'u32')} & 255)" for x in given]
    if name in ("mul", "mad", "madc", "addc", "subc") or "cc" in options:
        value = f"(u128){a} {_INFIX[name[:3]]} {b}" if name[0] != "m" else f"(s128){a} * {b}"
        if name[0] == "m" and "wide" not in options:
            value = f"(u{bits})((u128){a} * {b} >> {bits * ('hi' in options)})"
        if c:
            value = (
                f"(u128)({value}) + {_read(given[2], f'u{2 * bits}') if 'wide' in options else c}"
            )
        if name[-1] == "c":
            value += " - carry" if name == "subc" else " + carry"
        return f"(sum = {value}, carry = sum >> {bits} & 1, sum)" if "cc" in options else value
    if name in _INFIX:
        return f"{a} {_INFIX[name]} {b}"
    if name in ("shl", "shr"):
        shift, count = "<<" if name == "shl" else ">>", _read(given[1], "u32")
        return f"(s128){a} {shift} ({count} < {bits} ? {count} : {bits})"
    if name == "shf":
        pair, count = f"((u64){b} << 32 | {a})", f"({c} & 31)" if "wrap" in options else None
        return f"{pair} << {count} >> 32" if "l" in options else f"{pair} >> {count}"
    if name == "bfe" and kind[0] == "s":
        return f"(s128)((s128){a} << (128 - {counts[1]} - {counts[2]})) >> (128 - {counts[2]})"
    if name == "bfe":
        return f"{a} >> {counts[1]} & (((u128)1 << {counts[2]}) - 1)"
    if name == "bfi":
        mask = f"((((u128)1 << {counts[3]}) - 1) << {counts[2]})"
        return f"({b} & ~{mask}) | ((u128){a} << {counts[2]} & {mask})"
    if name == "prmt" and not options:
        return f"permuted({a}, {b}, {c})"
    return {
        "min": f"{a} < {b} ? {a} : {b}",
        "max": f"{a} > {b} ? {a} : {b}",
        "abs": f"{a} < 0 ? -{a} : {a}",
        "neg": f"-{a}",
        "not": f"!{a}" if bits == 1 else f"~{a}",
        "clz": f"{a} ? __builtin_clzll({a}) - {64 - bits} : {bits}",
        "popc": f"__builtin_popcountll({a})",
    }[name]


def _compared(test, kind, a, b):
    if test in ("nan", "num"):
        return f"{'!' * (test == 'num')}isunordered({a}, {b})"
    found = f"{a} {_ORDER[test[:2]]} {b}"
    if kind[0] != "f":
        return found
    return f"isunordered({a}, {b}) || {found}" if test[2:] else f"!isunordered({a}, {b}) && {found}"


def _converted(options, target, source, x):
    x = next((f"{_ROUNDING[o]}({x})" for o in options if o in _ROUNDING), x)
    if "sat" in options and target[0] == "f":
        return f"fmin(fmax({x}, 0), 1)"
    if source[0] == "f" and target[0] != "f":
        span = 2 ** (int(target[1:]) - (target[0] == "s"))
        return f"saturated({x}, {-span * (target[0] == 's')}.0L, {span - 1}.0L)"
    return f"({target}){x}"


def _access(name, options, kind, operands):
    address, values = operands[::-1] if name == "ld" else operands
    space = next((x for x in ("local", "global", "param") if x in options), "generic")
    base, _, offset = address.strip("[]").partition("+")
    values, size = re.findall(r"[^{}, ]+", values), int(kind[1:]) // 8
    start = f"{_read(base, 'u64')} + {offset or 0}"
    if space == "param":
        lines = [f"at = (u64){base} + {offset or 0};"]
    else:
        lines = [f"at = {space}({start}, {size * len(values)}, {int(name == 'st')});"]
    for k, x in enumerate(values):
        entry = f"(({_member(kind)} *)at)[{k}]"
        target = f"{_name(x)}.{kind if kind[0] == 'f' else 'u64'}"
        lines.append(f"{target} = {entry};" if name == "ld" else f"{entry} = {_read(x, kind)};")
    return " ".join(lines)


def _moved(kind, target, source):
    parts = re.findall(r"[^{}, ]+", target if target[0] == "{" else source)
    bits = int(kind[1:]) // len(parts) if len(parts) > 1 else 0
    if target[0] == "{":
        whole = _read(source, kind)
        return " ".join(f"{_name(x)}.u{bits} = {whole} >> {k * bits};" for k, x in enumerate(parts))
    joined = " | ".join(f"(u64){_read(x, f'u{bits}')} << {k * bits}" for k, x in enumerate(parts))
    return f"{_read(target, kind)} = {joined if bits else _read(source, kind)};"


def _instruction(text):
    if guarded := re.match(r"@(\S+)\s+(.*)", text, re.DOTALL):
        return f"if ({_read(guarded[1], 'pred')}) {{ {_instruction(guarded[2])} }}"
    opcode, *rest = text.split(maxsplit=1)
    name, *options = opcode.split(".")
    operands = [x.strip() for x in re.findall(r"\s*(?:\{.*?\}|\(.*?\)|[^,]+)", "".join(rest), re.S)]
    if name in ("ret", "bra"):
        return f"goto {operands[0]};" if operands else "return;"
    if name == "call":
        arguments = re.findall(r"\w+", " ".join(x for x in operands if x[0] == "("))
        return f"{next(x for x in operands if x[0] != '(')}({', '.join(arguments)});"
    kinds = [x for x in options if _TYPE.match(x)]
    options, kind = [x for x in options if x not in kinds], kinds[-1]
    if name in ("ld", "st"):
        return _access(name, options, kind, operands)
    if name in ("mov", "cvta"):
        return _moved(kind, *operands)
    target, *given = operands
    if name == "atom" and "add" in options and kind == "u64":
        base, _, offset = given[0].strip("[]").partition("+")
        place = f"{_read(base, kind)} + {offset or 0}"
        return f"{_read(target, kind)} = added({place}, {_read(given[1], kind)});"
    values = [_read(x, kind) for x in given]
    if name == "setp" and len(given) == 2:
        value = _compared(options[0], kind, *values)
    elif name == "selp":
        value = f"{_read(given[2], 'pred')} ? {values[0]} : {values[1]}"
    elif name == "cvt":
        value, kind = _converted(options, *kinds, values[0]), kinds[0]
    elif kind[0] == "f":
        value = _on_floats(name, options, kind, *values)
    else:
        value = _on_integers(name, options, kind, given)
    line = f"{_name(target)}.{kind if kind[0] == 'f' and name != 'setp' else 'u64'} = {value};"
    mode = next((_DIRECTED[x] for x in options if x in _DIRECTED), None)
    return f"fesetround({mode}); {line} fesetround(FE_TONEAREST);" if mode else line


def _declared(text):
    words = text.replace(",", " ").split()
    if words[0] == ".reg":
        names = []
        for word in words[2:]:
            stem, _, count = word.rstrip(">").partition("<")
            names += [f"{stem}{k}" for k in range(int(count))] if count else [stem]
        return f"R {', '.join(map(_name, names))};"
    name, _, size = words[-1].rstrip("]").partition("[")
    if words[0] == ".local":
        return f"FRAME({name}, {size});"
    return {".param": f"ALIGNED u8 {name}[{size or 8}];", ".pragma": ""}[words[0]]


def _body(text):
    lines = []
    for part in re.findall(r"\s*([{}]|\$\w+:|[^;\s][^;]*;)", text):
        if part[-1] != ";":
            lines.append(part + ";" * (part[-1] == ":"))
        elif part[0] == ".":
            lines.append(_declared(part[:-1]))
        else:
            lines.append(f"counts.instructions++; {_instruction(part[:-1])}")
    return "\n".join(lines)


def as_c(ptx):
    ptx = re.sub(r"//.*", "", ptx)
    parts, tables = [Path(__file__).with_name("threads.c").read_text()], []
    for name, size, data in re.findall(r"\.global .*? \.b8 ([\w$]+)\[(\d+)\](.*?);", ptx):
        parts.append(f"static ALIGNED u8 {name}_[{size}]{data}; static R {name};")
        tables.append(f"{name}.u64 = (u64){name}_; table({name}.u64, {size});")
    head = r"^(?:\.visible )?\.(?:func|entry)\s+(\([^()]*\))?\s*(\w+)\s*(\([^()]*\))\s*"
    for result, name, given, body in re.findall(head + r"(;|\{.*?^\})", ptx, re.S | re.M):
        names = re.findall(r"\.param[^,)]* (\w+)(?:\[\d+\])?\s*[,)]", result + given)
        parts.append(f"static void {name}({', '.join(f'void *{x}' for x in names)})")
        parts.append(";" if body == ";" else f"{{ u64 at; u128 sum; int carry; {_body(body)} }}")
        if name == "run":
            arguments = ", ".join(f"given[{k}]" for k in range(len(names)))
            parts.append(f"static void thread(void **given) {{ run({arguments}); }}")
    return "\n".join([*parts, f"static void tables(void) {{ {' '.join(tables)} }}"])
