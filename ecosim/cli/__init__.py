"""The `ecosim` command. Each subcommand imports its work when called, so `--help` is quick."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Annotated

import typer

from ecosim.errors import ConfigurationError, SimulationError

app = typer.Typer(
    help="Simulate, analyze and fit discrete-time population models.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Target = Annotated[
    str,
    typer.Argument(
        metavar="NAME|FILE.py", help="A name from `ecosim list`, or a file that defines build()."
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="An argument of the builder, or a parameter's address."
    ),
]
Seed = Annotated[int | None, typer.Option(min=0, help="The seed of all random draws.")]
Steps = Annotated[int, typer.Option(min=0, help="How many generations to run.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]


@app.command("list")
def list_models() -> None:
    """List the models of the catalog."""
    from ecosim.cli.scenario import catalog_entries

    entries = catalog_entries()
    for name, builder in entries.items():
        print(f"{name:{max(map(len, entries))}}  {(builder.__doc__ or '').splitlines()[0]}")


@app.command()
def run(
    target: Target,
    settings: Settings = None,
    steps: Steps = 500,
    seed: Seed = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write. [default: results/NAME]")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a model, and write its series and figures."""
    from ecosim.cli.running import run_scenario
    from ecosim.cli.scenario import Scenario

    raise typer.Exit(run_scenario(Scenario(target, settings), steps, seed, out, overwrite))


@app.command()
def analyze(target: Target, settings: Settings = None) -> None:
    """Show a model's equations, its equilibria, and what it does in the long run."""
    from ecosim.cli.scenario import Scenario
    from ecosim.report.findings import Finding, findings
    from ecosim.values import brief

    model = Scenario(target, settings)()
    values = [f"{address} = {brief(value)}" for address, value in model.parameters.items()]
    print(Finding("Equations", [str(model.equations())]), Finding("Parameters", values), sep="\n\n")
    for finding in findings(model):
        print(f"\n{finding}")


@app.command()
def sweep(
    target: Target,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUES", help="LOW:HIGH:COUNT or A,B,C. Several make a grid."),
    ] = None,
    settings: Settings = None,
    steps: Steps = 500,
    transient: Annotated[int, typer.Option(min=0, help="Steps that no statistic counts.")] = 0,
    measure: Annotated[str, typer.Option(help="Any of final,mean,min,max,std.")] = "final",
    replicates: Annotated[int, typer.Option(min=1, help="Runs at each point.")] = 1,
    seed: Seed = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="[default: results/NAME/sweep.csv]")
    ] = None,
    checkpoint: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save finished runs here, and go on from it."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a model at many parameter values, and write one row per run."""
    from ecosim.cli.scenario import Scenario
    from ecosim.cli.sweeping import sweep_scenario
    from ecosim.io.results import refuse_to_overwrite

    scenario = Scenario(target, settings)
    out = out or Path("results") / scenario.name / "sweep.csv"
    refuse_to_overwrite([out], overwrite)
    sweep_scenario(
        scenario,
        vary,
        out,
        scheduler,
        steps=steps,
        transient=transient,
        measure=measure.split(",") if "," in measure else measure,
        replicates=replicates,
        rng=seed,
        checkpoint=checkpoint,
    )


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="ecosim")
    except (ConfigurationError, OSError, SimulationError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, SimulationError) else 2)
