"""Our algorithms, and tracks: what each was told. Tracks keep people honest, and are no sandbox."""

BLACK_BOX, RULES, MODEL = TRACKS = ("black-box", "rules", "model")  # each may use all that the last may
LAWS = ("link", "users", "arrivals", "channel", "error_rate", "recording", "replay")
LEARNERS = ("ppo", "maskable-ppo", "dqn", "pds", "deep-pds")  # ours that are told the rules
SCRIPTS = ("plain-ppo", "plain-dqn")  # our agents, each one file with its own settings
ALGORITHMS = (*SCRIPTS, *LEARNERS)
STOCK = ("stock-ppo", "stock-dqn")  # Stable-Baselines3's, as they come
OVERRUN = 1.1  # times the budget


def track_of_key(key: str) -> str:
    """That of an agent which has read this attribute of an environment."""
    return MODEL if key in LAWS else RULES


def overruns(played: int | None, budget: int | None) -> bool:
    return bool(played and budget and played > OVERRUN * budget)
