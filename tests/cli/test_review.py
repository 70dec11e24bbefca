"""`lpvdpc review`, on logs whose figures are known, and the files that no command may replace."""

import json

import numpy as np
import pandas as pd
import pytest

from lpvdpc_jax.cli.main import main
from tests.support.samples import SAMPLES

NAME = "<b>$x^{$"


@pytest.fixture
def lpvdpc(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda *words: (main([*map(str, words), "--json"]), json.loads(capsys.readouterr().out))


def made_up(name="temp"):
    """Up by 10 at 10 s with a damping of 0.5, and down by 5 at 50 s with a lag of 2 s."""
    time = np.arange(1000) / 10
    up, down, pitch = np.maximum(time - 10, 0), np.maximum(time - 50, 0), np.sqrt(0.75)
    y = 60 - 10 * np.exp(-up / 2) * np.sin(pitch * up + np.pi / 3) / pitch
    y += 5 * np.expm1(-down / 2)
    u = np.where((time >= 10) & (time < 13), 80.0, 30.0)
    columns = {"time (s)": time, name: y, "power": u}
    columns[f"reference.{name}"] = 50 + 10 * (time >= 10) - 5 * (time >= 50)
    columns |= {"proposed.power": u, f"predicted.{name}": y + 0.25, "min.power": 0, "max.power": 80}
    columns |= {"mode": np.where(time < 80, "auto", "manual"), "status": "SOLVED", "health": 0.9}
    return pd.DataFrame(columns | {"event": "none", "utc": "2026-01-01T00:00:00.000+00:00"})


def test_its_figures_are_the_textbook_ones(lpvdpc, tmp_path):
    log = made_up(NAME)
    log.loc[300:302, [NAME, "status"]] = 3276.7, "SUSPECT"
    log.loc[400:405, [NAME, f"reference.{NAME}", "status"]] = np.nan, np.nan, "NONFINITE"
    log.loc[990:, "status"], log.loc[990, "event"] = "FAULT", "<script> is stuck."
    log.to_csv("run.csv", index=False)
    with open("run.csv", "a") as file:
        file.write("100,5")  # The run is still writing.
    code, found = lpvdpc("review", "run.csv", "-o", "review.html")
    up, down = found["steps"]
    assert (code, found["design_again"]) == (0, False)
    assert up["overshoot"] == pytest.approx(np.exp(-np.pi / np.sqrt(3)), abs=1e-3)
    assert (up["time"], up["settling"], up["held"]) == pytest.approx((10, 5.3, 39.9))
    assert (down["overshoot"], down["settling"]) == pytest.approx((0, 2 * np.log(20)), abs=0.01)
    assert found["modes"] == pytest.approx({"auto": 80, "manual": 20})
    assert found["at_limits"]["power"] == pytest.approx({"min": 0, "max": 3})
    assert found["prediction_error"][NAME] == pytest.approx(0.25)
    assert [(round(x["time"]), x["reason"]) for x in found["faults"]] == [(99, log.event[990])]
    page = (tmp_path / "review.html").read_text(encoding="utf-8")
    assert "16.3&nbsp;%" in page and "&lt;b&gt;$x" in page
    assert NAME not in page and "<script" not in page


def test_a_worn_plant_in_two_noisy_runs(lpvdpc):
    log = made_up()
    log["temp"] += 0.05 * np.random.default_rng(0).normal(size=len(log))
    pd.concat([log, log[:130].assign(health=0.4)]).to_csv("run.csv", index=False)
    found = lpvdpc("review", "run.csv")[1]
    assert found["design_again"] and found["output"] == "run.html"
    assert [round(step["time"]) for step in found["steps"]] == [10, 50, 110]
    assert found["steps"][0]["settling"] == pytest.approx(5.3, abs=0.3)
    assert found["steps"][2]["settling"] is None


def test_the_kept_logs_are_reviewed(lpvdpc):
    old, new = (lpvdpc("review", SAMPLES / f"log-v{k}.csv", "-o", "a.html")[1] for k in (1, 2))
    assert old["at_limits"] == {} and old["statuses"].keys() == {"SOLVED"}
    assert new["at_limits"]["power"]["max"] > 0 and new["modes"].keys() == {"auto", "safe"}
    assert len(new["faults"]) == 1 and "beyond its limit" in new["faults"][0]["reason"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda _: "", "is not a log of 'lpvdpc run'"),
        (lambda _: "time (s),temp,power,utc\n0,1,2,x\n1,1,2,x\n", "is not a log of 'lpvdpc run'"),
        (lambda text: text[: text.index("\n") + 1], "under two rows"),
        (lambda text: text.replace("\n0.2,", "\n0.2,hot"), "'temp' is no number on line 4"),
        (lambda text: text.replace("\n0.2,", "\n0.2,1,"), "in line 4"),
    ],
)
def test_a_bad_log_is_named(change, words, lpvdpc, tmp_path):
    (tmp_path / "run.csv").write_text(change(made_up().to_csv(index=False, lineterminator="\n")))
    code, found = lpvdpc("review", "run.csv")
    assert code == 2 and words in found["error"]


@pytest.mark.parametrize("words", [("excite",), ("review", SAMPLES / "log-v1.csv")])
def test_a_command_replaces_no_log(words, lpvdpc, tmp_path):
    (log := tmp_path / "log.csv").write_text(text := "time,u\n0,1\n1,2\n")
    code, found = lpvdpc(*words, "-o", log)
    assert code == 2 and "would be lost" in found["error"] and log.read_text() == text


def test_excite_replaces_its_own_file_until_that_is_added_to(lpvdpc, tmp_path):
    assert lpvdpc("excite", "-o", "a.csv")[0] == lpvdpc("excite", "--dt", 2, "-o", "a.csv")[0] == 0
    pd.read_csv("a.csv").set_index("time").assign(y=1.0).to_csv("a.csv")
    assert lpvdpc("excite", "--dt", 2, "-o", "a.csv")[0] == 2
