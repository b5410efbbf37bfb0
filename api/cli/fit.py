"""delaypower fit"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from delaypower.cli import fit_report, options, output
from delaypower.common.errors import InputError
from delaypower.common.notices import note, warn

if TYPE_CHECKING:
    from delaypower.envs.model.cell import Cell
    from delaypower.envs.model.link import Link

_REST = "The rest of the link"


def fit(
    trace: Annotated[Path, Argument(help="A log with a column of SNR, RSRP or linear gain, one row a slot.")],
    bands: Annotated[
        str,
        Option(help="1 fits independent gains, and more a Markov channel. auto tries several on the log."),
    ] = "1",
    normalize: Annotated[
        bool, Option("--normalize", "--normalise", help="Scale the gains to a mean of 1.")
    ] = False,
    out: Annotated[Path, Option(help="The link file. The picture goes beside it, as .png.")] = Path(
        "link.toml"
    ),
    force: options.Force = False,
    json: options.Json = False,
    column: options.Column = None,
    unit: options.Unit = None,
    missing: options.Missing = None,
    separator: options.Separator = None,
    where: options.Where = None,
    users: Annotated[
        str | None, Option(help="Write a cell, with a user for each value of this column.")
    ] = None,
    link: Annotated[
        str | None, Option(help="The link to take it from. The default is paper.", rich_help_panel=_REST)
    ] = None,
    arrivals: Annotated[
        Path | None, Option(help="Fit arrivals from this log of packet times.", rich_help_panel=_REST)
    ] = None,
    slot: Annotated[
        float | None, Option(help="The slot's length, in those times' unit.", rich_help_panel=_REST)
    ] = None,
    time_column: Annotated[
        str | None, Option(help="The column of those times.", rich_help_panel=_REST)
    ] = None,
    waits: Annotated[
        bool | None, Option(help="Whether they are the waits between packets.", rich_help_panel=_REST)
    ] = None,
    buffer: Annotated[int | None, Option(help="The most packets queued.", rich_help_panel=_REST)] = None,
    max_rate: Annotated[
        int | None, Option(help="The most packets sent in a slot.", rich_help_panel=_REST)
    ] = None,
    drop_penalty: Annotated[
        float | None, Option(help="Drop what does not fit, at this cost.", rich_help_panel=_REST)
    ] = None,
) -> None:
    """Fit a link to a measured log, and check the fit on that log."""
    import numpy as np

    import delaypower as dp
    from delaypower.envs.model.link import as_link
    from delaypower.envs.recordings.gain_traces import read_users
    from delaypower.eval.plots.fit_plots import plot_fits

    if out.suffix.lower() != ".toml":
        raise InputError(f"out: a link file's name must end in .toml, not {out.name!r}")
    picture = out.with_suffix(".png")
    for path in (out, picture):
        options.keep_existing(path, force)
    if (arrivals is None) != (slot is None):
        raise InputError("arrivals and slot: give both or neither")
    if waits is not None and arrivals is None:
        raise InputError("waits: it says how to read packet times, so it needs --arrivals")
    base, reading = as_link(link), options.reading(trace, column, unit, missing, separator, where)
    changes: dict[str, Any] = {"buffer": buffer, "max_rate": max_rate, "drop_penalty": drop_penalty}
    changes["overflow"] = None if drop_penalty is None else "drop"
    if arrivals is not None and slot is not None:
        changes["arrivals"] = dp.fit_arrivals(arrivals, slot, column=time_column, waits=waits)
    try:
        base = base.replace(**{key: value for key, value in changes.items() if value is not None})
    except InputError as error:
        raise InputError(f"{error} (see --buffer, --max-rate and --drop-penalty)") from None
    traces = {"": dp.read_trace(trace, **reading)} if users is None else read_users(trace, users, **reading)
    # One scale for all users keeps the strong ones strong.
    scale = 1 / float(np.concatenate(list(traces.values())).mean()) if normalize else 1.0
    count = int(bands) if bands.strip().isdecimal() else bands
    links = [
        base.replace(
            channel=dp.fit_channel(gains * scale, bands=count, link=base),
            recording=gains.recording.model_dump() | {"scale": scale},
        )
        for gains in traces.values()
    ]
    system = links[0] if users is None else _as_cell(links)
    system.save(out)
    names = [f"{users} {label}" if label else "" for label in traces]
    fits = list(zip(names, traces.values(), getattr(system, "users", links), strict=True))
    plot_fits(picture, trace.name, fits)
    summaries = [fit_report.summarise(*each, is_auto=isinstance(count, str), quiet=json) for each in fits]
    if json:
        found = summaries[0] if users is None else {"users": summaries, "scale": scale}
        output.print_json(found | {"link": out, "picture": picture})
    else:
        output.say(f"Wrote {out} and {picture}")


def _as_cell(links: list["Link"]) -> "Cell":
    from delaypower.envs.model.cell import Cell
    from delaypower.envs.model.dynamics import dynamics_of

    shared = dynamics_of(links[0])
    if links[0].overflow != "drop":
        weakest = min(dynamics_of(link).fading.low for link in links)
        penalty = float(f"{2 * (shared.energy[-1] / weakest + shared.circuit[-1]):.2g}")
        note(f"A cell may lose packets. Each costs {penalty:g}, more than any sending; see --drop-penalty.")
        links = [link.replace(overflow="drop", drop_penalty=penalty) for link in links]
    if (load := len(links) * shared.mean_arrival) >= shared.max_rate:
        warn(
            f"the users bring {load:.3g} packets a slot, but at most {shared.max_rate} are sent, so many are "
            "lost; see --max-rate, --arrivals and --link"
        )
    return Cell(users=links)
