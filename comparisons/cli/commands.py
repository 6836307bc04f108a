"""The commands: publish, init, compare, calibrate and reproduce."""

from pathlib import Path
from typing import Annotated

import typer

import bayes_sae
import comparisons
from comparisons.cli import terminal
from comparisons.cli.flags import (
    FitFlags,
    KeywordFlags,
    Method,
    ModelFlags,
    OutputFlags,
    Prior,
    SamplerFlags,
    Scheduler,
    Seed,
    Text,
    Texts,
    TotalFlags,
    Workers,
    expand_flags,
    panel,
    study,
)
from comparisons.cli.parsing import Commands
from comparisons.cli.reading import FileFlags
from comparisons.cli.survey import DesignFlags, add_commands


def _examples(*lines: str) -> str:
    return "\n\n".join(["Examples:", *(f"bayes-sae {line}" for line in lines)])


app = typer.Typer(
    cls=Commands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog=_examples(
        "init survey.csv > plan.toml",
        "publish plan.toml --out release",
        "compare --example milk --out milk",
        "calibrate --example milk",
    ),
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"bayes-sae {bayes_sae.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Small area estimation fitted twice, with error bars that you can check."""


@app.command(epilog=_examples("init survey.csv > plan.toml"))
@expand_flags
def init(
    file: Annotated[
        str, typer.Argument(help="A survey's records, or a table of areas.", show_default=False)
    ],
    files: FileFlags,
) -> None:
    """Print a commented plan for a file's columns, to edit and then publish."""
    with terminal.running(OutputFlags(), "plan", []) as messages:
        from comparisons.plans.starter import starter

        print(starter(file, files), end="")
        terminal.show_warnings(messages)


@app.command(
    epilog=_examples(
        "publish plan.toml --out release",
        "publish plan.toml --previous release-2024 --workers 4 --out release-2025",
    )
)
def publish(
    context: typer.Context,
    plan: Annotated[
        str, typer.Argument(help="A TOML file. 'init' writes one to edit.", show_default=False)
    ],
    out: Annotated[
        Path | None, panel("Output")("The folder for the release.", metavar="DIR")
    ] = None,
    previous: Annotated[
        Path | None, panel("Output")("An earlier release, to list what changed.", metavar="DIR")
    ] = None,
    workers: Annotated[int, panel("Running")("The number of local processes.")] = 1,
    scheduler: Annotated[
        Text, panel("Running")("A Dask scheduler to fit the indicators.", metavar="ADDRESS")
    ] = None,
) -> None:
    """Estimate every indicator of a plan, and write the table, workbook and page to release."""
    readers = ["estimates.csv", "estimates.xlsx"]
    with terminal.running(OutputFlags(out), "publication", readers) as messages:
        from comparisons.cli.inputs import connect

        with connect(scheduler) as executor:
            release = comparisons.publish(
                plan, previous=previous, workers=workers, executor=executor
            )
        terminal.finish_release(release, out, context.obj, messages)


@app.command(
    epilog=_examples(
        "compare --example milk --out milk",
        'compare counties.csv --model fay-herriot --formula "y ~ x" --variance D --area county '
        "--calibrate --out results",
        'compare units.csv --model nested-error --formula "y ~ x" --area county '
        "--population counties.csv --population-size N --out results",
        'compare deaths.xlsx --model poisson-gamma --formula "deaths ~ x" --exposure expected '
        "--area district --engine exact --out results",
    ),
)
@expand_flags
def compare(
    context: typer.Context,
    model_flags: ModelFlags,
    keywords: KeywordFlags,
    files: FileFlags,
    design: DesignFlags,
    output: OutputFlags,
    sampler: SamplerFlags,
    totals: TotalFlags,
    fit: FitFlags,
    workers: Workers = 1,
    title: Annotated[Text, panel("Output")("The report's title.")] = None,
    everything: Annotated[
        bool,
        panel("Output")("Print every area and finding, not the ten that matter most.", "--all"),
    ] = False,
) -> None:
    """Fit a model by empirical Bayes and by full Bayes, and compare their errors."""
    with terminal.running(output, "comparison", ["areas.csv", "components.csv"]) as messages:
        from comparisons.cli import inputs

        fit.check()
        shelf = inputs.Shelf()
        built = inputs.build_models(model_flags, keywords, files, design, ["neighbours"], shelf)
        model, ranking = inputs.best_of(built, fit)
        maps = inputs.geography(model, model_flags, keywords.neighbours, fit.outlines, shelf)
        result = inputs.compare(
            model, ranking, fit, **maps, **totals.keywords(), **sampler.keywords()
        )
        if fit.calibrate:
            companion = inputs.companion(
                model,
                fit,
                result.seed,
                workers=workers,
                checkpoint=None if fit.seed is None else output.out,
                combinations=inputs.group_means(model, totals.aggregate, totals.area_weights),
            )
            result = result.with_study(companion).with_recommended()
        result = result.with_title(title) if title else result
        result.record["inputs"] = shelf.inputs()
        terminal.finish(result, output, context.obj, messages, everything=everything)


@app.command(
    epilog=_examples(
        "calibrate --example milk --sweep auto --out study",
        'calibrate counties.csv --formula "y ~ x" --variance D --area county --measure '
        "reml:second-order --measure bayes:matching --workers 2 --out study",
    )
)
@expand_flags
def calibrate(
    context: typer.Context,
    model_flags: ModelFlags,
    keywords: KeywordFlags,
    files: FileFlags,
    design: DesignFlags,
    output: OutputFlags,
    measure: Annotated[
        Texts, study("METHOD:MSE, bayes:PRIOR or direct. Repeatable.", "--measure", "--measures")
    ] = None,
    replicates: Annotated[int, study("The number of data sets; 10,000.")] = 10_000,
    truth: Annotated[
        Texts, study("Such as area_variance=1. Repeatable.", metavar="NAME=VALUE")
    ] = None,
    truth_census: Annotated[
        Text, study("Repeat the survey on this census, and take it as the truth.", metavar="TABLE")
    ] = None,
    truth_model: Annotated[
        Text, study("Draw the data from this other model, fitted to them.", metavar="NAME")
    ] = None,
    sweep: Annotated[
        Text, study("Further true values: auto, plausible, or such as 0.5,1,2.")
    ] = None,
    given: Annotated[
        Texts, study("Hold an area's data fixed. Repeatable.", metavar="AREA[=VALUE]")
    ] = None,
    errors: Annotated[
        str,
        study(
            "normal, double-exponential, exponential, uniform or student-t:5; or two with a "
            "comma between, for area effects and sampling errors."
        ),
    ] = "normal",
    level: Annotated[
        str, study("The level of the intervals (0.95), or none to skip them.")
    ] = "0.95",
    resamples: Annotated[int, study("Replicates of a bootstrap within each data set; 200.")] = 200,
    engine: Annotated[
        str, study("pymc also runs the sampler on a few data sets.", metavar="NAME")
    ] = "exact",
    audit: Annotated[int, study("How many data sets that is; 5.")] = 5,
    aggregate: Annotated[
        Text, study("Also score the means of these groups.", metavar="COLUMN")
    ] = None,
    area_weights: Annotated[Text, study("The weights of those means.", metavar="COLUMN")] = None,
    select: Annotated[
        bool, study("Also search the formula's terms in each data set.", "--select")
    ] = False,
    method: Method = None,
    prior: Prior = None,
    seed: Seed = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
) -> None:
    """Simulate your own design, and learn which error bar to report."""
    with terminal.running(
        output, "study", ["calibration.csv", "groups.csv", "fits.csv"]
    ) as messages:
        from comparisons.cli import inputs

        shelf = inputs.Shelf()
        sources = (model_flags, keywords, files, design)
        model, drawn_from = inputs.studied(*sources, truth_model, truth, shelf)
        with inputs.connect(scheduler) as executor:
            result = comparisons.calibrate(
                model,
                drawn_from,
                measure,
                replicates,
                errors,
                inputs.parse_given(given, model),
                inputs.parse_level(level),
                seed,
                executor,
                census=inputs.read_other(truth_census, model_flags, files, shelf),
                method=method,
                prior=prior,
                sweep=inputs.parse_sweep(sweep),
                combinations=inputs.group_means(model, aggregate, area_weights),
                select=select,
                resamples=resamples,
                engine=engine,
                audit=audit,
                workers=workers,
                checkpoint=output.out,
            )
        result.record["inputs"] = shelf.inputs()
        terminal.finish(result, output, context.obj, messages)


@app.command(epilog=_examples("reproduce datta-lahiri --out datta-lahiri"))
@expand_flags
def reproduce(
    context: typer.Context,
    output: OutputFlags,
    name: Annotated[
        str,
        typer.Argument(
            help="jiang-tang, datta-lahiri, prasad-rao or sugasawa-kubokawa.", show_default=False
        ),
    ],
    replicates: Annotated[int, study("Data sets in each simulation; 10,000.")] = 10_000,
    seed: Seed = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
) -> None:
    """Rerun a paper's tables, and set published and computed values side by side."""
    with terminal.running(output, "reproduction", ["reproduction.csv"]) as messages:
        from comparisons.cli.inputs import connect

        with connect(scheduler) as executor:
            result = comparisons.reproduce(
                name, replicates, seed, executor=executor, workers=workers
            )
        terminal.finish(result, output, context.obj, messages)


add_commands(app)
