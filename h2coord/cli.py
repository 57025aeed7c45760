"""The command line's options and help. The work, and its slow imports, are in `commands`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

app = typer.Typer(
    help="Design the H²-optimal coordination law, and run it over a real network.",
    epilog="Start with `h2coord run demo`. Exit status: 0 done, 1 the run failed, 2 bad input, 130 interrupted.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

ScenarioArgument = Annotated[str, typer.Argument(metavar="SCENARIO", help="A TOML file, or a shipped example's name.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a key, as in exchange.delay=0.5. Repeats. KEY= removes it.",
    ),
]
JsonOption = Annotated[
    bool, typer.Option("--json", help="Print one JSON object, and nothing else, on standard output.")
]
OutOption = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The result folder. By default a new one under results/.")
]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace the result that is already in --out.")]


def _do(command: str, *arguments: Any, as_json: bool = False, **options: Any) -> None:
    from h2coord import commands

    raise typer.Exit(commands.perform(getattr(commands, command), arguments, options, as_json=as_json))


def _print_version(wanted: bool) -> None:
    if wanted:
        import h2coord

        typer.echo(f"h2coord {h2coord.__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def design(scenario: ScenarioArgument, sets: SetOption = None, as_json: JsonOption = False) -> None:
    """Print the optimal gains and the exact costs, with no simulation."""
    _do("design", scenario, sets, as_json=as_json)


@app.command()
def run(
    scenario: ScenarioArgument,
    sets: SetOption = None,
    out: OutOption = None,
    overwrite: OverwriteOption = False,
    as_json: JsonOption = False,
) -> None:
    """Run a scenario, and set its measured cost beside the exact one."""
    _do("run", scenario, sets, out=out, overwrite=overwrite, as_json=as_json)


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The example to print.")] = None,
    as_json: JsonOption = False,
) -> None:
    """List the shipped examples, or print one to start from."""
    _do("example", name, as_json=as_json)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # A console that cannot show ū should still show the numbers.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    app(prog_name="h2coord")
