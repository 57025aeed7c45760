"""Read a folder of logs.

Which ticks are measured depends on every program's log, and the sums depend on which ticks are measured. So there are
two passes. The first parses each device's files, keeps its history, and puts its arrays in a temporary file. The second
takes the arrays back, one device at a time, and adds them up. No log is read twice, so a log that grows or is deleted
meanwhile cannot make the passes disagree.
"""

import pickle
import tempfile
from pathlib import Path
from typing import IO

import numpy as np

from h2coord.errors import ScenarioError
from h2coord.logs.files import AGGREGATOR, MOVE_OLDER_FILES, LogFolder, find_logs
from h2coord.logs.findings import Findings
from h2coord.logs.history import ProgramHistory
from h2coord.logs.law import FleetLaw, read_law
from h2coord.logs.links import LoggedLink
from h2coord.logs.programs import AggregatorLog, DeviceLog, read_aggregator, read_device
from h2coord.logs.summary import make_result
from h2coord.logs.sums import FleetSums
from h2coord.logs.timeline import MAX_SPANS, MAX_VALUES, Blind, blind_stretches, make_timeline
from h2coord.results.stored import StoredRun


def read_logs(folder: Path) -> StoredRun:
    logs = find_logs(folder)
    # Numbers that overflow become null in the summary.
    with np.errstate(all="ignore"), tempfile.TemporaryFile() as spool:
        law = read_law(folder, logs)
        return make_result(_measure(folder, logs, law, spool), folder)


def _measure(folder: Path, logs: LogFolder, law: FleetLaw, spool: IO[bytes]) -> Findings:
    aggregator = read_aggregator(logs.programs[AGGREGATOR], law) if AGGREGATOR in logs.programs else None
    all_histories = [aggregator.history] if aggregator else []
    if aggregator and not len(aggregator.ticks):
        aggregator = None
    device_histories, blind = _first_pass(logs, law, aggregator, spool)
    all_histories += device_histories
    histories = {history.program: history for history in all_histories if len(history.spans)}
    agents = sorted(histories.keys() - {AGGREGATOR})
    if not agents:
        raise ScenarioError(
            f"{folder} has no device's log with a tick in it, and the total comes from those. Start each device with "
            "--log, and copy its files into the folder."
        )

    timeline = make_timeline(histories, blind, law)
    sums = FleetSums(law, timeline, agents)
    most_messages = len(agents) * int((timeline.ticks[timeline.is_measured] % law.exported.design.period == 0).sum())
    uplink = LoggedLink(timeline, sums.points, most_messages)
    downlink = LoggedLink(timeline, sums.points, most_messages)
    findings = Findings(law, timeline, all_histories, histories, aggregator, sums, uplink, downlink, logs.warnings)
    spool.seek(0)
    for _ in agents:
        _add_device(pickle.load(spool), findings)  # The file has no name, and only this process has written to it.
    return findings


def _first_pass(
    logs: LogFolder, law: FleetLaw, aggregator: AggregatorLog | None, spool: IO[bytes]
) -> tuple[list[ProgramHistory], list[Blind]]:
    """Return the devices' histories, and every program's blind stretches."""
    design = law.exported.design
    histories = []
    blind = []
    spans = len(aggregator.history.spans) if aggregator else 0
    unlogged_stamps = np.empty(0)  # Of broadcasts that devices got, though the aggregator's log lacks that tick.
    for agent in sorted(logs.programs.keys() - {AGGREGATOR}):
        if agent >= design.count:
            logs.warnings.append(f"The law has no agent {agent}, so the log that claims that number is left out.")
            continue
        history, log = read_device(agent, logs.programs[agent], law)
        histories.append(history)
        spans += len(history.spans)
        if spans > MAX_SPANS or len(unlogged_stamps) > MAX_VALUES:
            raise ScenarioError(f"The logs lack too many ticks, or have over {MAX_SPANS:,} gaps. {MOVE_OLDER_FILES}")
        if not len(log.ticks):
            continue
        pickle.dump(log, spool)

        heard_stamps = aggregator.heard_from(agent)[:, 0] if aggregator else np.empty(0)
        blind += blind_stretches(history, heard_stamps, design.period)
        if aggregator:
            stamps = log.got[:, 0].clip(0, 2**53).astype(np.intp)
            unlogged_stamps = np.union1d(unlogged_stamps, stamps[aggregator.history.span_end(stamps) < 0])
    if aggregator:
        blind += blind_stretches(aggregator.history, unlogged_stamps, design.period)
    return histories, blind


def _add_device(log: DeviceLog, findings: Findings) -> None:
    findings.sums.add(log)
    reported = log.ticks[log.reported]
    findings.reports += int(findings.timeline.measures(reported).sum())
    was_due = (log.ticks % findings.law.exported.design.period == 0) & ~log.skipped
    findings.silent += int(findings.timeline.measures(log.ticks[was_due & ~log.reported]).sum())

    aggregator = findings.aggregator
    if aggregator is None:
        findings.downlink.add_arrivals(log.got)
        return
    # The aggregator's step for a tick comes half a tick early, so a report is first read on the tick after its stamp.
    findings.uplink.add(reported, reported + 1, aggregator.heard_from(log.agent), aggregator.history)
    stamps, closed_on, _, was_sent = aggregator.rounds.T
    findings.downlink.add(stamps[was_sent > 0], closed_on[was_sent > 0], log.got, findings.histories[log.agent])
