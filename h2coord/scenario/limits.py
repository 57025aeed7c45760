"""The largest sizes accepted. They are far above real use, and each is checked before the memory or time is spent."""

AGENTS = 10**7
STATES = 1000  # also inputs and disturbances
OUTPUTS = 4000  # rows of Cz and Dzu
AGENT_STATES = 5 * 10**7  # agents × (states + inputs)
TICKS = 10**9  # in a run, or in any one stated time
BUFFERED_ROUNDS = 10**6  # rounds inside the delay or the deadline
BUFFERED_VALUES = 5 * 10**8  # those rounds × agents × states
TRACE_VALUES = 10**8  # trace points × traced agents × values for each
CLOSE_UP_VALUES = 10**7  # the same, for the stretch in which every tick is traced
LOGGED_MESSAGES = 2 * 10**7  # rounds × traced agents × (a report and a broadcast)
WORKERS = 2000
FILE_BYTES = 64 * 2**20  # one file, or one variable of a .mat file
TABLE_BYTES = 128 * 2**20  # a text table: room for a month of one-second samples with full stamps
UNPACKED_BYTES = 256 * 2**20  # all that is loaded from a compressed file
SWEEP_RUNS = 10**5
PARAMETERS = 10**5  # numbers and letters in one plug-in's keyword arguments
RECORDED_VALUES = 5 * 10**6  # in a disturbance, a set-point, or a column for the agents
KINDS = 100
CORRELATED_AGENTS = 1000  # with a matrix of correlations
STACKED_VALUES = 2 * 10**7  # where plants come from parameters: agents × the entries of one matrix
PLANNED_TICKS = 10**5
PLANNED_VALUES = 2 * 10**8  # ticks in the delay and the plan × agents × states × inputs
PRIVATE_VALUES = 10**8  # with a penalty: agents × ticks in the delay and the period × states × inputs
