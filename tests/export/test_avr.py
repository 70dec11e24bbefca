"""Exported C with avr-libc, which lacks some of <math.h>."""

import ctypes

import numpy as np
import pytest
from scipy import special

import lpvdpc_jax as dpc
from lpvdpc_jax.compiler.scalars import C_FUNCTIONS
from lpvdpc_jax.export import route
from lpvdpc_jax.export.avr import stand_ins
from tests.support.exported import missing, run
from tests.support.samples import SAMPLES

AVR = ("avr-gcc", "-mmcu=atmega2560", "-std=c99", "-Wall", "-Wextra")
HEADERS = "#include <math.h>\n#include <stdint.h>\n#include <string.h>\n"
ORACLES = {name: getattr(np, name) for name in ("rint", "log2", "exp2", "log1p", "expm1")}
ORACLES |= {f"a{name}": getattr(np, f"arc{name}") for name in ("sinh", "cosh", "tanh")}
ORACLES |= {
    "erf": special.erf,
    "erfc": special.erfc,
    "lgamma": lambda x: special.gammaln(np.where(np.isinf(x), np.inf, x)),
}
needs_avr = pytest.mark.skipif(bool(missing("avr-gcc")), reason="it needs gcc-avr and avr-libc")


def calling(folder, names):
    """A source with a function `call_name(x, y)` for each of these."""
    arguments = dict.fromkeys(("atan2", "pow", "fmod", "nextafter", "copysign"), "x, y")
    arguments["fma"] = "x, y, y"
    code = "".join(
        f"float call_{name}(float x, float y) {{ (void)y; "
        f"return {name}f({arguments.get(name, 'x')}); }}\n"
        for name in names
    )
    (folder / "calls.c").write_text(HEADERS + stand_ins(code) + code + "int main(void) {}\n")
    return "calls.c"


@needs_avr
def test_each_function_that_can_be_printed_links_alone(tmp_path):
    for name in sorted(C_FUNCTIONS | {"fabs", "copysign"}):
        assert run(*AVR, calling(tmp_path, [name]), "-lm", folder=tmp_path) == ""


@needs_avr
def test_a_learned_controller_links(tmp_path, monkeypatch):
    monkeypatch.setattr(route, "find_compiler", lambda: None)
    controller = dpc.load(SAMPLES / "controller-v2-learned.npz").replace(solver=dpc.ActiveSet())
    dpc.export_c(controller, tmp_path)
    assert "rintf(" in (tmp_path / "controller.c").read_text()
    assert run(*AVR, "-Os", "controller.c", "controller_example.c", "-lm", folder=tmp_path) == ""


@pytest.mark.skipif(bool(missing("cc")), reason="there is no C compiler")
def test_the_stand_ins_agree_with_numpy(tmp_path):
    source = calling(tmp_path, [*ORACLES, "nextafter"])
    run("cc", "-D__AVR__", "-shared", "-fPIC", source, "-lm", "-o", "c.so", folder=tmp_path)
    library = ctypes.CDLL(str(tmp_path / "c.so"))
    sizes = np.r_[np.geomspace(1e-30, 1e30, 300), np.arange(0, 9, 1 / 32), 1 + 1e-6, np.inf, np.nan]
    points = np.r_[sizes, -sizes].astype(np.float32)

    def found(name, y=0.0):
        function = getattr(library, f"call_{name}")
        function.restype, function.argtypes = ctypes.c_float, [ctypes.c_float] * 2
        return np.array([function(x, y) for x in points], np.float32)

    with np.errstate(all="ignore"):
        for name, oracle in ORACLES.items():
            expected = oracle(points.astype(float)).astype(np.float32)
            near_zero = 2e-6 if name == "lgamma" else 1e-37
            np.testing.assert_allclose(found(name), expected, 2e-6, near_zero, err_msg=name)
        for y in np.float32([-np.inf, 0, 1, np.nan]):
            np.testing.assert_array_equal(found("nextafter", y), np.nextafter(points, y))
