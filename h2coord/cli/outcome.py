"""How a command's outcome becomes output and an exit status.

Standard output gets the result and nothing else: text, or with --json exactly one object, even after an error.
Progress, complaints and whatever the user's own code prints go to standard error.
"""

import json
import signal
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import dataclass
from typing import Any

from rich.console import Console

from h2coord.cli.streams import output_failure
from h2coord.errors import ScenarioError
from h2coord.results.formats import readable, to_json

# Exit statuses. The last is the shell's for SIGINT.
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130


@dataclass(frozen=True)
class Outcome:
    data: Any
    """What --json prints."""
    show: Callable[[Console], object] = lambda console: None
    """Prints the result as text, without --json."""
    status: int = 0
    complaint: str | None = None
    """A message for standard error."""


def show_lines(*lines: str) -> Callable[[Console], None]:
    """Return a `show` that prints these lines unwrapped, so that a path or a command in them can be copied."""
    return lambda console: console.print("\n".join(lines), soft_wrap=True)


def perform(command: Callable[[], Outcome], *, as_json: bool) -> int:
    """Run a command, print its outcome, and return the exit status."""
    # A scheduler's polite kill saves what was measured, as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        # The user's own law may print.
        with redirect_stdout(sys.stderr):
            outcome = command()
    except OSError as error:
        outcome = Outcome({"error": str(error)}, status=FAILED, complaint=str(error))
    except ScenarioError as error:
        outcome = Outcome({"error": str(error)}, status=BAD_INPUT, complaint=str(error))
    except KeyboardInterrupt:
        outcome = Outcome({"status": "interrupted"}, status=INTERRUPTED, complaint="Interrupted.")

    if as_json:
        sys.stdout.buffer.write(_as_json(outcome.data) + b"\n")
    else:
        outcome.show(plain_console())
    # Some of the standard output was lost, perhaps with the line that says where the result was saved.
    if output_failure() and outcome.data.get("path"):
        print(f"h2coord: The result is in {outcome.data['path']}.", file=sys.stderr)
    if outcome.complaint:
        print(f"h2coord: {outcome.complaint}", file=sys.stderr)
    return outcome.status


def _as_json(data: Any) -> bytes:
    """Encode the data. A path that is not UTF-8 gets escapes, from which Python's `json` gives a path that opens."""
    text = to_json(data)
    paths = {key: data[key] for key in ("path", "report", "figures") if key in data}
    are_paths_utf8 = readable(paths) == paths
    if are_paths_utf8:
        return text
    return json.dumps(json.loads(text) | paths).encode()


def plain_console(*, stderr: bool = False) -> Console:
    """Return a console that reads nothing as markup, since the names that it prints come from the user."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)
