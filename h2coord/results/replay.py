"""The latency and the loss that a fleet's logs show, as files that a scenario can replay."""

from pathlib import Path

from h2coord.results.folders import write_file
from h2coord.results.summary import Traces


def replayable_links(traces: Traces) -> list[str]:
    return [link for link in ("uplink", "downlink") if f"{link}_latency" in traces]


def trace_name(link: str) -> str:
    return f"{link}-latency.csv"


def write_traces(traces: Traces, folder: Path) -> dict[str, Path]:
    """Write a row for each message, with nan for one that was lost. Returns each link's file."""
    files = {}
    for link in replayable_links(traces):
        rows = "".join(f"{seconds:.6f}\n" for seconds in traces[f"{link}_latency"])
        files[link] = write_file(folder / trace_name(link), f"latency (s)\n{rows}".encode())
    return files
