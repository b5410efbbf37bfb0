"""How a bound on delay or power is judged, the same for every solver."""

from delaypower.common.errors import InputError
from delaypower.envs.model.link import Link

SLACK = 1e-12  # relative; a bound this close to the attainable range is inside it


def check_attainable(link: Link, name: str, bound: float, least: float) -> None:
    if bound < least * (1 - SLACK):
        measure = "delay" if name == "max_delay" else "power"
        if name == "max_power" and link.overflow == "drop":
            measure = "power plus drop penalties"
        raise InputError(
            f"{name}: {bound:.12g} cannot be met; the attainable {measure} is {least:.12g} or more"
        )
