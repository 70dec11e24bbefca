"""Measure, and write each result between its markers in the manual."""

import argparse
import importlib
import os
import re
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"
SECTIONS = (
    *("machine", "speed", "lti", "ipopt", "realtime", "first_calls", "scaling", "gradients"),
    *("gpu", "tuning", "specs", "search", "questions", "precision", "tube", "risk"),
    *("noise", "swing_up", "learning", "rigs", "friction", "nonlinear", "effort"),
    *("field", "logs", "design", "verdicts", "faults", "units", "guard", "export", "osqp_c"),
    *("links", "varying", "further", "real_logs", "horizons", "agreement", "prices", "years"),
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    sections = parser.parse_args().sections or SECTIONS
    if unknown := set(sections) - set(SECTIONS):
        parser.error(f"unknown sections {sorted(unknown)}")
    os.environ |= {"JAX_ENABLE_X64": "1", "MPLBACKEND": "Agg"}
    import jax

    from lpvdpc_jax.base.atomic import atomic_write

    (DOCS / "images").mkdir(exist_ok=True)
    for name in sections:
        with tempfile.TemporaryDirectory() as cache:  # Compile times are those of a first call.
            os.environ["LPVDPC_CACHE"] = cache
            text = importlib.import_module(f"benchmarks.{name}").measure(DOCS)
        print(
            f"## {name}\n\n{text or 'Skipped: its records or its GPU are absent.'}\n",
            flush=True,
        )
        block = re.compile(rf"(<!-- benchmark: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        for page in DOCS.glob("*.md") if text else ():
            found = block.search(old := page.read_text(encoding="utf-8"))
            if found:
                with atomic_write(page) as file:
                    file.write(f"{old[: found.end(1)]}\n{text}\n\n{old[found.start(2) :]}".encode())
        jax.clear_caches()


main()
