"""The ``bayes-sae`` command. Nothing heavy is imported until a command runs."""

import sys

from comparisons.cli.commands import app


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a label that the terminal cannot show is no error
            stream.reconfigure(errors="backslashreplace")
    app(prog_name="bayes-sae", obj=sys.argv[1:])
