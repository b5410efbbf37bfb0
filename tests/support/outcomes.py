"""Made-up outcomes of a benchmark's runs."""

from delaypower.eval.records.curve import Checkpoint
from delaypower.eval.records.jobs import Outcome


def outcome_with(curve=(), track="black-box", **final):
    points = [Checkpoint.from_some({"steps": steps, "gap": gap}) for steps, gap in curve]
    return Outcome(final=Checkpoint.from_some({"steps": 1, "seconds": 1} | final), curve=points, track=track)
