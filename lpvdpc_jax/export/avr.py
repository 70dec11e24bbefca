"""The functions of <math.h> that avr-libc lacks. A double is a float there, so these are all."""

import re

# Each takes x, and may call those above it.
_BODIES = {
    "rintf": """float whole = roundf(x);
    return fabsf(whole - x) == 0.5f ? 2 * roundf(x / 2) : whole;""",
    "log2f": "return logf(x) * 1.44269504f;",
    "exp2f": """float whole = floorf(x);
    if (!(fabsf(x) < 200)) return expf(x);
    return (float)ldexp(expf((x - whole) * 0.693147181f), (int)whole);""",
    "log1pf": """float sum = 1 + x; /* The quotient makes up for its rounding. */
    return sum == 1 ? x : sum - 1 == x ? logf(sum) : logf(sum) * (x / (sum - 1));""",
    "expm1f": """float power = expf(x);
    return power == 1 ? x : fabsf(x) < 1 ? (power - 1) * (x / logf(power)) : power - 1;""",
    "asinhf": """float a = fabsf(x);
    if (a > 1e4f) return copysignf(logf(a) + 0.693147181f, x);
    return copysignf(log1pf(a + a * a / (1 + sqrtf(1 + a * a))), x);""",
    "acoshf": """if (x > 1e4f) return logf(x) + 0.693147181f;
    return x < 1 ? NAN : log1pf(x - 1 + sqrtf((x - 1) * (x + 1)));""",
    "atanhf": "return copysignf(log1pf(2 * fabsf(x) / (1 - fabsf(x))) / 2, x);",
    "erf_seriesf": """float sum = 1;
    int k;
    for (k = 25; k > 1; k -= 2) sum = 1 + sum * 2 * x * x / (float)k;
    return 1.12837917f * x * expf(-x * x) * sum;""",
    "erfcf": """float a = fabsf(x), fraction = a;
    int k;
    if (a < 1) return 1 - erf_seriesf(x);
    for (k = 50; k > 0; k--) fraction = a + 0.5f * (float)k / fraction;
    a = 0.564189584f * expf(-a * a) / fraction;
    return x < 0 ? 2 - a : a;""",
    "erff": "return fabsf(x) < 1 ? erf_seriesf(x) : copysignf(1 - erfcf(fabsf(x)), x);",
    "lgammaf": """float a = x < 0 ? 1 - x : x, product = 1, r; /* Stirling's series, from 5 on. */
    if (fabsf(x) == INFINITY) return INFINITY;
    for (; a < 5; a += 1) product *= a;
    r = 1 / (a * a);
    r = (1.0f / 12 - r * (1.0f / 360 - r / 1260)) / a;
    r += (a - 0.5f) * (logf(a) - 1) + 0.418938533f - logf(product);
    return x < 0 ? 1.14472989f - logf(sinf(3.14159265f * fabsf(x - roundf(x)))) - r : r;""",
    "nextafterf": """uint32_t code;
    if (!(x < to || x > to)) return x == to ? to : x + to;
    if (x == 0) x = copysignf(0, to);
    memcpy(&code, &x, sizeof code);
    code = x == 0 || (x < to) == (x > 0) ? code + 1 : code - 1;
    memcpy(&x, &code, sizeof code);
    return x;""",
}


def stand_ins(code: str) -> str:
    """Those that this code calls. They have names of their own, since a later avr-libc has some."""
    found: list[str] = []
    for name, body in reversed(_BODIES.items()):
        if re.search(rf"\b{name}\(", "\n".join([code, *found])):
            head = f"static float avr_{name}(float x{', float to' * (name == 'nextafterf')})"
            found.insert(0, f"{head} {{\n    {body}\n}}\n#undef {name}\n#define {name} avr_{name}")
    return "\n".join(["#ifdef __AVR__", *found, "#endif\n"]) if found else ""
