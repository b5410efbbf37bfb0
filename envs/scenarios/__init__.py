"""Named links: the TOML files in this folder. A file's first line is its description.

`random-7` names one of the random links, and `random-0..19` a range of them. `random-radio-7` and
`random-fading-7` are of the random radios, and of the random links with real fading.
"""

import re
from pathlib import Path
from typing import Any

from delaypower.common import limits
from delaypower.common.errors import InputError
from delaypower.common.files import PathLike, read_toml
from delaypower.envs.scenarios.random_links import random_fading_fields, random_fields, random_radio_fields

FILES = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}
FAMILIES = {
    "random": random_fields,
    "random-radio": random_radio_fields,
    "random-fading": random_fading_fields,
}
RANDOM = re.compile(
    r"(random|random-radio|random-fading)-(\d{1,18})(?:(?:\.\.|-|:)(\d{1,18}))?", re.IGNORECASE
)


def describe(name: str) -> str:
    if name not in FILES:
        return "A link drawn at random."
    return FILES[name].read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")


def read(source: PathLike) -> tuple[Path, dict[str, Any]]:
    """The file of a scenario name or a path, and its keys."""
    if isinstance(source, str) and source.lower() in FILES:
        source = FILES[source.lower()]
    if not Path(source).is_file():
        if (found := RANDOM.fullmatch(str(source))) and found[3] is None:
            family, seed = found[1].lower(), int(found[2])
            return Path(f"{family}-{seed}"), FAMILIES[family](seed)
        names = ", ".join([*FILES, *(f"{family}-0" for family in FAMILIES)])
        raise InputError(f"link: {str(source)!r} is neither a file nor a scenario ({names}, …)")
    return Path(source), read_toml(source, "link")


def spelled_out(name: Any) -> list[Any]:
    """The names in a range of random links, both ends included; any other name as it is."""
    found = RANDOM.fullmatch(name) if isinstance(name, str) and not Path(name).is_file() else None
    if not found or found[3] is None:
        return [name]
    seeds = range(int(found[2]), int(found[3]) + 1)
    if not seeds:
        raise InputError(f"scenarios: {name} ends before it begins")
    limits.refuse_above(limits.RANDOM_LINKS, len(seeds), "scenarios: the number of random links")
    return [f"{found[1].lower()}-{seed}" for seed in seeds]
