"""From the LLVM text of a `plain` translation to C99, line by line."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.compiler.values import BOOL, FLOATS, Unsupported, bits, dtype_of

_SIGNS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "and": "&", "or": "|"}
_SIGNS |= {"xor": "^", "shl": "<<", "shr": ">>", "max": ">", "min": "<"}
_SIGNS |= {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_LOCAL = re.compile(r"\bv\d+\b")
_CONSTANT = re.compile(r'@(\w+) = internal constant \[\d+ x i8\] c"(.*)"')


class _Line(NamedTuple):
    text: str
    defines: str | None = None  # If so, it may go unless that is read.


def array_of(kind: str) -> str:
    """The member of the state that holds the arrays of this kind."""
    return f"{kind}_cells"


class Printer:
    """Each function takes `s`, a pointer to a struct with an `array_of` each kind.

    Args:
        narrow: Whether 64-bit integers serve only as indices, so that 32 bits do.
    """

    def __init__(self, narrow: bool) -> None:
        self._narrow = narrow
        self._helpers: dict[str, str] = {}
        self._tables: dict[bytes, tuple[str, str]] = {}
        self._data: dict[str, bytes] = {}
        self._pointers: dict[str, tuple[str, str]] = {}

    def type_of(self, kind: str, signed: bool = True) -> str:
        if kind in FLOATS or kind == BOOL:
            return "int" if kind == BOOL else kind
        return f"{'u' * (not signed)}int{min(bits(kind), 32 if self._narrow else 64)}_t"

    def preamble(self, code: str) -> str:
        """The constants and the helpers that this code needs."""
        texts = {name: text for name, text in self._tables.values()} | self._helpers
        return "\n".join(text for name, text in texts.items() if re.search(rf"\b{name}\b", code))

    def _value(self, kind: str, token: str) -> str:
        if token[0] == "%":
            return token[1:]
        if kind in FLOATS:
            return number(np.uint64(int(token, 16)).view(np.float64), kind)
        whole = {"true": 1, "false": 0}.get(token) if token[0] in "tf" else int(token)
        assert whole is not None
        if kind == BOOL:
            return str(whole & 1)
        half = 2 ** (bits(kind) - 1)
        whole = (whole + half) % (2 * half) - half
        return str(whole) if whole >= 0 else f"({whole + 1} - 1)"

    def _unsigned(self, kind: str, value: str) -> str:
        return value if kind == BOOL else f"({self.type_of(kind, False)}){value}"

    def _helper(self, name: str, result: str, arguments: str, body: str, *values: str) -> str:
        self._helpers[name] = f"static {result} {name}({arguments}) {{ {body} }}"
        return f"{name}({', '.join(values)})"

    def _entry(self, kind: str, pointer: str) -> str:
        base, index = self._pointers.get(pointer, (pointer, "0"))
        if base[0] != "@":
            return f"s->{array_of(kind)}[{int(base) // dtype_of(kind).itemsize} + {index}]"
        data = self._data[base[1:]]
        if (key := kind.encode() + data) not in self._tables:
            name, entries = f"table{len(self._tables)}", np.frombuffer(data, dtype_of(kind))
            cells = [
                number(x, kind) if kind in FLOATS else self._value(kind, str(x)) for x in entries
            ]
            self._tables[key] = name, table(self.type_of(kind), name, cells)
        return f"{self._tables[key][0]}[{index}]"

    def _binary(self, name: str, kind: str, a: str, b: str, wraps: bool) -> str:
        sign, own = _SIGNS[name[-3:]], self.type_of(kind)
        if kind in FLOATS or not wraps or name in ("and", "or", "xor", "sdiv", "srem", "ashr"):
            return f"{a} {sign} {b}"
        # A signed overflow is undefined, and small unsigned types are promoted to signed ones.
        return f"({own})((0u + {self._unsigned(kind, a)}) {sign} {self._unsigned(kind, b)})"

    def _compare(self, test: str, kind: str, a: str, b: str) -> str:
        if a == b and kind not in FLOATS:
            return str(int(test[-2:] in ("eq", "le", "ge")))
        if test == "one":
            return f"({a} < {b}) | ({a} > {b})"
        if test[0] == "u" and kind not in FLOATS:
            a, b = self._unsigned(kind, a), self._unsigned(kind, b)
        return f"{a} {_SIGNS[test[-2:]]} {b}"

    def _cast(self, name: str, source: str, target: str, value: str) -> str:
        own, other = self.type_of(target), self.type_of(source)
        if name == "bitcast" and (source in FLOATS) != (target in FLOATS):
            body = f"{own} y; memcpy(&y, &x, sizeof y); return y;"
            return self._helper(f"{target}_of_{source}", own, f"{other} x", body, value)
        return f"({own}){self._unsigned(source, value) if name in ('zext', 'uitofp') else value}"

    def _call(self, name: str, result: str, kind: str, values: list[str]) -> str:
        own, short = self.type_of(kind), name.removeprefix("llvm.")
        if short == "fmuladd":
            return "{} * {} + {}".format(*values)
        if short in ("maximum", "minimum"):
            body = f"return a != a || a {_SIGNS[short[:3]]} b ? a : b;"
            return self._helper(f"{short}_{kind}", own, f"{own} a, {own} b", body, *values)
        if short[1:] in ("max", "min"):
            test = self._compare(short[0] + ("gt" if "max" in short else "lt"), kind, *values)
            return "{} ? {} : {}".format(test, *values)
        if short.endswith(".sat"):
            signed, whole = short[4] == "s", self.type_of(result)
            exact = self.type_of(result, signed)
            most = exact[:-2].upper() + "_MAX"
            least = most.replace("MAX", "MIN") if signed else "0"
            body = f"x >= ({own}){most} ? {most} : x <= ({own}){least} ? {least} : ({exact})x"
            body = f"return x != x ? 0 : ({whole})({body});"
            return self._helper(f"{exact}_from_{kind}", whole, f"{own} x", body, *values)
        return f"{short}{'f' * (kind == 'float' and short != name)}({', '.join(values)})"

    def _expression(self, words: list[str]) -> tuple[str, str]:
        """Its kind and its text."""
        value = self._value
        match words:
            case ["load", kind, "ptr", pointer, *_]:
                return kind, self._entry(kind, pointer)
            case ["fneg", kind, a]:
                return kind, f"-{value(kind, a)}"
            case ["icmp" | "fcmp", test, kind, a, b]:
                return BOOL, self._compare(test, kind, value(kind, a), value(kind, b))
            case ["select", _, test, kind, a, _, b]:
                return kind, f"{value(BOOL, test)} ? {value(kind, a)} : {value(kind, b)}"
            case [name, source, a, "to", target]:
                return target, self._cast(name, source, target, value(source, a))
            case ["call", result, name, kind, *rest]:
                return result, self._call(
                    name[1:], result, kind, [value(kind, a) for a in rest[::2]]
                )
            case [name, "nsw", kind, a, b] | [name, kind, a, b] if name[-3:] in _SIGNS:
                wraps = "nsw" not in words
                return kind, self._binary(name, kind, value(kind, a), value(kind, b), wraps)
        raise Unsupported(f"the instruction {words[0]}")

    def _statements(self, lines: list[list[str]], kinds: dict[str, str]) -> Iterator[_Line]:
        moves: dict[str, list[_Line]] = {}  # A phi's value is handed over by the block before.
        for name, _, _, kind, *pairs in (words for words in lines if words[2:3] == ["phi"]):
            kinds[name[1:]] = kinds[spare := f"v0{name[2:]}"] = kind
            for value, block in zip(pairs[::2], pairs[1::2], strict=True):
                move = _Line(f"{spare} = {self._value(kind, value)};", spare)
                moves.setdefault(block[1:], []).append(move)
        block = "start"
        for words in lines:
            if words[0] in ("br", "switch"):
                yield from moves.get(block, [])
            match words:
                case [label] if label.endswith(":"):
                    block = label[:-1]
                    yield _Line(f"at_{label};")
                case [name, "=", "phi", *_]:
                    yield _Line(f"{name[1:]} = v0{name[2:]};", name[1:])
                case [name, "=", "getelementptr", _, kind, _, base, _, index]:
                    base, index = (index, "0") if base == "%memory" else (base, index)
                    base = self._pointers.get(base, (base,))[0]
                    self._pointers[name] = (base, self._value("i64", index))
                case [name, "=", *rest]:
                    kinds[name[1:]], text = self._expression(rest)
                    yield _Line(f"{name[1:]} = {text};", name[1:])
                case ["store", kind, value, "ptr", pointer, *_]:
                    yield _Line(f"{self._entry(kind, pointer)} = {self._value(kind, value)};")
                case ["br", "label", label]:
                    yield _Line(f"goto at_{label[1:]};")
                case ["br", _, test, _, yes, _, no]:
                    yield _Line(f"if ({self._value(BOOL, test)}) goto at_{yes[1:]};")
                    yield _Line(f"goto at_{no[1:]};")
                case ["switch", kind, choice, _, default, *cases]:
                    for k, label in zip(cases[1::4], cases[3::4], strict=True):
                        yield _Line(f"if ({self._value(kind, choice)} == {k}) goto at_{label[1:]};")
                    yield _Line(f"goto at_{default[1:]};")

    def functions(self, text: str, prefix: str, state: str) -> str:
        """Each function of the text, as `static void prefix_name(state *s)`."""
        found = _CONSTANT.findall(text)
        self._data = {name: bytes.fromhex(data.replace("\\", "")) for name, data in found}
        self._pointers, printed = {}, []
        for name, body in re.findall(r"^define void @(\w+).*?\n(.*?)\nret void", text, re.M | re.S):
            lines, kinds = [re.findall(r"[^\s,()\[\]]+", line) for line in body.splitlines()], {}
            code = _tidied(list(self._statements(lines, kinds)))
            used = dict.fromkeys(_LOCAL.findall("\n".join(code)))
            head = [f"static void {prefix}_{name}({state} *s) {{"]
            for kind in sorted({kinds[local] for local in used}):
                own = [local for local in used if kinds[local] == kind]
                rows = (", ".join(own[k : k + 10]) for k in range(0, len(own), 10))
                head += [f"    {self.type_of(kind)} {row};" for row in rows]
            printed.append("\n".join([*head, "    (void)s;", *code, "}"]))
        return "\n\n".join(printed)


def _tidied(lines: list[_Line]) -> list[str]:
    """Without the values, jumps and labels that nothing needs, of which compilers would warn."""
    reads: dict[str | None, set[str]] = {}
    for line in lines:
        reads.setdefault(line.defines, set()).update(_LOCAL.findall(line.text))
    needed: set[str | None] = set()
    waiting: list[str | None] = [None]
    while waiting:
        needed.add(name := waiting.pop())
        waiting += reads.pop(name, ())
    texts = [line.text for line in lines if line.defines in needed]
    pairs = zip(texts, [*texts[1:], ""], strict=True)
    texts = [text for text, following in pairs if text != f"goto {following[:-2]};"]
    targets = {f"{label}:;" for label in re.findall(r"goto (\w+)", "\n".join(texts))}
    return [t if t in targets else f"    {t}" for t in texts if t in targets or t[:3] != "at_"]


def number(value: float, kind: str) -> str:
    if not math.isfinite(value):
        return "NAN" if math.isnan(value) else "INFINITY" if value > 0 else "(-INFINITY)"
    text = f"{np.float32(value)}f" if kind == "float" else repr(float(value))
    return f"({text})" if text[0] == "-" else text


def table(kind: str, name: str, cells: list[str]) -> str:
    rows = ("    " + ", ".join(cells[k : k + 6]) for k in range(0, len(cells), 6))
    return f"static const {kind} {name}[{len(cells)}] = {{\n" + ",\n".join(rows) + "\n};"
