"""From a scenario to a job: the design's matrices, and all else that the hub and the workers need.

This runs in the launcher, and starts no process. So a mistake in the address, the keys or the user's code is raised
here as a ScenarioError, and not as a run that fails.
"""

import math
from dataclasses import dataclass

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
from h2coord.wire.keys import ClientKeys
from h2coord.wire.messages import VERSION, Hello, Setup

# The fewest and the most batches that the measured window is cut into, for the standard error.
BATCHES = (10, 40)
# Batches this long have nearly independent costs.
TIME_CONSTANTS_PER_BATCH = 8
# Room in a frame for all that is not an array.
FRAME_SLACK_BYTES = 2**20


@dataclass(frozen=True)
class LaunchOptions:
    """How the caller wants the run started."""

    steerable: bool = False
    """Whether links may be changed while it runs."""
    paused: bool = False
    start_workers: bool = True
    cluster: str | None = None
    """The address of the Dask scheduler that is to place the workers."""
    portable: bool = False
    """Whether the job itself will be sent to another process."""
    code: UserCode | None = None
    """What several runs share. By default the user's files are read afresh."""
    batch_edges: list[int] | None = None
    """For runs that are to be compared batch by batch."""


def plan(scenario: Scenario, launch_options: LaunchOptions) -> Job:
    options = scenario.options
    agents = scenario.agents
    if options.transport == "inprocess" and (launch_options.cluster or not launch_options.start_workers):
        raise ScenarioError('run.transport = "inprocess": workers in other processes need "zmq" or "mqtt".')
    if launch_options.paused and options.clock == "real":
        raise ScenarioError('run.clock = "real": only the virtual clock can be paused. Leave out paused=True.')

    scenario.require_stable()
    batch_edges = launch_options.batch_edges or common_batch_edges([scenario.timing])
    setup = make_setup(scenario, batch_edges, steerable=launch_options.steerable)
    design = scenario.law_design
    report_width = scenario.control_law.report_format.width(design.all_states, design.inputs)
    slots = worker_slots(scenario)
    largest_slot = max(len(slot.agents) for slot in slots)
    job = Job(
        setup=setup,
        network=_network(scenario, setup, steerable=launch_options.steerable),
        slots=slots,
        policy=Policy(
            start_timeout_s=options.start_timeout_s,
            continue_without_lost=agents.on_lost == "continue",
            max_frame=_largest_frame(setup, report_width, largest_slot),
        ),
        batch_edges=batch_edges,
        weight_norm=agents.weight_norm,
        memory=scenario.discrete.memory,
        intensities=agents.weights**2 * scenario.fleet.intensity,
        transport=options.transport,
        address=None,  # chosen below
        start_method=options.start_method,
        on_cluster=launch_options.cluster is not None,
        start_paused=launch_options.paused,
    )

    workers_elsewhere = job.on_cluster or not launch_options.start_workers
    job.address, job.socket_folder = choose_address(options, elsewhere=workers_elsewhere)
    job.keys, client_keys = read_keys(options, job.address, for_workers=launch_options.start_workers)
    if options.transport != "inprocess":
        check_open_files(len(slots), options.transport)

    _add_aggregator_and_workers(job, scenario, launch_options, client_keys)
    return job


def _network(scenario: Scenario, setup: Setup, *, steerable: bool) -> Network:
    # Dormant rules hold the settings of links that have no fault yet. They matter only once a run is steered.
    dormant = scenario.links.dormant if steerable else {}
    is_fixed = scenario.options.clock == "virtual" and not steerable
    senders_may_change = setup.trigger or scenario.agents.on_lost == "continue"
    return Network(
        scenario.law_design,
        dormant.get("uplink", []) + scenario.network["uplink"],
        dormant.get("downlink", []) + scenario.network["downlink"],
        is_fixed=is_fixed,
        is_foreseeable=is_fixed and not senders_may_change and not scenario.options.log_messages,
    )


def _add_aggregator_and_workers(
    job: Job, scenario: Scenario, launch_options: LaunchOptions, client_keys: ClientKeys | None
) -> None:
    """Fill in the parts of the job that carry the user's code."""
    code = launch_options.code
    if code is None and scenario.plugins:
        code = UserCode(scenario.source.folder)
    pickled = launch_options.portable or job.transport != "inprocess"
    if code and any(variant.model for variant in job.setup.variants):
        from h2coord.launch.models import complete_models

        runs_here = launch_options.start_workers and not launch_options.cluster
        complete_models(job.setup, scenario, code, runs_here=runs_here)

    aggregator = scenario.reporting.aggregator
    if aggregator:
        plugins, job.import_path = gather_plugins(scenario, [aggregator], code, pickled=pickled)
        job.aggregator = AggregatorJob(aggregator.name, plugins, aggregator.parameters)
    if not launch_options.start_workers:
        return

    for_workers = [plugin for plugin in scenario.plugins if plugin is not aggregator]
    plugins, folders = gather_plugins(scenario, for_workers, code, pickled=pickled)
    job.import_path = folders or job.import_path
    log_levels = current_levels() if plugins and not launch_options.portable else None
    for slot in job.slots:
        if not slot.external:
            hello = Hello(VERSION, job.setup.run, worker=slot.number)
            job.workers.append(WorkerJob(hello, plugins, scenario.options.start_timeout_s, client_keys, log_levels))


def worker_slots(scenario: Scenario) -> list[WorkerSlot]:
    """Divide the agents among the workers and the external programs. No slot has agents of two kinds."""
    agents = scenario.agents
    kind_starts = [kind.agents.start for kind in scenario.kinds]
    return divide(agents.count, scenario.options.workers, agents.external, kind_starts)


def common_batch_edges(timings: list[Timing]) -> list[int]:
    """Cut the measured window into batches that suit all these runs, and return the ticks of the edges.

    The runs must have the same tick, warm-up and duration.
    """
    first = timings[0]
    fewest_batches, most_batches = BATCHES
    window = first.ticks - first.warmup
    time_constant_s = max(timing.time_constant_s for timing in timings)
    ideal_batches = window * first.tick_s / (TIME_CONSTANTS_PER_BATCH * time_constant_s)
    batches = int(np.clip(ideal_batches, fewest_batches, most_batches))

    # A batch is a whole number of periods, or the cost's rise and fall within a period would pass for noise.
    period = math.lcm(*(timing.period for timing in timings))
    # The common period is too long for that, so settle for the longest of the runs' own.
    if window < fewest_batches * period:
        period = max(timing.period for timing in timings)
    unit_ticks = period if window >= 2 * period else 1
    unit_count = window // unit_ticks

    # Share the whole units out evenly, and give the last batch the ticks left over. The set drops empty batches.
    starts = {first.warmup + (unit_count * batch // batches) * unit_ticks for batch in range(batches)}
    return sorted({*starts, first.ticks})


def _largest_frame(setup: Setup, report_width: int, agents: int) -> int:
    """Return a generous bound, in bytes, on a frame from an honest worker with this many agents.

    The frame answers one grant, with reports and measurements. The terms follow the fields of `Measurement` and
    `History` in `wire.messages`.
    """
    n, m = np.shape(setup.dynamics.Bu)  # the numbers of states and of inputs
    schedule = setup.schedule
    metering = setup.metering
    grant_ticks = longest_grant(setup.count, n)
    measured_ticks = grant_ticks + metering.longest  # The first measurement may have begun before the grant.

    # These count numbers, of 8 bytes each.
    senders = 1 if setup.summed else agents
    reports = (grant_ticks // schedule.period + 2) * (report_width + 1) * senders
    # Each traced agent's x, u, received average and age, and then the weighted sum of states.
    trace_row = min(len(metering.traced), agents) * (2 * n + m + 1) + n
    measurement_count = len(metering.edges) + 3 + grant_ticks // metering.longest
    # Whatever its length, a measurement has a few numbers for each agent, its latest trace row, and some scalars.
    measurements = measurement_count * (5 * agents + trace_row + 32)
    series = measured_ticks * (n + 2 * m + 1)
    trace = (measured_ticks // metering.trace_stride + 2) * trace_row
    close_up = len(range(*metering.close_up)) * trace_row
    numbers = reports + measurements + series + trace + close_up

    # A history has an entry for each reception, and two 4-byte integers for each agent.
    receptions = min(max_entries(agents), (schedule.ticks // schedule.period + 1) * agents)
    history_bytes = receptions * entry_bytes(agents) + 8 * agents
    # One history comes at the end of the warm-up, and one at the end of the run. `uptakes` has each measurement
    # list its own receptions too, for which there is room for two histories more.
    history_count = 4 if metering.uptakes else 2
    return 8 * numbers + history_count * history_bytes + FRAME_SLACK_BYTES
