"""A log's gains for playing on a link."""

from typing import Any

from delaypower.common.files import PathLike
from delaypower.envs.model.dynamics import dynamics_of
from delaypower.envs.model.link import Link, Recording
from delaypower.envs.recordings.choices import Doubt, refuse_doubts
from delaypower.envs.recordings.gain_traces import Trace, read_channels


def gains_for(link: Link, path: PathLike, **reading: Any) -> Trace:
    """Read and scaled as the log behind a fitted link was, except where `reading` says otherwise."""
    recording, fading = link.recording or Recording(), dynamics_of(link).fading
    stored = recording.model_dump(exclude={"scale"} | ({"one_channel"} if "where" in reading else set()))
    gains = read_channels(path, optional=stored.keys() - reading.keys(), **stored | reading)[""]
    gains *= recording.scale
    outside = ((gains < fading.low / 2) | (gains > 2 * fading.high)).mean()
    if outside > 0.1 and not reading.get("as_is"):
        finding = f"{outside:.0%} of the log's gains lie far outside the link's; check --unit and --column"
        refuse_doubts([Doubt("trace", finding)])
    return gains
