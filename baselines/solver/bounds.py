"""How a bound on delay, power or loss is judged, the same for every solver."""

from delaypower.common.errors import InputError
from delaypower.envs.model.link import Link

SLACK = 1e-12  # relative; a bound this close to the attainable range is inside it


def check_attainable(link: Link, name: str, bound: float, least: float) -> None:
    if bound < least * (1 - SLACK):
        measure = name.removeprefix("max_")
        if name == "max_power" and link.overflow == "drop":
            measure = "power plus drop penalties"
        raise InputError(
            f"{name}: {bound:.12g} cannot be met; the attainable {measure} is {least:.12g} or more"
        )


def check_can_lose(link: Link, name: str) -> None:
    if link.overflow == "forbid":
        raise InputError(f'{name}: this link never loses a packet; it needs overflow = "drop"')
