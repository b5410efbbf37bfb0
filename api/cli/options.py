"""Options that several commands share."""

import re
from functools import partial
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from delaypower.common.errors import InputError

BOUNDS = ("--max-delay", "--max-loss")
NUMBERS = re.compile(r"[\d.][\d.,eE+-]*")
LIST_OPTIONS = {
    "bench": ("--scenarios", "--algos", "--lams", "--lam", "--agent", *BOUNDS),
    **dict.fromkeys(("solve", "evaluate", "diagnose", "train"), BOUNDS),
}

POLICY_HELP = (
    "A policy file, a run folder, a Stable-Baselines3 zip, an RL Zoo folder, optimal, or a classical "
    "scheduler such as drift-plus-penalty or, for a cell, index."
)
PolicyArgument = Annotated[str, Argument(help=POLICY_HELP, show_default=False)]
PolicyLink = Annotated[
    str | None, Option("--link", help="A scenario or a TOML file. The default is the policy's own, or paper.")
]
PolicyLam = Annotated[
    float | None,
    Option("--lam", help="The price of a packet waiting a slot. The default is the policy's, or 0.05."),
]
Normalization = Annotated[
    Path | None, Option(help="A zip's saved VecNormalize, if it is not found beside it.")
]
Trust = Annotated[
    bool,
    Option("--trust", help="Allow unpickling, which can run code. A zip and an RL Zoo folder need it."),
]
LinkOption = Annotated[
    str | None,
    Option("--link", help="A link or a cell, as a scenario name or a TOML file. The default is paper."),
]
Lam = Annotated[
    float | None, Option("--lam", help="The price of a packet waiting a slot. The default is 0.05.")
]
MaxPower = Annotated[float | None, Option(help="In place of --lam: a bound on the mean power.")]
_EACH = " For a cell, one for all users or one for each."
MaxDelays = Annotated[
    list[str] | None,
    Option(help="In place of --lam: a bound on the mean delay, in slots." + _EACH, metavar="FLOAT..."),
]
MaxLosses = Annotated[
    list[str] | None,
    Option(help="In place of --lam: a bound on the share of packets lost." + _EACH, metavar="FLOAT..."),
]
Json = Annotated[bool, Option("--json", help="Print JSON in place of tables.")]
Settings = Annotated[Path | None, Option(help="A TOML file of changes to the learners' settings.")]
Force = Annotated[bool, Option("--force", help="Replace the file if it exists.")]

_of_log = partial(Option, rich_help_panel="Reading the log")
Column = Annotated[
    list[str] | None,
    _of_log(help="The gains' column: a name, or a position from 0. Several make a cell in fit."),
]
Sheet = Annotated[str | None, _of_log(help="The sheet, if the workbook has several.")]
Transpose = Annotated[bool | None, _of_log(help="Whether a matrix has a column for each slot.")]
AsIs = Annotated[bool, _of_log("--as-is", help="Read a log that an error says looks wrong.")]
Unit = Annotated[str | None, _of_log(help="db, dbm or linear, if the log does not say.")]
Missing = Annotated[
    list[str] | None, _of_log(help='A value that means no reading; repeat for more. "" says there is none.')
]
Separator = Annotated[str | None, _of_log(help='",", ";", "|", tab or space, if an error asks.')]
Where = Annotated[
    list[str] | None,
    _of_log(help='Only the rows with COLUMN=VALUE; repeat for more. "" says that the rows are one channel.'),
]


def reading(
    trace: Path | None,
    column: Column = None,
    unit: Unit = None,
    missing: Missing = None,
    separator: Separator = None,
    where: Where = None,
    sheet: Sheet = None,
    transpose: Transpose = None,
    as_is: AsIs = False,
) -> dict[str, Any]:
    """The arguments of `read_trace` that were given."""
    if column and len(set(column)) > 1:
        raise InputError(f"column: a recording is one channel, so give one, not {len(column)}")
    given: dict[str, Any] = {"column": column and column[0], "unit": unit, "separator": separator}
    given |= {"missing": missing and _split(missing), "where": where and _conditions(where)}
    given |= {"sheet": sheet, "transpose": transpose, "as_is": as_is or None}
    if given["where"] and not all(map(str.strip, where or ())):
        given["one_channel"] = True
    given = {name: value for name, value in given.items() if value is not None}
    if given and trace is None:
        raise InputError(f"{next(iter(given))}: it says how to read a log, so it needs --trace")
    return given


def with_log_options(command: Any) -> Any:
    """Typer has no groups of options, so those of `reading` take the place of the command's `**log`."""
    (_, *of_log), (*own, _) = (signature(each).parameters.values() for each in (reading, command))
    command.__signature__ = Signature([each.replace(kind=Parameter.KEYWORD_ONLY) for each in of_log + own])
    return command


def _conditions(texts: list[str]) -> dict[str, Any]:
    values: dict[str, list[str]] = {}
    for text in filter(str.strip, texts):
        name, equals, value = text.replace("==", "=").partition("=")
        if not (name.strip() and equals):
            raise InputError(f"where: must be COLUMN=VALUE, such as RNTI=1, not {text!r}")
        values.setdefault(name.strip(), []).append(value.strip())
    return {name: each if len(each) > 1 else each[0] for name, each in values.items()}


def numbers(name: str, texts: list[str]) -> list[float]:
    try:
        return [float(word) for word in _split(texts)]
    except ValueError:
        raise InputError(f"{name}: must be numbers, not {' '.join(texts)!r}") from None


def bounds(max_delay: list[str] | None, max_loss: list[str] | None) -> dict[str, Any]:
    """Each as None, one number, or a list with one for each user."""
    given = {"max_delay": max_delay, "max_loss": max_loss}
    lists = {name: numbers(name, texts) if texts else None for name, texts in given.items()}
    return {name: each[0] if each and len(each) == 1 else each for name, each in lists.items()}


def check_repeats(arguments: list[str], command: Any) -> None:
    """The parser would silently keep an option's last value."""
    for parameter in command.params:
        if parameter.multiple or parameter.param_type_name != "option":
            continue
        values = set()
        for word, following in zip(arguments, [*arguments[1:], ""], strict=True):
            flag, equals, value = word.partition("=")
            if flag in (*parameter.opts, *parameter.secondary_opts):
                values.add(
                    str(flag in parameter.opts) if parameter.is_flag else value if equals else following
                )
        if len(values) > 1:
            raise InputError(
                f"{parameter.name}: {parameter.opts[0]} is given with {len(values)} values; give one"
            )


def spread_lists(arguments: list[str]) -> list[str]:
    """Turn `--algos a b` into `--algos a --algos b`, which is all that the parser knows."""
    lists = LIST_OPTIONS.get(arguments[0], ()) if arguments else ()
    spread: list[str] = []
    option = None
    for argument in arguments:
        if argument.startswith("-"):
            option = name if (name := argument.split("=")[0]) in lists else None
        elif option in BOUNDS and spread[-1] != option and not NUMBERS.fullmatch(argument):
            option = None  # such as the policy to evaluate
        elif option and spread[-1] != option:
            spread.append(option)
        spread.append(argument)
    return spread


def _split(texts: list[str]) -> list[str]:
    """Repeated options, each of which may list several values."""
    return " ".join(texts).replace(",", " ").split()


def keep_existing(path: Path, force: bool) -> None:
    if path.exists() and not force:
        raise InputError(f"out: {path} already exists; choose another name, or add --force to replace it")
