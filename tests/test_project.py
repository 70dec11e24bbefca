"""The public names, the layers, and the code in the manual and the notebooks."""

import ast
import dataclasses
import doctest
import enum
import functools
import inspect
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax.cli.flags import build_parser

ROOT = Path(__file__).parents[1]
# The rows of the table in the manual, from the lowest.
LAYERS = re.findall(
    r"`(\w+)(?:/|\.py)`",
    " ".join(
        re.findall(
            r"(?m)^\| (`.*?`) \|", (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
        )
    ),
)
RESULTS = {"Comparison", "Diagnosis", "Loss", "Plan", "Run", "Score", "Selection", "State", "Study"}
RESULTS |= {
    "Design",
    "Exported",
    "Learned",
    "Stability",
    "Summary",
    "Tuned",
    "Validation",
    "Example",
    "DataWarning",
    "Status",
}
RESULTS |= {
    "Candidates",
    "Metric",
    "Policy",
    "Saving",
    "Sensitivity",
    "Spec",
    "Tradeoff",
    "WorstCase",
}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(bare))


def public_lines():
    for module in (dpc, dpc.plants, dpc.signals, dpc.losses, dpc.metrics, dpc.examples):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if not inspect.isclass(value):
                yield path + (signature(value) if callable(value) else "")
                continue
            yield path + ("" if name in RESULTS else signature(value.__init__))
            if issubclass(value, enum.Enum):
                yield from (f"{path}.{member.name} = {member.value}" for member in value)
            own = [cls for cls in value.__mro__ if cls.__module__.startswith("lpvdpc_jax")]
            members = {key: item for cls in reversed(own) for key, item in vars(cls).items()}
            if dataclasses.is_dataclass(value):
                members |= dict.fromkeys(field.name for field in dataclasses.fields(value))
            for key in sorted(members):
                if (key[0] != "_" or key == "__call__") and not isinstance(members[key], enum.Enum):
                    member = getattr(value, key, None)
                    yield f"{path}.{key}" + (
                        signature(member) if inspect.isfunction(member) else ""
                    )
    for name, command in build_parser()._subparsers._group_actions[0].choices.items():
        for action in command._actions:
            yield f"lpvdpc {name} {' '.join(action.option_strings) or action.dest.upper()}"


def test_public_names_and_signatures_are_pinned():
    assert sorted(public_lines()) == (ROOT / "tests" / "public_api.txt").read_text().splitlines()


def public_callables():
    found = {}
    for line in public_lines():
        top, *names = line.partition("(")[0].split(".")
        if top == "lpvdpc_jax" and "(" in line:
            found.setdefault(functools.reduce(getattr, names, dpc), ".".join(names))
    return found


def test_each_public_argument_is_described_and_has_a_type():
    lacking = []
    for value, name in public_callables().items():
        text = inspect.getdoc(value) or ""
        for each in inspect.signature(
            value.__init__ if inspect.isclass(value) else value
        ).parameters.values():
            described = re.search(rf"(?m)^ +\**{each.name}:|`{each.name}[`(]", text)
            typed = each.annotation not in (Any, "Any", each.empty) or each.kind == each.VAR_KEYWORD
            lacking += [(name, each.name)] * (each.name != "self" and not (described and typed))
    assert not lacking


def test_the_reference_has_every_public_name():
    listed = re.findall(r"::: \S*?(\w+)\n", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
    assert set(dpc.__all__) <= set(listed)


EXAMPLES = {name: x.__doc__ for x, name in public_callables().items() if ">>>" in (x.__doc__ or "")}


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_docstrings_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = {"dpc": dpc, "jax": jax, "np": np, "Path": Path}
    example = doctest.DocTestParser().get_doctest(EXAMPLES[name], known, name, None, 0)
    assert not doctest.DocTestRunner().run(example).failed


def test_imports_run_one_way():
    package = ROOT / "lpvdpc_jax"
    for path in package.rglob("*.py"):
        layer = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and not layer.startswith("__"):
                top, *rest = node.module.split(".")
                assert top != "jaxopt" or layer == "qp"
                if top == "lpvdpc_jax":
                    for other in rest[:1] or [alias.name for alias in node.names]:
                        assert LAYERS.index(other) <= LAYERS.index(layer), (path, node.module)


def test_ci_does_not_pass_without_the_newest_python(monkeypatch, capsys):
    script = runpy.run_path(str(ROOT / "run.py"))
    assert script["find_python"]("{}.{}".format(*sys.version_info)) == sys.executable
    monkeypatch.setitem(script["test_on_newest"].__globals__, "NEWEST", "3.0")
    monkeypatch.setenv("CI", "true")
    with pytest.raises(SystemExit, match=r"need python3\.0"):
        script["test_on_newest"]()
    monkeypatch.delenv("CI")
    script["test_on_newest"]()
    assert "Skipping" in capsys.readouterr().err


def code_in(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if code_in(page)]


LONG = ("by-hand.md", "index.md", "learning.md", "tuning.md")
LONG += ("guard.md", "job.md", "limits.md", "monte-carlo.md", "price.md")


@pytest.mark.parametrize(
    "page", [pytest.param(x, id=x.name, marks=[pytest.mark.long] * (x.name in LONG)) for x in PAGES]
)
def test_the_manuals_code_runs_without_a_warning(page, tmp_path, quick_subprocesses):
    command = [sys.executable, "-W", "error::UserWarning", "-c", code_in(page)]
    environment = os.environ | {"MPLBACKEND": "Agg"}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
