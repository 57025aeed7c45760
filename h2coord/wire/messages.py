"""What workers and the hub say to each other. docs/reference/protocol.md describes it for other languages.

A run goes like this:

1. A worker asks for a slot with `Hello`. The hub answers with a `Setup`, or refuses with `Stop`.
2. The worker builds its agents and says `Ready`. On the real clock, `Ping` and `Pong` compare the two clocks, and
   `Start` says when tick 0 is.
3. The hub sends each `Grant` with the broadcasts that are due, and the worker sends each `ReportBatch` with its agents'
   reports and measurements. `Wait` and `Alive` show that a quiet peer is still there.
4. The worker ends with `Bye`, and the hub with `Stop`.

A `Message` travels as a frame of its own, with its class's name in lower case as its `type`. A plain `Struct` is a part
of a message. Other programs rely on the fields' names, so a name stays even where the rest of the source has a better
word. A field with a default may be left out, which is how a newer release adds one.

Times are ticks unless a name says otherwise. A `bytes` field is an array of little-endian doubles, unless its comment
says otherwise.
"""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

VERSION = 1
# Optional parts of the protocol. Each side lists the features that it knows, in `Hello` and in `Setup`.
# The law's features change what is simulated, so a run that uses one refuses a worker without it (`Setup.needs`).
LAW_FEATURES = (
    *("acknowledge", "trigger", "parameters", "sensor", "total", "limits", "noise", "disturbance", "centre"),
    *("stacks", "state_limits", "plan", "local_only", "correlation"),
)
# With "alive" a peer answers probes, and with "parts" it can put together a frame that comes in several packets.
FEATURES = ("alive", "parts", *LAW_FEATURES)

# A count that a double holds exactly, so that a program in any language can read it.
Whole = Annotated[int, Meta(ge=0, le=2**53)]
MatrixRows = list[list[float]]


class Message(Struct, tag_field="type", tag=str.lower, omit_defaults=True):
    """The base of everything that travels as a frame of its own."""


class Dynamics(Struct):
    """One tick, exactly: x ← A x + Bu u + noise w, at the cost |cost [x; u]|² + noise_cost.

    With a recorded disturbance, w is the recording, and the cost is |cost [x; u; w]|².
    """

    A: MatrixRows
    Bu: MatrixRows
    noise: MatrixRows  # a factor: for standard normal w, one tick's covariance is noise noise'
    cost: MatrixRows  # a factor: the quadratic weight is cost' cost
    noise_cost: float  # what the noise within the tick adds to the expected cost


class Stack(Struct):
    """An array whose first axis is the agent. `shape` is that of one agent's entry."""

    shape: list[int]
    values: bytes


class Schedule(Struct):
    """The timing of a run."""

    tick_s: float
    ticks: int  # the run's length
    period: int
    delay: int
    control_step: int  # from one control instant to the next
    clock: Literal["virtual", "real"]
    speed: float  # on the real clock, simulated seconds for each real second
    timeout_s: float  # how long a peer may be silent, or make no progress, before it is given up


class Metering(Struct):
    """What to measure. A measurement ends at the next of `edges`, or at the next multiple of `longest` ticks."""

    edges: list[int]
    longest: int
    trace_stride: int  # from one traced tick to the next
    traced: list[int]  # the agents whose signals are traced
    saving: MatrixRows  # the cost to go with no control, less that with it. News of covariance W saves tr(saving W)
    covariance: MatrixRows  # of one tick's unit noise
    cost_limit: float  # one agent's cost in one tick, above which the loop has diverged
    memory: int = 0  # How many ticks a History should reach back. 0 asks for none.
    warmup: int = 0
    F_bar: MatrixRows | None = None  # The gain of analog local feedback, for `Measurement.feedback`.
    uptakes: bool = False  # Whether each measurement should list the broadcasts that were received during it.
    close_up: tuple[int, int] = (0, 0)  # From the first tick up to the second, every tick is traced.
    penalty: float = 0  # on ū'ū, for the hub to add to the cost

    def close_up_in(self, start: int, stop: int) -> range:
        """Return the ticks of the close-up that lie from `start` up to `stop`."""
        close_up_start, close_up_stop = self.close_up
        return range(max(start, close_up_start), min(stop, close_up_stop))


class TriggerSetup(Struct):
    """An agent sends a report if e' worth e > threshold, where e is what the report would tell the aggregator."""

    worth: MatrixRows
    threshold: float


class SensorSetup(Struct):
    """y = Cy x + noise v, and x̂ ← x̂ + gain (y − Cy x̂). At the start x − x̂ = error v, with v standard normal."""

    Cy: MatrixRows
    gain: MatrixRows
    noise: MatrixRows  # a square root of the covariance of one reading's noise
    error: MatrixRows  # a square root of the covariance of the first estimate's error


class SetPointSetup(Struct):
    """From each of `ticks` on, Σ μᵢuᵢ is to be its row of `totals`, and an agent adds μ times its row of `levels`."""

    ticks: list[int]
    totals: bytes
    levels: bytes  # each total, divided by Σ μᵢ² over the agents that are not away on schedule


class Recording(Struct):
    """The disturbance w, indexed by agent, sample and component. Each sample lasts `interval`, and it plays in a loop.

    If `staggered` there is one series for all, and agent i of ν begins at the sample ⌊i × samples / ν⌋.
    """

    values: bytes
    samples: int
    interval: int
    staggered: bool


class CentreSetup(Struct):
    """The kinds' averages y as one plant, y ← A y + Bu v, under the law v = gain y. For mixed fleets and penalties."""

    A: MatrixRows
    Bu: MatrixRows
    gain: MatrixRows
    kind: int  # the index of this set-up's kind
    first_state: int  # where this kind's states are among the centre's
    scale: float  # from μ to an agent's weight ρ within its kind
    penalty: float | None  # on ū'ū, or None if the constraint is exact
    # With a penalty, the gains for news that only its own agent has. They are indexed by agent (or one entry for all),
    # ticks until the others have that news too, input and state.
    private: bytes = b""


class KindPlace(Struct):
    """Where one kind is in a fleet."""

    kind: int
    first_state: int  # where its states are among all the kinds'
    all_states: int  # how many states the kinds have together
    scale: float  # from μ to an agent's weight ρ within its kind


class FmuVariable(Struct):
    name: str
    reference: int
    type: str  # as in the names of FMI's functions, such as "Real" or "Float64"
    size: int  # more than 1 for an array


class FmuSetup(Struct):
    """How to run an FMU. The file itself is never in a message. A stack has one entry, or one for each agent."""

    file: str  # its name, without the folder
    digest: str  # the file's SHA-256
    version: int  # of FMI
    identifier: str
    token: str
    once_per_process: bool
    start_timeout_s: float
    inputs: list[FmuVariable]  # for u and for the disturbance
    outputs: list[FmuVariable]  # x
    starts: list[FmuVariable]  # those that take x0; empty if there are none
    parameters: list[FmuVariable]
    input_gains: Stack  # for each substep, the matrix that takes [x; u; w] to the inputs
    offset_A: Stack | None  # the design's tick without F_bar, unless that grows too fast for an offset
    offset_noise: Stack | None  # takes w to the part of the disturbance that the inputs miss


# This ends the `model` of a class that has parameters. A worker of an earlier release, which would leave them out,
# then refuses the name.
WITH_PARAMETERS = " with parameters"


class Variant(Struct):
    """Agents whose true plant is not the design's: other matrices, a `module:Class`, or an FMU."""

    agents: list[int]
    dynamics: Dynamics | None = None
    model: str | None = None
    F_bar: MatrixRows | None = None  # Local feedback to add to a model's input. Matrices have it built in.
    stacks: dict[str, Stack] = {}  # as in `Setup`, with an entry for each of `agents`
    parameters: dict[str, Any] = {}  # for a model
    by_agent: dict[str, Stack] = {}  # as `parameters`, for those that have an entry for each of `agents`
    fmu: FmuSetup | None = None


class Absence(Struct):
    """These agents are away from the tick `start` up to `stop`."""

    agents: list[int]
    start: int
    stop: int


class Setup(Message, omit_defaults=False):
    """All that a worker needs to run the agents `first` to `first + size - 1`."""

    version: int
    run: str  # the run's id, which the worker's later messages repeat
    first: int
    size: int
    count: int  # of the agents in the whole fleet
    weights: bytes  # μ
    x0: bytes  # the initial states; empty for zero
    seed: int
    law: str
    gain: MatrixRows
    dynamics: Dynamics
    schedule: Schedule
    metering: Metering
    summed: bool  # whether to send one weighted sum a round, rather than each agent's report
    variants: list[Variant]
    absences: list[Absence]
    features: tuple[str, ...] = ()
    acknowledge: bool = False
    trigger: TriggerSetup | None = None
    parameters: dict[str, Any] | None = None  # keyword arguments for the law's class
    sensor: SensorSetup | None = None
    total: SetPointSetup | None = None
    limits: bytes = b""  # by agent: the lowest and then the highest of each input
    noise: bytes = b""  # each agent's scale, if they differ
    disturbance: Recording | None = None
    centre: CentreSetup | None = None
    place: KindPlace | None = None  # only with several kinds or a penalty
    matrices: dict[str, Any] = {}  # any further arrays of the law's design, as nested lists
    kinds: "list[Setup]" = []  # a set-up for each kind, if there are several
    by_agent: dict[str, Stack] = {}  # as `matrices`, for those that have an entry for each agent
    plan: int = 0  # how many ticks a broadcast plans for, if the law has a plan
    state_limits: bytes = b""  # as `limits`, for the states
    # Where the agents' plants differ, each entry here replaces a field that then holds only the first agent's value.
    # The keys are those of `dynamics`, "gain", "F_bar", and those of `sensor` with "sensor_" in front.
    stacks: dict[str, Stack] = {}
    correlation: float = 0.0  # of any two agents' disturbances
    mixing: bytes = b""  # in place of that, by agent: its row of a square root of the matrix of correlations

    @property
    def kind_place(self) -> KindPlace:
        """Where this kind is in the fleet, also if it is the only kind."""
        if self.centre and not self.place:  # From a hub of an earlier release.
            return KindPlace(self.centre.kind, self.centre.first_state, len(self.centre.A), self.centre.scale)
        return self.place or KindPlace(kind=0, first_state=0, all_states=len(self.dynamics.A), scale=1.0)

    def kind_of(self, agent: int) -> "Setup":
        """Return the set-up of the agent's kind, which is this set-up if no kind lists the agent."""
        return next((kind for kind in self.kinds if kind.first <= agent < kind.first + kind.size), self)

    @property
    def needs(self) -> dict[str, str]:
        """The features without which a worker would run something else, each with the key that asks for it."""
        kinds = self.kinds or [self]
        has_stacks = any(kind.stacks for kind in kinds) or any(variant.stacks for variant in self.variants)
        # The laws "none" and "uncoordinated" set this where the paper's predictor cannot be run.
        is_local_only = any("local_only" in kind.matrices for kind in kinds)
        uses = {
            "acknowledge": (self.acknowledge, "exchange.acknowledge"),
            "trigger": (self.trigger, "exchange.trigger"),
            "parameters": (self.parameters, "exchange.parameters"),
            "sensor": (any(kind.sensor for kind in kinds), "plant.Cy"),
            "total": (self.total, "agents.total"),
            "limits": (any(kind.limits for kind in kinds), "agents.limits"),
            "noise": (self.noise, "a list for agents.noise"),
            "disturbance": (self.disturbance, "agents.disturbance"),
            "centre": (self.centre, "kinds or exchange.penalty"),
            "stacks": (has_stacks, "agents.parameters"),
            "state_limits": (any(kind.state_limits for kind in kinds), "agents.state_limits"),
            "plan": (self.plan, f'exchange.law = "{self.law}"'),
            "correlation": (self.correlation or self.mixing, "agents.correlation"),
            "local_only": (is_local_only, "a plant.A that is not stable or has parameters"),
        }
        return {feature: key for feature, (is_used, key) in uses.items() if is_used}


class Pong(Message):
    """The answer to a `Ping`: its time of sending, and the time on the hub's clock."""

    sent_s: float
    hub_s: float
    recorded: int | None = None  # as in `Wait`, when the ping came


class Start(Message):
    """Real clock: tick 0 is at `origin_s` on the hub's clock, and this worker begins at `tick`."""

    origin_s: float
    tick: int


class Grant(Message):
    """Broadcasts, in the order in which they fall due.

    On the virtual clock a grant also allows the worker to step up to the tick `until`. `floor` is the oldest pending
    stamp: no broadcast with a lower stamp is still to come. `flush` asks for all measurements so far.

    `to` and `used` have an entry for each broadcast. `to` lists the recipients as uint32, where None is all agents.
    `used` acknowledges their reports: None, or for each recipient a column of what the aggregator used instead.
    """

    until: int
    floor: int
    stamps: list[int]
    due: list[int]
    averages: bytes  # for each broadcast, x̄ and then f̄
    to: list[bytes | None] | None = None
    flush: bool = False
    used: list[bytes | None] | None = None


class Wait(Message):
    """A heartbeat. The hub has this worker's measurements up to the tick `recorded`, and `floor` is as in a grant."""

    recorded: int
    floor: int
    probe_s: float = 0  # unless 0, the time on the hub's clock, which the worker returns in an `Alive`


class Stop(Message):
    """The hub ends the run for this worker, or refuses its `Hello`."""

    reason: Literal["done", "stopped", "failed", "refused"]
    detail: str = ""


class Hello(Message):
    """A request for a worker's or an external agent's slot. With neither, any free worker's slot will do."""

    version: int
    run: str = ""
    worker: Whole | None = None
    agent: Whole | None = None
    rejoin: bool = False  # whether to take a slot that was lost
    features: tuple[str, ...] = ()


class Ping(Message):
    """A request for the time on the hub's clock. `sent_s` is on the worker's clock."""

    run: str
    sent_s: float


class Alive(Message):
    """The answer to a probe, or a sign from a worker that is busy with its user's code.

    Frames keep their order. So if a probe is answered, an earlier grant that is still unanswered has been lost.
    """

    run: str
    probe_s: float = 0  # from the `Wait` that this answers; 0 if it answers none
    calls: Whole = 0  # how often the user's code has returned so far


class Log(Message):
    """A record of Python's `logging`, from the user's code in a worker that the run itself started."""

    run: str
    name: str
    level: Whole
    text: str
    file: str = ""
    line: int = 0


class Ready(Message):
    """The worker has built its agents, and can begin."""

    run: str


class History(Struct, frozen=True):
    """The broadcasts that a worker's agents received in the ticks from `start` up to `stop`. Arrays are of int32."""

    start: Whole
    stop: Whole
    held: bytes  # each agent's stamp at `start`, or -1; one number if all have had the same broadcasts
    ticks: bytes  # on which a broadcast was received
    stamps: bytes  # for each tick listed, that broadcast's stamp
    takers: bytes  # for each tick listed, a bit for each entry of `held`, padded to whole bytes
    first_uses: bytes  # as `held`: the tick of each agent's first broadcast, or a tick past `stop`


class Measurement(Struct, omit_defaults=True):
    """What a worker's agents did in the ticks from `start` up to `stop`."""

    start: Whole
    stop: Whole
    present: bytes  # 1 or 0 for each agent; empty if all are present
    cost: bytes  # each agent's total
    saved: bytes  # what news saved each agent; one number if it is the same for all
    series: bytes  # for each tick: the total cost, then the weighted sum of inputs
    trace: bytes  # for each traced tick and agent: x, u, the received average, the age
    average: bytes  # for each traced tick: the weighted sum of states
    latest: bytes  # as one tick of `trace`, at `stop`
    age_sum: float  # of the ages of the broadcasts held, over agents and ticks
    age_max: Whole
    uses: Whole  # how often an agent received a broadcast, and the ages at which it did
    use_age_sum: Whole
    use_age_min: Whole
    use_age_max: Whole
    age_count: float | None = None  # how many ages `age_sum` adds up; by default, one for each agent and tick
    feedback: bytes = b""  # for each tick: the weighted sum of F_bar x
    history: History | None = None  # at the end of the warm-up and of the run
    uptakes: History | None = None  # the broadcasts received in just these ticks
    limited: bytes = b""  # for how many ticks each agent was at a limit
    close_up: bytes = b""  # as `trace`, for each tick of the close-up
    close_up_average: bytes = b""


class Samples(Struct):
    """Raw x, u and held stamp for each tick from `start`, for the hub to measure on an agent's behalf."""

    start: Whole
    values: bytes
    limited: bytes = b""  # a bit for each tick, set where a limit changed the input


class ReportBatch(Message, tag="reports"):
    """The worker has reached `tick`. `values` holds x and f for each round from `stamp` on."""

    run: str
    agent: Whole  # the first of the worker's agents
    tick: Whole
    stamp: Whole
    values: bytearray  # writable, so that the hub can put stand-ins in place of lost reports without a copy
    measurements: tuple[Measurement, ...] = ()
    samples: tuple[Samples, ...] = ()
    silent: bytes = b""  # a bit for each round and agent, set where the trigger holds the report back


class Bye(Message):
    """A worker's last message: why it ends, and the measurements that it has not yet sent."""

    run: str
    reason: Literal["done", "diverged", "error", "left"]
    detail: str = ""
    measurements: tuple[Measurement, ...] = ()
    overruns: Whole = 0  # on the real clock, how many steps began only after their tick had ended
    lateness: bytes = b""  # on the real clock, the counts of the histogram in `metrics.lateness`
    history: History | None = None


ToHub = Hello | Ping | Alive | Log | Ready | ReportBatch | Bye
ToWorker = Setup | Pong | Start | Grant | Wait | Stop
