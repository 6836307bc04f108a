"""Run each job for us and for every installed peer, check the answers, and compare the cost."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.jobs import Job, Peer
from benchmarks.report import Row, duration
from benchmarks.worker import NOT_INSTALLED

Found = dict[str, np.ndarray]

COLUMNS = ("Job", "Peer", "Ours", "Theirs", "Faster by", "Target", "Peak MB, ours / theirs", "Gap")
_HERE = Path(__file__).parent


def _run(command: list[str], task: str, folder: Path, seconds: float) -> Found | None:
    """A contender's findings, or None if it is not installed."""
    if shutil.which(command[0]) is None:
        return None
    command = [*command, task, str(folder), str(seconds)]
    done = subprocess.run(command, cwd=_HERE.parent, capture_output=True, text=True, check=False)
    if done.returncode == NOT_INSTALLED:
        return None
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr[-2000:]}")
    lines = (line.split() for line in (folder / "found.txt").read_text().splitlines())
    return {name: np.array(values, dtype=float) for name, *values in lines}


def gap(name: str, ours: np.ndarray, theirs: np.ndarray) -> float:
    """The largest difference: in standard deviations for estimates, and otherwise relative."""
    if ours.shape != theirs.shape:
        return np.inf
    scale = ours.std() if name in ("estimate", "coefficients") else np.abs(ours)
    return float(np.max(np.abs(ours - theirs) / scale))


def judge(job: Job, peer: Peer, ours: Found, theirs: Found | None) -> Row:
    """No ratio is given unless the answers agree."""
    start = (job.title, peer.name)
    if theirs is None:
        return Row((*start, "", "skipped: not installed"))
    gaps = {name: gap(name, ours[name], theirs[name]) for name in peer.tolerances}
    if apart := [name for name, value in gaps.items() if not value <= peer.tolerances[name]]:
        reasons = ", ".join(f"{name} by {gaps[name]:.1g}" for name in apart)
        return Row((*start, "", f"disagrees: {reasons}"), met=False)
    mine = float(np.median(ours["seconds"]))
    other = float(np.median(theirs["seconds"])) * peer.scale * theirs.get("scale", [1])[0]
    peaks = (f"{peak:,.0f}" for found in (ours, theirs) for peak in found["peak_megabytes"])
    cells = (
        duration(mine),
        duration(other),
        f"{other / mine:,.{int(other < 10 * mine)}f}×",
        "" if peer.target is None else f"{peer.target:g}×",
        " / ".join(peaks),
        f"{max(gaps.values()):.0e}",
    )
    return Row((*start, *cells), met=other / mine >= (peer.target or 0))


def race(job: Job, *, seconds: float, python: str, targets_only: bool) -> Iterator[Row]:
    peers = [peer for peer in job.peers if peer.target is not None or not targets_only]
    if not peers:
        return
    worker = ["-m", "benchmarks.worker"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for key, table in job.tables().items():
            table.to_csv(folder / f"{key}.csv", index=False)
        ours = _run([sys.executable, *worker, "ours"], job.task, folder, seconds)
        if ours is None:
            raise RuntimeError("bayes-sae is not installed. Run `make benchmarks`.")
        for peer in peers:
            # The textbook PyMC model runs on the same version of PyMC as we do.
            command = [sys.executable if peer.name == "pymc" else python, *worker]
            if peer.in_r:
                command = ["Rscript", str(_HERE / "contenders" / "peers.R")]
            yield judge(job, peer, ours, _run([*command, peer.name], job.task, folder, seconds))
