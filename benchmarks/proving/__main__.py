"""Draw samples from real populations, and print how each method's 95% intervals cover."""

import argparse
import os
import sys
from pathlib import Path

os.environ |= dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def main() -> None:
    import pandas as pd

    from benchmarks.proving import means, populations
    from benchmarks.proving.cases import CASES

    parser = argparse.ArgumentParser(prog="python -m benchmarks.proving", description=__doc__)
    parser.add_argument(
        "models", nargs="*", help=f"any of {', '.join(means.MODELS)}; by default all"
    )
    parser.add_argument("--samples", type=int, default=200, help="for each case")
    parser.add_argument("--cases", default="", help="only those whose names hold this text")
    parser.add_argument("--populations", type=Path, help="a folder with agpop.csv and swiss.csv")
    parser.add_argument("--out", type=Path, help="a CSV file for each case's figures")
    options = parser.parse_args()
    if unknown := [name for name in options.models if name not in means.MODELS]:
        parser.error(f"there is no model {unknown[0]!r}. Choose from {', '.join(means.MODELS)}.")
    models, parts = dict.fromkeys(["FayHerriot", *(options.models or means.MODELS)]), []
    for case in (case for case in CASES if options.cases in case.name):
        units = populations.load(case.population, options.populations)
        print(case.name if units is not None else f"{case.name}: skipped", file=sys.stderr)
        if units is not None:
            parts.append(means.run(case, units, options.samples, models))
    if not parts:
        parser.error("no case was run. Check --cases and --populations.")
    cases = means.by_case(pd.concat(parts))
    if options.out:
        cases.to_csv(options.out)
    print(cases.round(3).to_string(), means.summarise(cases).round(2).to_string(), sep="\n\n")
    if "alarm" in cases:
        print("\nSamples that the cross-check flags:", means.alarms(cases).round(2).to_dict())


if __name__ == "__main__":
    main()
