"""Size limits, checked before anything is allocated. docs/reference/limits.md lists them."""

from delaypower.common.errors import InputError

BUFFER = 100_000
RATE = 256
LEVEL_ACTIONS = 256
LEVEL_CHOICES = 2_000_000
BURST = 1_000
BANDS = 64
GRID_STATES = 200_000
REPORT_SLOTS = 1_000
RECORDED_GAINS = 1_000_000
FADING_COPIES = 65_536
USERS = 256
CELL_STATES = 300_000
CELL_CHOICES = 8_000_000
CELL_MOVES = 40_000_000
CELL_ATOMS = 100_000_000
BRACKET_CHOICES = 40_000
PHASES = 64
PERIOD = 1_024
WAKE_SLOTS = 100
DEADLINE = 1_000
DEADLINE_STATES = 600_000
ATOMS = 10_000
BINS = 4_096
RANGE_ENTRIES = 100_000
RANDOM_LINKS = 1_000
COPIES = 1_000_000
TABLE_ENTRIES = 20_000_000
FRONTIER_THRESHOLDS = 20_000
LATENCY_WORK = 2_000_000_000
LP_VARIABLES = 1_000_000
TRACE_ROWS = 10_000_000
TRACE_BYTES = 8 << 30
TRACE_COLUMNS = 10_000
TRACE_LABELS = 100_000
LOADED_BYTES = 1 << 30  # of a log that cannot be read piece by piece
LINK_BYTES = 32 << 20
DOCUMENT_BYTES = 512 << 20
CACHE_BYTES = 512 << 20

# Gains are observed as float32, and so are their inverses inside a network.
LEAST_GAIN = 1e-30
GREATEST_GAIN = 1e30
OFF = 1e-60  # stands for a gain of 0, as which it is observed, and keeps 0 / gain a number
GREATEST_PRICE = 1e100


def refuse_above(limit: int, size: float, what: str) -> None:
    if size > limit:
        raise InputError(f"{what} is {size:,.0f}, above the limit of {limit:,}")
