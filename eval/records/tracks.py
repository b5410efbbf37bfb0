"""Tracks: what an algorithm was told. They keep people honest, and are no sandbox."""

BLACK_BOX, RULES, MODEL = TRACKS = ("black-box", "rules", "model")  # each may use all that the last may
# The keys of a link that the track "rules" is shown as they are. Any other key, a new one too, is hidden.
RULE_KEYS = (
    "buffer",
    "max_rate",
    "energy",
    "overflow",
    "drop_penalty",
    "deadline",
    "peak_power",
    "circuit_power",
    "powers",
    "bler_scale_db",
    "csi",
    "sleep",
)
OVERRUN = 1.1  # times the budget


def track_of_key(key: str) -> str:
    """The track of an agent that has read this attribute of an environment."""
    return RULES if key in (*RULE_KEYS, "rules", "weights", "names", "blocks") else MODEL


def overruns(played: int | None, budget: int | None) -> bool:
    return bool(played and budget and played > OVERRUN * budget)
