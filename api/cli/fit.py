"""delaypower fit"""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from delaypower.cli import options, output, recordings
from delaypower.cli.output import figures
from delaypower.common.errors import InputError, SolverError
from delaypower.common.notices import note, warn
from delaypower.eval.formats import percent

TOLERATED = 0.1
if TYPE_CHECKING:
    from delaypower.envs.model.cell import Cell
    from delaypower.envs.model.link import Link

_of_link = partial(Option, rich_help_panel="The rest of the link")


@options.with_log_options
def fit(
    trace: Annotated[Path, Argument(help="A log with a column of SNR, RSRP or linear gain, one row a slot.")],
    bands: Annotated[
        str,
        Option(
            help="auto chooses; 1 fits independent gains; more fits a Markov channel with so many states."
        ),
    ] = "auto",
    recording: Annotated[
        bool, Option("--recording", help="Fit no model: the channel is the log itself, played in a loop.")
    ] = False,
    normalize: Annotated[
        bool, Option("--normalize", "--normalise", help="Scale the gains to a mean of 1.")
    ] = False,
    out: Annotated[Path, Option(help="The link file. The picture goes beside it, as .png.")] = Path(
        "link.toml"
    ),
    force: options.Force = False,
    json: options.Json = False,
    users: Annotated[
        str | None, Option(help="Write a cell, with a user for each value of this column.")
    ] = None,
    link: Annotated[
        str | None, _of_link(help="The link that gives the traffic and the radio. The default is paper.")
    ] = None,
    arrivals: Annotated[Path | None, _of_link(help="Fit arrivals from this log of packet times.")] = None,
    slot: Annotated[
        float | None, _of_link(help="The slot's length, in the unit of the packet times.")
    ] = None,
    time_column: Annotated[str | None, _of_link(help="The column with the packet times.")] = None,
    waits: Annotated[bool | None, _of_link(help="Whether the times are intervals between packets.")] = None,
    packets_column: Annotated[
        str | None, _of_link(help='The column that counts each row\'s packets; "" for one a row.')
    ] = None,
    arrivals_separator: Annotated[
        str | None, _of_link(help="As --separator, for the log of packets.")
    ] = None,
    arrivals_sheet: Annotated[str | None, _of_link(help="As --sheet, for the log of packets.")] = None,
    arrivals_as_is: Annotated[
        bool | None, _of_link("--arrivals-as-is", help="As --as-is, for the log of packets.")
    ] = None,
    buffer: Annotated[int | None, _of_link(help="The most packets queued.")] = None,
    max_rate: Annotated[int | None, _of_link(help="The most packets sent in a slot.")] = None,
    drop_penalty: Annotated[float | None, _of_link(help="Drop what does not fit, at this cost.")] = None,
    **log: Any,
) -> None:
    """Fit a link to a measured log, and check the fit on that log."""
    import numpy as np

    import delaypower as dp
    from delaypower.envs.model.link import as_link
    from delaypower.envs.recordings.arrival_fit import law_of
    from delaypower.envs.recordings.packet_logs import PacketLog
    from delaypower.eval.plots.fit_plots import plot_fits
    from delaypower.eval.plots.picture_files import check_replaceable

    if out.suffix.lower() != ".toml":
        raise InputError(f"out: a link file's name must end in .toml, not {out.name!r}")
    picture = out.with_suffix(".png")
    options.keep_existing(out, force)
    check_replaceable(picture, force)
    if recording and bands != "auto":
        raise InputError("recording and bands: give one only; a recording has no bands")
    if (arrivals is None) != (slot is None):
        raise InputError("arrivals and slot: give both or neither")
    timing: dict[str, Any] = {"column": time_column, "waits": waits, "packets": packets_column}
    timing |= {"separator": arrivals_separator, "sheet": arrivals_sheet, "as_is": arrivals_as_is}
    for name, value in timing.items():
        if value is not None and arrivals is None:
            raise InputError(f"{name}: it says how to read packet times, so it needs --arrivals")
    columns = list(dict.fromkeys(log.pop("column") or ()))
    if len(columns) > 1 and users is not None:
        raise InputError("column and users: each makes a cell; give one column, or leave out --users")
    base = as_link(link)
    reading = options.reading(trace, **log)
    changes: dict[str, Any] = {"buffer": buffer, "max_rate": max_rate, "drop_penalty": drop_penalty}
    is_cell = users is not None or len(columns) > 1
    needs_penalty = is_cell and drop_penalty is None and base.overflow != "drop"
    changes["overflow"] = "drop" if is_cell or drop_penalty is not None else None
    if needs_penalty:
        changes["drop_penalty"] = 1  # until the gains give the real one

    # What chooses rows applies to each log that has its column.
    packets, keys = None, list(reading.get("where") or ())
    if arrivals is not None:
        chosen: dict[str, Any] = {name: reading.get(name) for name in ("where", "one_channel")}
        packets = PacketLog(
            arrivals, **timing, **chosen, users=users, optional=[*keys, *filter(None, [users])]
        )
    spare = [key for key in keys if packets and key not in packets.lacking]
    traces, labels = _read_traces(trace, columns, users, spare, reading)
    laws = [None if packets is None or slot is None else law_of(packets.of(label), slot) for label in labels]
    bases = [_changed(base, changes | {"arrivals": law}) for law in laws]
    # One scale for all users keeps the strong ones strong.
    scale = 1 / float(np.concatenate(list(traces.values())).mean()) if normalize else 1.0
    count = int(bands) if bands.strip().isdecimal() else bands
    links = [
        own.replace(
            channel={"kind": "recording", "gains": gains * scale}
            if recording
            else dp.fit_channel(
                gains * scale, bands=count, link=_priced(own, gains * scale) if needs_penalty else own
            ),
            recording=gains.recording.model_dump() | {"scale": scale},
        )
        for own, gains in zip(bases, traces.values(), strict=True)
    ]
    system = _as_cell(links, list(traces), needs_penalty) if is_cell else links[0]
    system.save(out)
    fits = list(zip(traces, traces.values(), system.users, strict=True))
    plot_fits(picture, trace.name, fits)
    report = output.Report(json)
    summaries = [_summarise(report, *each, is_auto=isinstance(count, str)) for each in fits]
    found = {"users": summaries, "names": list(traces), "scale": scale} if is_cell else summaries[0]
    report.end(f"Wrote {out} and {picture}", **found, link=out, picture=picture)


def _read_traces(
    path: Path, columns: list[str], users: str | None, spare: list[str], reading: dict[str, Any]
) -> tuple[dict[str, Any], list[str | None]]:
    """The gains by each user's name, and each one's value in the column `users`."""
    from delaypower.envs.recordings.gain_traces import read_channels

    asked: list[Any] = list(columns or (None,))
    read = [read_channels(path, users, spare, **reading, column=each) for each in asked]
    if users is not None:
        key = list(next(iter(read[0].values())).recording.where or ())[-1]
        return {f"{key} {label}": gains for label, gains in read[0].items()}, list(read[0])
    named = {str(each[""].recording.column) if len(read) > 1 else "": each[""] for each in read}
    if len(named) < len(read):
        raise InputError("column: two of them name the same column")
    return named, [None] * len(read)


def _changed(base: "Link", changes: dict[str, Any]) -> "Link":
    changes = {key: value for key, value in changes.items() if value is not None}
    try:
        return base.replace(**changes)
    except InputError as error:
        if changes.get("overflow", base.overflow) == "drop" or "largest arrival" not in str(error):
            raise
        roomy = base.replace(**changes | {"overflow": "drop", "drop_penalty": 1})
        most = roomy.max_arrival
        larger = f"--max-rate {max(most, roomy.max_rate)} --buffer {max(most, roomy.buffer)}"
        raise InputError(
            f"{str(error).partition(';')[0]}. Give one of: {larger} | --drop-penalty 20 (to drop what does "
            "not fit, at that cost)"
        ) from None


def _priced(link: "Link", gains: Any) -> "Link":
    """With a penalty above the cost of any sending at these gains."""
    return link.replace(drop_penalty=float(f"{2 * (link.energy[-1] / gains.min() + link.circuit_power):.2g}"))


def _as_cell(links: list["Link"], names: list[str], needs_penalty: bool) -> "Cell":
    from delaypower.envs.model.cell import Cell
    from delaypower.envs.model.dynamics import dynamics_of

    users = list(map(dynamics_of, links))
    if needs_penalty:
        weakest = min(user.fading.low for user in users)
        penalty = float(f"{2 * users[0].actions.power(users[0].rates, weakest)[-1]:.2g}")
        note(f"A cell may lose packets. Each costs {penalty:g}, more than any sending; see --drop-penalty.")
        links = [link.replace(drop_penalty=penalty) for link in links]
    if (load := sum(user.mean_arrival for user in users)) >= users[0].max_rate:
        note(
            f"The users bring {load:.3g} packets a slot, but at most {users[0].max_rate} are sent, so many "
            "are lost; see --max-rate, --arrivals and --link."
        )
    return Cell(users=links, names=names)


def _summarise(report: output.Report, user: str, gains: Any, link: Any, *, is_auto: bool) -> dict[str, Any]:
    """Adds the text, and returns the facts. `user` is empty for a lone link."""
    import numpy as np

    from delaypower.envs.model.dynamics import dynamics_of

    dynamics, how, levels = dynamics_of(link), link.recording, 10 * np.log10(np.asarray(gains))
    summary = {"column": how.column, "unit": how.unit, "where": how.where}
    summary |= {"used": gains.used, "skipped": gains.skipped}
    summary |= {"mean_db": levels.mean(), "least_db": levels.min(), "greatest_db": levels.max()}
    summary |= {"scale": how.scale, "bands": dynamics.fading.bands, "mean_arrival": dynamics.mean_arrival}
    channel = "the log itself as its channel" if link.channel.is_real else f"{dynamics.fading.bands} band(s)"
    decibels = "dBm" if how.unit == "dbm" else "dB"
    chosen = "".join(f", {name} = {value}" for name, value in (how.where or {}).items())
    report.add(
        f"Column {how.column!r}{chosen}, read as {how.unit}: "
        f"used {gains.used:,} rows and skipped {gains.skipped:,}.\n"
        f"They range from {levels.min():.4g} to {levels.max():.4g} {decibels}, "
        f"with a mean of {levels.mean():.6g}.\n"
        f"The link has {channel}, {dynamics.mean_arrival:.4g} packets a slot, "
        f"a buffer of {link.buffer} and rates up to {link.max_rate}."
    )
    if abs(np.log10(dynamics.fading.mean_inverse)) > 3:
        remedy = "use --normalize, or " * (how.scale == 1)
        report.add(f"At these gains the default lam is out of scale: {remedy}solve with --max-delay.")
    if link.channel.is_real:
        return summary | {"check": None}
    return summary | {"check": _check(report, user, np.asarray(gains) * how.scale, link, is_auto)}


def _check(report: output.Report, user: str, gains: Any, link: Any, is_auto: bool) -> dict[str, Any] | None:
    from delaypower.baselines.replays.fitting import check_fit

    prefix = f"{user}: " * bool(user)
    try:
        check = check_fit(link, gains)
    except (InputError, SolverError) as error:
        warn(f"{prefix}the fit could not be checked on the recording: {error}")
        return None
    alone = f" for {user} alone" * bool(user)
    report.add(f"A check, with the model's optimum{alone} at a delay of {check.model.delay:.3g}:")
    recordings.add_beside(report, *check)
    findings = [
        f"the {name} is {percent(abs(excess))} {'above' if excess > 0 else 'below'}"
        for name in ("power", "delay")
        if abs(excess := check.excess(name)) > TOLERATED
    ]
    if findings:
        remedy = "Take figures" if is_auto else "Leave out --bands, take figures"
        warn(
            f"{prefix}on the recording {' and '.join(findings)} what the model predicts. {remedy} from "
            "evaluate --trace, and meet a delay bound with solve --trace"
        )
    return {name: figures(each) for name, each in check._asdict().items()}
