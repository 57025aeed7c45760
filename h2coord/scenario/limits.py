"""The largest sizes accepted. They are far above real use, and each is checked before the memory or time is spent."""

AGENTS = 10**7
STATES = 1000  # also inputs and disturbances
OUTPUTS = 4000
AGENT_STATES = 5 * 10**7  # agents × (states + inputs)
TICKS = 10**9
BUFFERED_ROUNDS = 10**6  # rounds inside the delay or the deadline
BUFFERED_VALUES = 5 * 10**8  # those rounds × agents × states
TRACE_VALUES = 10**8
CLOSE_UP_VALUES = 10**7
LOGGED_MESSAGES = 2 * 10**7  # rounds × traced agents × 2
WORKERS = 2000
FILE_BYTES = 64 * 2**20
UNPACKED_BYTES = 256 * 2**20
SWEEP_RUNS = 10**5
PARAMETERS = 10**5  # numbers and letters, for one class
RECORDED_VALUES = 5 * 10**6  # in a disturbance, a set-point, or a column for the agents
KINDS = 100
PRIVATE_VALUES = 10**8  # with a penalty: agents × ticks in the delay and the period × states × inputs
