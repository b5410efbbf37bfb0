"""Noticing that a log's rows belong to several users, whose gains must not be read as one channel.

A column named for a user is believed. Any other must look like an identity, by its name or by taking
turns, and must also explain the signal: rows that share its value lie much closer than neighbours do.
"""

import re
from collections import Counter
from collections.abc import Callable

import numpy as np

from delaypower.common.errors import InputError
from delaypower.envs.recordings.choices import Candidate, ask
from delaypower.envs.recordings.columns import Labels
from delaypower.envs.recordings.tables import Table

_USER = re.compile(
    r"(c|src|tx|rx|end)?(rnti|imsi|imei|supi|ue|user|node|dev|device|sta|station|client|terminal|sender|src"
    r"|transmitter|mote|vehicle|mac|subscriber|phone)(id|idx|index|no|nr|name|addr|address|eui|mac)?"
)
_SOME_IDENTITY = re.compile(
    r".*(id|addr|address|name)|source|link|flow|cell|pci|tag|sensor|ap|gateway|antenna|from|via|relay|peer"
)
MOST_SUSPECTS, MOST_NAMED = 8, 4
REGULAR = 0.9
CLOSER = 0.5


def suspects(table: Table, position: int, clock: int | None, cells: Callable[[int], list[str]]) -> list[int]:
    """Columns worth reading in full, by their names and by `cells`, which gives each one's first rows."""
    others = [k for k in table.beside(position) if k not in (clock, table.place)]
    times = [] if clock is None else cells(clock)
    users, named = named_users(table, others), named_identities(table, others)
    in_turn = [k for k in others if _takes_turns(cells(k), times)]
    caption = [position - 1] * bool(table.word_before(position))  # lines of free text may differ in it
    return list(dict.fromkeys(users + caption + in_turn + named))[:MOST_SUSPECTS]


def _letters(name: str) -> str:
    return re.sub(r"[^a-z]", "", name.rpartition(".")[2].casefold() or name.casefold())


def _takes_turns(cells: list[str], times: list[str]) -> bool:
    """Its values come round in order, or each comes once at each of the repeated times."""
    period = len(set(cells))
    if not 2 <= period <= len(cells) / 2:
        return False
    if np.mean([a == b for a, b in zip(cells, cells[period:], strict=False)]) >= REGULAR:
        return True
    if len(times) != len(cells) or max(Counter(times).values()) < period / 2:
        return False
    return len(set(times)) < 0.75 * len(times) and len(set(zip(times, cells, strict=True))) == len(cells)


def check_one_user(
    table: Table, labels: Labels, rows: np.ndarray, gains: np.ndarray, times: np.ndarray | None
) -> None:
    named = labels.codes()[rows] > 0
    codes, levels = labels.codes()[rows[named]], np.log(gains[named])
    changes = np.diff(codes) != 0
    if not changes.any():
        return
    name, count = table.label(labels.position), np.count_nonzero(np.bincount(codes))
    is_user = bool(_USER.fullmatch(_letters(table.names[labels.position])))
    overlap = times is not None and bool((np.diff(times[named])[changes] <= 0).mean() >= 0.5)
    finding = f"{name!r} holds {count:,} values ({labels.listed(codes)})"
    alternates = changes.sum() >= count + (not is_user)
    if (alternates or overlap) if is_user else (alternates and _explains(codes, levels)):
        raise ask_which_user(f"{finding}, so the rows mix several users' channels", table, labels, codes)
    if is_user:
        finding += " one after another, which may be several users or one that was handed over"
        raise ask_which_user(finding, table, labels, codes)


def ask_which_user(
    finding: str, table: Table, labels: Labels, codes: np.ndarray, cell: bool = True
) -> InputError:
    name = table.label(labels.position)
    each = [
        Candidate("where", f"{name}={labels.spelled[code]}")
        for code in np.unique(codes[codes > 0])[:MOST_NAMED]
    ]
    return ask(
        finding,
        [*each, *[Candidate("users", name, "a cell")] * cell, Candidate("where", "", "all rows as one")],
    )


def named_users(table: Table, positions: list[int]) -> list[int]:
    return [k for k in positions if _USER.fullmatch(_letters(table.names[k]))]


def named_identities(table: Table, positions: list[int]) -> list[int]:
    return [k for k in positions if _SOME_IDENTITY.fullmatch(_letters(table.names[k]))]


def _explains(codes: np.ndarray, levels: np.ndarray) -> bool:
    order = np.argsort(codes, kind="stable")
    within = np.abs(np.diff(levels[order]))[np.diff(codes[order]) == 0]
    return len(within) >= len(codes) / 2 and bool(within.mean() < CLOSER * np.abs(np.diff(levels)).mean())
