"""The command line. This file has only the options and their help; a command's docstring is its help text.

Each command imports the file that does its work only when it is called, which keeps --help quick. That work returns
an `Outcome`, and prints nothing on standard output. Read `outcome` first: it turns an `Outcome` or an error into text
or JSON, and into an exit status.

- `commands`: most commands. The other files named for commands have those that need fewer imports.
- `flags`: the values of --set and --vary.
- `terminal`, `live`, `layout`: a finished result, the progress of a run, and the tables and paths in both.
- `transcript`: what `design` prints, as HTML for a notebook.
- `streams`: standard streams that are closed, full or unread.
"""

import atexit
import gc
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from h2coord.cli.streams import guard_streams, output_failure, show_logs

if TYPE_CHECKING:
    from h2coord.cli.outcome import Outcome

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
        help="Override a key, as in exchange.delay=0.5. KEY= removes the key. May be repeated.",
    ),
]
JsonOption = Annotated[
    bool, typer.Option("--json", help="Print one JSON object, and nothing else, on standard output.")
]
OutOption = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The result folder. By default a new folder under results/.")
]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace the result that is already in --out.")]
ClusterOption = Annotated[str | None, typer.Option(metavar="ADDRESS", help="The Dask scheduler to run on.")]
ListenOption = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Where the hub listens, as tcp://IP:PORT. Beyond loopback it needs --keys."),
]
SeedsOption = Annotated[int, typer.Option(metavar="N", help="How many seeds to run at each point.")]
JobsOption = Annotated[
    int | None, typer.Option(metavar="N", help="How many runs go at once. By default one for each core.")
]
FolderArgument = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run, a sweep or a comparison.")]
KeysOption = Annotated[Path | None, typer.Option(metavar="DIR", help="The folder that `h2coord keys` made.")]


def _show_logs(wanted: bool) -> None:
    if wanted:
        show_logs()


VerboseOption = Annotated[
    bool,
    typer.Option(
        "--verbose", "-v", callback=_show_logs, help="Show joins, losses, reconnects and rejections as they happen."
    ),
]


def _perform(command: "Callable[[], Outcome]", as_json: bool) -> None:
    from h2coord.cli.outcome import perform

    raise typer.Exit(perform(command, as_json=as_json))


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
    gc.disable()  # Most of this command is imports, which make no garbage.
    from h2coord.cli import design_command

    gc.freeze()  # Or the next collection would go through all that was imported.
    gc.enable()
    _perform(lambda: design_command.design(scenario, sets), as_json)


@app.command()
def export(
    scenario: ScenarioArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .json, .mat or .c file.")] = Path("law.json"),
    sets: SetOption = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it is there.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Write the law for a device, as matrices, gain, weights and timing, or as C source."""
    from h2coord.cli import commands

    _perform(lambda: commands.export(scenario, sets, out, overwrite=overwrite), as_json)


@app.command()
def run(
    scenario: ScenarioArgument,
    sets: SetOption = None,
    out: OutOption = None,
    overwrite: OverwriteOption = False,
    cluster: ClusterOption = None,
    listen: ListenOption = None,
    keys: KeysOption = None,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Run a scenario, and compare its measured cost with the exact cost."""
    from h2coord.cli import commands

    _perform(
        lambda: commands.run(scenario, sets, out=out, overwrite=overwrite, cluster=cluster, listen=listen, keys=keys),
        as_json,
    )


@app.command()
def sweep(
    scenario: ScenarioArgument,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B,C", help="Values to try, or a range START:STEP:STOP. Repeat it for a grid."),
    ] = None,
    seeds: SeedsOption = 1,
    theory_only: Annotated[
        bool, typer.Option("--theory-only", help="Give the exact costs, with no simulation.")
    ] = False,
    jobs: JobsOption = None,
    sets: SetOption = None,
    out: OutOption = None,
    overwrite: OverwriteOption = False,
    cluster: ClusterOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run a grid of settings on all cores. Repeat the command to resume an interrupted sweep."""
    from h2coord.cli import commands

    launch: dict[str, Any] = {"seeds": seeds, "out": out, "overwrite": overwrite, "cluster": cluster, "jobs": jobs}
    _perform(lambda: commands.sweep(scenario, sets, vary or [], theory_only=theory_only, **launch), as_json)


@app.command()
def compare(
    scenario: ScenarioArgument,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B", help="One key and its values. Each is compared with the first."),
    ] = None,
    seeds: SeedsOption = 1,
    jobs: JobsOption = None,
    sets: SetOption = None,
    out: OutOption = None,
    overwrite: OverwriteOption = False,
    cluster: ClusterOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find whether B costs less than A, on the same disturbances."""
    from h2coord.cli import commands

    launch: dict[str, Any] = {"seeds": seeds, "out": out, "overwrite": overwrite, "cluster": cluster, "jobs": jobs}
    _perform(lambda: commands.sweep(scenario, sets, vary or [], compares=True, **launch), as_json)


@app.command()
def limit(
    scenario: ScenarioArgument,
    quantity: Annotated[
        str,
        typer.Argument(
            metavar="QUANTITY",
            help="delay, period, loss, latency, uplink.loss, uplink.latency, count, or agents.parameters.NAME.",
        ),
    ],
    keep: Annotated[
        str, typer.Option(metavar="SHARE", help="The share of the benefit of cooperation to keep.")
    ] = "80%",
    sets: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the most delay, period, loss or model error that keeps enough benefit."""
    from h2coord.cli import commands

    _perform(lambda: commands.limit(scenario, sets, quantity, keep), as_json)


@app.command()
def report(
    folder: FolderArgument,
    figures: Annotated[
        str | None, typer.Option(metavar="FORMAT", help="Also write each figure to DIR/figures: pdf, svg or png.")
    ] = None,
    size: Annotated[
        str | None, typer.Option(metavar="WxH", help="Each figure's size, as 3.5x2.5 (inches), 9x6cm, or just a width.")
    ] = None,
    y: Annotated[
        str | None,
        typer.Option(
            "--y", metavar="NAME", help="What a sweep plots: cost, cost_per_agent, constraint_rms, age_mean, …"
        ),
    ] = None,
    window: Annotated[
        str | None, typer.Option(metavar="START:END", help="The times that a run's plots show, as 100:110 or 18h:20h.")
    ] = None,
    agents: Annotated[str | None, typer.Option(metavar="LIST", help="The agents to plot, as 0-3,7.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Write DIR/report.html, one file that works offline. DIR holds a result, or the logs of devices."""
    from h2coord.cli import commands

    _perform(lambda: commands.report(folder, figures, size=size, y=y, window=window, agents=agents), as_json)


@app.command()
def table(
    folder: FolderArgument,
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="TABLE",
            help="A run has traces, close_up, fleet and agents. A sweep has runs and points, "
            "and a comparison also has differences.",
        ),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .csv or .mat file.")] = Path("table.csv"),
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it is there.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Write a result's numbers for a spreadsheet or MATLAB."""
    from h2coord.cli import commands

    _perform(lambda: commands.table(folder, out, name, overwrite=overwrite), as_json)


@app.command()
def example(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="The example to print.")] = None,
    as_json: JsonOption = False,
) -> None:
    """List the shipped examples, or print one to start from."""
    from h2coord.cli import commands

    _perform(lambda: commands.example(name), as_json)


@app.command()
def hub(
    scenario: ScenarioArgument,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="How many workers to wait for. Sets run.workers.")
    ] = None,
    listen: ListenOption = None,
    keys: KeysOption = None,
    sets: SetOption = None,
    out: OutOption = None,
    overwrite: OverwriteOption = False,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Run a scenario with workers that you start yourself."""
    from h2coord.cli import commands

    _perform(
        lambda: commands.run(
            scenario, sets, out=out, overwrite=overwrite, start_workers=False, workers=workers, listen=listen, keys=keys
        ),
        as_json,
    )


@app.command()
def worker(
    address: Annotated[str, typer.Argument(metavar="ADDRESS", help="The address that the hub printed.")],
    processes: Annotated[int, typer.Option(metavar="N", min=1, max=2000, help="How many workers to run here.")] = 1,
    agent: Annotated[
        int | None, typer.Option(metavar="I", min=0, max=10**7, help="Fill this external agent's slot.")
    ] = None,
    keys: KeysOption = None,
    allow: Annotated[
        list[str] | None,
        typer.Option(metavar="MODULE:CLASS", help="Allow this law, plant or .fmu file. May be repeated."),
    ] = None,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", min=0, help="How long to wait for the hub to appear.")
    ] = 60,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Run agents for a hub, until its run ends."""
    # These are read as NumPy loads, so they must be set before the import.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    from h2coord.cli import host_commands

    _perform(lambda: host_commands.worker(address, processes, agent, keys, allow or [], timeout), as_json)


@app.command()
def relay(
    address: Annotated[
        str,
        typer.Argument(metavar="ADDRESS", help="mqtt://HOST:PORT, tcp://HOST:PORT for ZeroMQ, or udp://HOST:PORT."),
    ],
    sets: Annotated[
        list[str] | None,
        typer.Option(
            "--set", metavar="KEY=VALUE", help="A key of [network], as in downlink.loss=20%. May be repeated."
        ),
    ] = None,
    network: Annotated[Path | None, typer.Option(metavar="FILE", help="A TOML file with a [network] table.")] = None,
    topic: Annotated[
        str | None,
        typer.Option(metavar="FILTER", help="Impair only the messages that match this MQTT topic filter or prefix."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The seed of the faults.")] = 1,
    listen: Annotated[
        str, typer.Option(metavar="[HOST:]PORT", help="Where to listen. Port 0 picks a free port.")
    ] = "127.0.0.1:0",
    control: Annotated[
        str | None, typer.Option(metavar="[HOST:]PORT", help="Accept cut, heal and impair over HTTP at this address.")
    ] = None,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Impair another program's MQTT, ZeroMQ or UDP messages, until Ctrl-C."""
    from h2coord.cli import relay_command

    _perform(
        lambda: relay_command.relay(
            address, network, sets or [], seed=seed, topic=topic, listen=listen, control=control
        ),
        as_json,
    )


LawArgument = Annotated[Path, typer.Argument(metavar="LAW", help="The .json file that `h2coord export` wrote.")]
BrokerOption = Annotated[
    str, typer.Option(metavar="URL", help="Your MQTT broker: mqtt://HOST:PORT, or mqtts:// for TLS.")
]
TopicOption = Annotated[str, typer.Option(metavar="BASE", help="The prefix of this fleet's MQTT topics.")]
LogOption = Annotated[Path | None, typer.Option(metavar="DIR", help="Keep a log in this folder, for `h2coord report`.")]
LogSizeOption = Annotated[float, typer.Option(metavar="MB", help="Past this size, the log's oldest part is deleted.")]
DurationOption = Annotated[str | None, typer.Option(metavar="TIME", help="Stop after this time, as 30, 10min or 2h.")]


@app.command()
def device(
    law: LawArgument,
    agent: Annotated[int, typer.Option(metavar="N", help="This device's number in the law, counted from 0.")],
    broker: BrokerOption,
    plant: Annotated[
        str | None, typer.Option(metavar="MODULE:CLASS", help="Drive your class, which has read() and apply(u).")
    ] = None,
    stdio: Annotated[
        bool, typer.Option("--stdio", help="Take readings from standard input, and print inputs as lines of JSON.")
    ] = False,
    simulate: Annotated[bool, typer.Option("--simulate", help="Drive a simulation of the design's plant.")] = False,
    safe_input: Annotated[
        str | None, typer.Option(metavar="U", help="The input to apply while no broadcast comes. By default 0.")
    ] = None,
    silence: Annotated[
        str | None, typer.Option(metavar="TIME", help="Apply the safe input once the newest broadcast is this old.")
    ] = None,
    topic: TopicOption = "h2coord",
    log: LogOption = None,
    log_size: LogSizeOption = 100,
    duration: DurationOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run one device of a fleet, until SIGTERM or Ctrl-C."""
    from h2coord.cli import field_commands

    flags = field_commands.FieldFlags(broker, topic, log, log_size, duration)
    _perform(
        lambda: field_commands.device(
            law, agent, flags, plant=plant, stdio=stdio, simulate=simulate, safe_input=safe_input, silence=silence
        ),
        as_json,
    )


@app.command()
def aggregator(
    law: LawArgument,
    broker: BrokerOption,
    forget: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Drop a device that is silent for this long. By default exchange.forget."),
    ] = None,
    topic: TopicOption = "h2coord",
    log: LogOption = None,
    log_size: LogSizeOption = 100,
    duration: DurationOption = None,
    as_json: JsonOption = False,
) -> None:
    """Run a fleet's aggregator, until SIGTERM or Ctrl-C. A number published to BASE/total is the set-point."""
    from h2coord.cli import field_commands

    flags = field_commands.FieldFlags(broker, topic, log, log_size, duration)
    _perform(lambda: field_commands.aggregator(law, flags, forget), as_json)


@app.command()
def keys(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder for the keys. Existing keys are kept.")],
    client: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A client to make a key for. May be repeated. By default: worker."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Make the keys that a hub needs to listen beyond loopback."""
    from h2coord.cli import host_commands

    _perform(lambda: host_commands.keys(folder, client or ["worker"]), as_json)


def _drop_other_commands() -> None:
    """Keep only the command that was typed. Building every command's options takes Typer longer than a design."""
    for command in app.registered_commands:
        if sys.argv[1:2] == [getattr(command.callback, "__name__", "")]:
            app.registered_commands = [command]
            return


def main() -> None:
    guard_streams()
    _drop_other_commands()
    # What is loaded stays until the end, where collecting it would only delay the exit.
    atexit.register(gc.freeze)
    try:
        app(prog_name="h2coord")
    except SystemExit as ending:
        # If Typer has refused the arguments, it has said so only on standard error. It exits while handling its
        # usage error, so that error is the exit's context.
        format_refusal = getattr(ending.__context__, "format_message", None)
        if "--json" in sys.argv and format_refusal:
            print(json.dumps({"error": format_refusal()}), flush=True)

        failure = output_failure()
        if not failure:
            raise
        if not isinstance(failure, BrokenPipeError):  # A reader such as `head` leaves on purpose.
            print(f"h2coord: Cannot write to standard output: {failure.strerror}.", file=sys.stderr)
        sys.exit(ending.code or 1)
