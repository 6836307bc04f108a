"""Time bayes-sae and each installed peer on the same data, and print Markdown tables.

The exit status is 1 if any answers disagree or any target is missed.
"""

import argparse
import os
import sys
import warnings

# Before NumPy loads, here and in every process started from here.
os.environ |= dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def main() -> int:
    from bayes_sae import BoundaryWarning
    from benchmarks import (
        census,
        combinations,
        overheads,
        publishing,
        race,
        report,
        scaling,
        space_time,
        surveys,
        waits,
    )
    from benchmarks.jobs import JOBS

    names = [*(job.name for job in JOBS), "spatial", "scaling", "space-time", "overheads"]
    names += ["surveys", "census", "census-areas", "combinations", "waits", "publish", "start-pymc"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(names)}; by default all")
    parser.add_argument("--seconds", type=float, default=2, help="CPU time to repeat each task for")
    parser.add_argument("--python", default=sys.executable, help="the Python that has the peers")
    parser.add_argument("--targets-only", action="store_true", help="skip peers with no target")
    options = vars(parser.parse_args())
    parts = options.pop("parts") or names
    if unknown := [part for part in parts if part not in names]:
        parser.error(f"there is no part {unknown[0]!r}. Choose from {', '.join(names)}.")

    warnings.simplefilter("ignore", BoundaryWarning)
    missed = 0
    if jobs := [job for job in JOBS if job.name in parts]:
        rows = (row for job in jobs for row in race.race(job, **options))
        missed += report.show("Against the peers", race.COLUMNS, rows)
    if "spatial" in parts:
        missed += report.show("On a map", race.COLUMNS, space_time.against_sae(**options))
    if "space-time" in parts:
        missed += report.show("Larger maps and panels", scaling.COLUMNS, space_time.growth())
    if "surveys" in parts:
        missed += report.show("From a survey", race.COLUMNS, surveys.rows(**options))
    if "census" in parts:
        missed += report.show("A large census", census.COLUMNS, census.rows())
    if "census-areas" in parts:
        missed += report.show(
            "Surveys and censuses, ten times over", scaling.COLUMNS, census.growth()
        )
    if "scaling" in parts:
        missed += report.show("Ten times the size", scaling.COLUMNS, scaling.rows())
    if "overheads" in parts:
        missed += report.show("Overheads", overheads.COLUMNS, overheads.rows())
    if "combinations" in parts:
        missed += report.show("Means and benchmarking", combinations.COLUMNS, combinations.rows())
    if "waits" in parts:
        missed += report.show("Waits", waits.COLUMNS, waits.rows())
    if "publish" in parts:
        missed += report.show("A plan", waits.COLUMNS, publishing.rows())
    if "start-pymc" in parts:
        missed += report.show("PyMC in a fresh process", waits.COLUMNS, waits.pymc_fits())
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
