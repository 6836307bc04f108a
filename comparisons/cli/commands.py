"""The commands: compare, calibrate and reproduce."""

from typing import Annotated

import typer

import bayes_sae
import comparisons
from comparisons.cli import terminal
from comparisons.cli.flags import (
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
    Whole,
    Workers,
    expand_flags,
    fitting,
    panel,
    study,
)
from comparisons.cli.parsing import Commands
from comparisons.cli.reading import FileFlags
from comparisons.cli.survey import DesignFlags, add_commands

_COMPANION_REPLICATES = 2_000


def _examples(*lines: str) -> str:
    return "\n\n".join(["Examples:", *(f"bayes-sae {line}" for line in lines)])


app = typer.Typer(
    cls=Commands,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog=_examples(
        "compare --example milk --out milk", "calibrate --example milk", "reproduce datta-lahiri"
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
    method: Method = None,
    engine: Annotated[
        str, fitting("pymc (the default), or the much faster exact.", metavar="NAME")
    ] = "pymc",
    prior: Prior = None,
    level: Annotated[float, fitting("The level of the intervals; 0.95.")] = 0.95,
    seed: Seed = None,
    intervals: Annotated[
        Text, fitting("calibrated, fab, conditional, bootstrap or cox.", metavar="NAME")
    ] = None,
    extra_mse: Annotated[
        Texts, fitting("A further MSE, such as jackknife. Repeatable.", metavar="NAME")
    ] = None,
    extra_priors: Annotated[
        Texts,
        fitting("A further prior. Repeatable.", "--extra-priors", "--extra-prior", metavar="NAME"),
    ] = None,
    replicates: Annotated[
        Whole, fitting("For any bootstrap (1,000) and for --calibrate (2,000).")
    ] = None,
    calibrate: Annotated[
        bool, study("Add a study of this design, with a recommendation.", "--calibrate")
    ] = False,
    workers: Workers = 1,
    select: Annotated[
        bool, fitting("Search the formula's terms by AIC first.", "--select")
    ] = False,
    outlines: Annotated[
        Text, panel("Output")("Polygons for maps: GeoJSON, GeoPackage or .shp.", metavar="FILE")
    ] = None,
    change: Annotated[
        tuple[str, str] | None,
        panel("Output")("The two times of changes.csv; the last two.", metavar="EARLIER LATER"),
    ] = None,
    everything: Annotated[
        bool,
        panel("Output")("Print every area and finding, not the ten that matter most.", "--all"),
    ] = False,
) -> None:
    """Fit a model by empirical Bayes and by full Bayes, and compare their errors."""
    with terminal.running(output, "comparison", ["areas.csv", "components.csv"]) as messages:
        from comparisons.cli import inputs

        built = inputs.build_models(model_flags, keywords, files, design, ["neighbours"])
        models = inputs.by_name([comparisons.select(m).model for m in built] if select else built)
        ranking = comparisons.compare_models(models, seed) if len(models) > 1 else None
        model = models[ranking.best] if ranking else next(iter(models.values()))
        settings = {name: value for name, value in vars(sampler).items() if value is not None}
        result = comparisons.compare(
            model,
            method,
            engine,
            prior,
            level,
            seed,
            intervals=intervals,
            extra_mse=extra_mse or (),
            extra_priors=extra_priors or (),
            replicates=replicates,
            change=change,
            **inputs.geography(model, model_flags, keywords.neighbours, outlines),
            **totals.keywords(),
            **settings,
        )
        result = result.with_models(ranking) if ranking else result
        if calibrate:
            companion = comparisons.calibrate(
                model,
                replicates=replicates or _COMPANION_REPLICATES,
                level=level,
                seed=result.seed,
                method=method,
                prior=prior,
                workers=workers,
                checkpoint=None if seed is None else output.out,
                combinations=inputs.group_means(model, totals.aggregate, totals.area_weights),
            )
            result = result.with_study(companion).with_recommended()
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

        model, drawn_from = inputs.studied(model_flags, keywords, files, design, truth_model, truth)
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
                census=inputs.read_other(truth_census, model_flags, files),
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
