"""What is not offered for a cell, or only for one."""

from delaypower.common.errors import InputError

_A_RECORDING = "a recording is played on one link, not on a cell"
NOT_FOR_A_CELL = {
    "link": "this takes one link, not a cell; a cell's environment is DelayPowerCell-v0",
    "policy": "it does not fit this link: it is for one link, and this is a cell",
    "replay": _A_RECORDING,
    "trace": _A_RECORDING,
    "max_power": "a bound on the power is not offered for a cell; give lam, max_delay or max_loss",
    "q_values": "they are offered for one link; on a cell, regret gives their differences",
    "head": '"plain" is for one link; a cell needs "worth"',
}


def not_for_a_cell(field: str) -> InputError:
    return InputError(f"{field}: {NOT_FOR_A_CELL[field]}")


def not_for_a_link() -> InputError:
    return InputError("link: this needs a cell with users, such as cell-2, and not one link")
