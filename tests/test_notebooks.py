import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
EXECUTE = """
import sys, nbclient, nbformat
client = nbclient.NotebookClient(nbformat.read(sys.argv[1], 4), timeout=300, kernel_name="python3")
client.widget_registry = {}  # Playing an output widget's front end can leave it waiting for good.
client.execute()
"""


BRIEF = ("2-the-disc",)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_has_its_figures(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(output.get("name") == "stderr" for output in outputs)


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(x, id=x.stem, marks=[pytest.mark.long] * (x.stem not in BRIEF))
        for x in NOTEBOOKS
    ],
)
def test_a_notebook_runs(path, tmp_path, request, quick_subprocesses):
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    if "RIG_RECORD" in path.read_text(encoding="utf-8"):
        environment["RIG_RECORD"] = str(request.getfixturevalue("measured") / "rigs" / "disc.csv")
    command = [sys.executable, "-c", EXECUTE, path]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
