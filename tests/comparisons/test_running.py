"""What goes wrong around the statistics: kills, rival saves, repeated flags and crashes."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

import bayes_sae
import comparisons
import frequentist
from bayes_sae import InputError, SaeWarning, datasets
from bayes_sae.core import memory
from comparisons.cli.commands import app
from comparisons.comparison import checks
from comparisons.plots import svg
from comparisons.report import page
from comparisons.storage import folders
from tests.comparisons.calibration.test_execution import COMMAND, wait_for
from tests.comparisons.storage.test_folders import save

linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


def milk():
    return comparisons.compare(datasets.example("milk"), engine="exact", seed=1)


def running_in(session):
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, _, _, own = path.read_text().rpartition(")")[2].split()[:4]
        except OSError:
            continue
        found += [path] * (int(own) == session and state != "Z")
    return found


@linux
@pytest.mark.slow
@pytest.mark.parametrize("how", ["kill", "ctrl-c", "ctrl-c at the start"])
def test_workers_end_with_their_study_and_in_silence(tmp_path, how):
    command = [*COMMAND, "--replicates", "10000000", "--workers", "2", "--out", tmp_path / "out"]
    with (
        (tmp_path / "said").open("w") as said,
        subprocess.Popen(
            command,
            stderr=said,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
        ) as process,
    ):
        wait_for(lambda: len(running_in(process.pid)) >= 5)  # with two resource trackers
        if "start" not in how:
            wait_for(lambda: list(tmp_path.glob("out/.checkpoint-*")))
        process.kill() if how == "kill" else os.killpg(process.pid, signal.SIGINT)
    wait_for(lambda: not running_in(process.pid), seconds=20)
    if how != "kill":
        assert process.returncode == 130
        assert "Traceback" not in (tmp_path / "said").read_text()


@pytest.mark.parametrize(
    ("words", "typed"),
    [
        (
            "compare --example milk --aggregate a --aggregate=b",
            "'--aggregate a' and '--aggregate b'",
        ),
        ("compare --example milk --share --no-share", "'--share' and '--no-share'"),
        ("compare --example milk --benchmark --benchmark 3", "'--benchmark direct' and"),
        ("compare --example milk --change 1 2 --change 1 3", "'--change 1 3'"),
        ("calibrate --example milk --example corn", "'--example corn'"),
        ("direct --example schools --statistic mean --statistic total", "'--statistic total'"),
    ],
)
def test_a_flag_with_two_values_is_refused(words, typed):
    result = CliRunner().invoke(app, words.split())
    assert result.exit_code == 2
    assert typed in result.output


def test_a_flag_may_repeat_its_value():
    words = "compare --example milk --engine exact --engine=exact"
    assert CliRunner().invoke(app, words.split()).exit_code == 0


def test_counts_that_memory_cannot_hold_are_refused_at_once(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 2**28)
    model = datasets.example("milk")
    fit = frequentist.fit(model)
    for ask in (
        lambda: bayes_sae.fit(model, draws=10**6),
        lambda: fit.intervals(method="bootstrap", replicates=10**6),
        lambda: fit.intervals(method="calibrated", replicates=10**6),
        lambda: comparisons.check_ranks(model, prior="half-normal", replicates=10**6),
    ):
        with pytest.raises(InputError, match=r"=1,000,000 would need about .* Ask for at most"):
            ask()


def test_saves_into_one_folder_take_turns(tmp_path):
    names = [[f"{index}.csv", f"more/{index}/a.csv"] for index in range(24)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda own: save(tmp_path / "out", *own), names))
    first, second = folders.read_summary(tmp_path / "out")["files"]
    found = {path.relative_to(tmp_path / "out").as_posix() for path in tmp_path.glob("out/**/*")}
    assert found == {"summary.json", first, second, "more", second.removesuffix("/a.csv")}


def test_the_next_save_clears_what_a_killed_one_left(tmp_path):
    code = (
        "import os, pathlib, sys; from comparisons.storage import folders;"
        "folders.write_folder(pathlib.Path(sys.argv[1]), 'study', "
        "{'summary.json': lambda _: os._exit(9)})"
    )
    assert subprocess.run([sys.executable, "-c", code, tmp_path]).returncode == 9
    assert list(tmp_path.glob(".bayes-sae-*"))
    save(tmp_path, "areas.csv")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["areas.csv", "summary.json"]


@pytest.mark.parametrize(
    ("owner", "name", "what"),
    [
        (checks._Checks, "effects", "The effects check"),
        (svg, "draw", "The figure"),
        (page, "render", "The full report"),
    ],
)
def test_a_failing_check_figure_or_page_does_not_cost_the_tables(
    tmp_path, monkeypatch, owner, name, what
):
    monkeypatch.setattr(owner, name, lambda *_: [][0])
    result = milk()
    with pytest.warns(SaeWarning, match=f"{what}.* failed .IndexError"):
        result.save(tmp_path)
    pd.testing.assert_frame_equal(comparisons.load(tmp_path).table, result.table)
    assert "IndexError" in (tmp_path / "report.html").read_text()
