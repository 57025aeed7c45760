"""From a scenario to a job: the design's matrices, and all else that the hub and the workers need."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from h2coord.coordinator.exchange import Network
from h2coord.coordinator.hub import Policy
from h2coord.coordinator.membership import WorkerSlot, divide
from h2coord.coordinator.virtual import longest_grant
from h2coord.errors import ScenarioError
from h2coord.launch.job import Job, WorkerJob
from h2coord.launch.logs import current_levels
from h2coord.launch.plugins import UserCode, gather_plugins
from h2coord.launch.preflight import check_open_files, choose_address, read_keys
from h2coord.launch.setup import make_setup
from h2coord.laws.user.aggregator import AggregatorJob
from h2coord.metrics.receptions import entry_bytes, max_entries
from h2coord.scenario.scenario import Scenario
from h2coord.scenario.timing import Timing
from h2coord.wire.messages import VERSION, Hello, Setup

BATCHES = (10, 40)
TIME_CONSTANTS_A_BATCH = 8


@dataclass(frozen=True)
class LaunchOptions:
    """How the caller wants the run started."""

    steerable: bool = False
    """Whether links may be changed while it runs."""
    paused: bool = False
    start_workers: bool = True
    cluster: str | None = None
    portable: bool = False
    """Whether the job itself will be sent to another process."""
    code: UserCode | None = None
    """What several runs share. By default the user's files are read afresh."""
    batch_edges: list[int] | None = None
    """For runs that are to be compared batch by batch."""


def plan(scenario: Scenario, launch_options: LaunchOptions) -> Job:
    options, agents = scenario.options, scenario.agents
    if options.transport == "inprocess" and (launch_options.cluster or not launch_options.start_workers):
        raise ScenarioError('run.transport = "inprocess": workers in other processes need "zmq" or "mqtt".')
    if launch_options.paused and options.clock == "real":
        raise ScenarioError('run.clock = "real": only the virtual clock can be paused. Leave out paused=True.')
    batch_edges = launch_options.batch_edges or common_batch_edges([scenario.timing])
    setup = make_setup(scenario, batch_edges, steerable=launch_options.steerable)
    design = scenario.law_design
    report_width = scenario.control_law.report_format.width(design.all_states, design.inputs)
    slots, is_fixed = worker_slots(scenario), options.clock == "virtual" and not launch_options.steerable
    dormant = scenario.links.dormant if launch_options.steerable else {}
    job = Job(
        setup=setup,
        network=Network(
            design,
            dormant.get("uplink", []) + scenario.network["uplink"],
            dormant.get("downlink", []) + scenario.network["downlink"],
            is_fixed=is_fixed,
            is_foreseeable=is_fixed and not (setup.trigger or agents.on_lost == "continue" or options.log_messages),
        ),
        slots=slots,
        policy=Policy(
            options.start_timeout_s,
            agents.on_lost == "continue",
            _largest_frame(setup, report_width, max(len(slot.agents) for slot in slots)),
        ),
        batch_edges=batch_edges,
        weight_norm=agents.weight_norm,
        memory=scenario.discrete.memory,
        intensities=agents.weights**2 * scenario.fleet.intensity,
        transport=options.transport,
        address=None,
        start_method=options.start_method,
        on_cluster=launch_options.cluster is not None,
        start_paused=launch_options.paused,
    )
    job.address, job.socket_folder = choose_address(
        options, elsewhere=job.on_cluster or not launch_options.start_workers
    )
    job.keys, client_keys = read_keys(options, job.address, for_workers=launch_options.start_workers)
    if options.transport != "inprocess":
        check_open_files(len(slots), options.transport)
    gather = partial(
        gather_plugins,
        scenario,
        code=launch_options.code or (UserCode(scenario.source.folder) if scenario.plugins else None),
        pickled=launch_options.portable or options.transport != "inprocess",
    )
    if aggregator := scenario.reporting.aggregator:
        plugins, job.import_path = gather([aggregator])
        job.aggregator = AggregatorJob(aggregator.name, plugins, aggregator.parameters)
    if launch_options.start_workers:
        plugins, folders = gather([plugin for plugin in scenario.plugins if plugin is not aggregator])
        job.import_path = folders or job.import_path
        levels = current_levels() if plugins and not launch_options.portable else None
        job.workers = [
            WorkerJob(
                Hello(VERSION, setup.run, worker=slot.number), plugins, options.start_timeout_s, client_keys, levels
            )
            for slot in slots
            if not slot.external
        ]
    return job


def worker_slots(scenario: Scenario) -> list[WorkerSlot]:
    agents, firsts = scenario.agents, [kind.agents.start for kind in scenario.kinds]
    return divide(agents.count, scenario.options.workers, agents.external, firsts)


def common_batch_edges(timings: list[Timing]) -> list[int]:
    """For runs with the same tick, warm-up and duration."""
    timing, period = timings[0], math.lcm(*(each.period for each in timings))
    window = timing.ticks - timing.warmup
    wanted = window * timing.tick_s / (TIME_CONSTANTS_A_BATCH * max(each.time_constant_s for each in timings))
    batches = int(np.clip(wanted, *BATCHES))
    # Whole periods, or the cost's rise and fall within a period would pass for noise.
    if window < BATCHES[0] * period:
        period = max(each.period for each in timings)
    unit = period if window >= 2 * period else 1
    inner = {timing.warmup + window // unit * batch // batches * unit for batch in range(batches)}
    return sorted({*inner, timing.ticks})


def _largest_frame(setup: Setup, width: int, agents: int) -> int:
    """A generous bound on an honest worker's frame, in bytes."""
    (n, m), metering = np.shape(setup.dynamics.Bu), setup.metering
    grant = longest_grant(setup.count, n)
    ticks = grant + metering.longest
    reports = (grant // setup.schedule.period + 2) * (width + 1) * (1 if setup.summed else agents)
    row = min(len(metering.traced), agents) * (2 * n + m + 1) + n
    measurements = (len(metering.edges) + 3 + grant // metering.longest) * (5 * agents + row + 32)
    values = reports + measurements + ticks * (n + 2 * m + 1) + (ticks // metering.trace_stride + 2) * row
    values += len(range(*metering.close_up)) * row
    uptakes = min(max_entries(agents), (setup.schedule.ticks // setup.schedule.period + 1) * agents)
    histories = (2 + 2 * metering.uptakes) * (uptakes * entry_bytes(agents) + 8 * agents)
    return 8 * values + histories + 2**20
