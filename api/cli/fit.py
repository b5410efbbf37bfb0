"""delaypower fit"""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from delaypower.cli import options, output
from delaypower.common.errors import InputError

_REST = "The rest of the link"


def fit(
    trace: Annotated[Path, Argument(help="A log with a column of SNR, RSRP or linear gain, one row a slot.")],
    bands: Annotated[int, Option(help="1 fits independent gains, and more a Markov channel.")] = 1,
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
    buffer: Annotated[int | None, Option(help="The most packets queued.", rich_help_panel=_REST)] = None,
    max_rate: Annotated[
        int | None, Option(help="The most packets sent in a slot.", rich_help_panel=_REST)
    ] = None,
    drop_penalty: Annotated[
        float | None, Option(help="Drop what does not fit, at this cost.", rich_help_panel=_REST)
    ] = None,
) -> None:
    """Fit a link to a measured log."""
    import numpy as np

    import delaypower as dp
    from delaypower.envs.model.dynamics import dynamics_of
    from delaypower.envs.model.link import as_link
    from delaypower.eval.plots.fit_plots import plot_fit

    if out.suffix.lower() != ".toml":
        raise InputError(f"out: a link file's name must end in .toml, not {out.name!r}")
    picture = out.with_suffix(".png")
    for path in (out, picture):
        options.keep_existing(path, force)
    if (arrivals is None) != (slot is None):
        raise InputError("arrivals and slot: give both or neither")
    base = as_link(link)
    changes: dict[str, Any] = {"buffer": buffer, "max_rate": max_rate, "drop_penalty": drop_penalty}
    changes["overflow"] = None if drop_penalty is None else "drop"
    if arrivals is not None and slot is not None:
        changes["arrivals"] = dp.fit_arrivals(arrivals, slot, column=time_column)
    gains = dp.read_trace(
        trace, column=column, unit=unit, missing=options.missing_codes(missing), separator=separator
    )
    scale = 1 / float(gains.mean()) if normalize else 1.0
    changes["channel"] = dp.fit_channel(gains * scale, bands=bands)
    changes["recording"] = gains.recording.model_dump() | {"scale": scale}
    try:
        fitted = base.replace(**{key: value for key, value in changes.items() if value is not None})
    except InputError as error:
        raise InputError(f"{error} (see --buffer, --max-rate and --drop-penalty)") from None
    dynamics = dynamics_of(fitted)
    fitted.save(out)
    plot_fit(picture, np.asarray(gains) * scale, dynamics.fading, trace.name)

    levels, recording = 10 * np.log10(np.asarray(gains)), gains.recording
    summary: dict[str, Any] = {
        "column": recording.column,
        "unit": recording.unit,
        "used": gains.used,
        "skipped": gains.skipped,
    }
    summary |= {
        "mean_db": levels.mean(),
        "least_db": levels.min(),
        "greatest_db": levels.max(),
        "scale": scale,
    }
    if json:
        model = {"bands": dynamics.fading.bands, "mean_arrival": dynamics.mean_arrival}
        output.print_json(summary | model | {"link": out, "picture": picture})
        return
    decibels = "dBm" if recording.unit == "dbm" else "dB"
    output.say(
        f"Column {recording.column!r}, read as {recording.unit}: "
        f"used {gains.used:,} rows and skipped {gains.skipped:,}.\n"
        f"They range from {levels.min():.4g} to {levels.max():.4g} {decibels}, "
        f"with a mean of {levels.mean():.6g}.\n"
        f"The link has {dynamics.fading.bands} band(s), {dynamics.mean_arrival:.4g} packets a slot, "
        f"a buffer of {fitted.buffer} and rates up to {fitted.max_rate}."
    )
    if abs(np.log10(dynamics.fading.mean_inverse)) > 3:
        output.say(
            "At these gains the default lam is out of scale: use --normalize, or solve with --max-delay."
        )
    output.say(f"Wrote {out} and {picture}")
