"""delaypower scenarios"""

from typing import Annotated

from typer import Argument

from delaypower.cli import options, output
from delaypower.common.errors import InputError


def scenarios(
    name: Annotated[str | None, Argument(help="Print this scenario's TOML file, to copy and edit.")] = None,
    json: options.Json = False,
) -> None:
    """List the named links and cells."""
    from delaypower.envs.model.cell import as_system
    from delaypower.envs.scenarios import FILES, describe

    if name is not None and name not in FILES:
        raise InputError(f"name: must be one of {', '.join(FILES)}, not {name!r}")
    if json:
        names = [name] if name else FILES
        output.print_json(
            {each: {"description": describe(each), "link": as_system(each).to_dict()} for each in names}
        )
    elif name:
        print(FILES[name].read_text(encoding="utf-8"), end="")
    else:
        output.print_table(["Name", "Link"], [(each, describe(each)) for each in FILES], text_columns=2)
        output.say("To start your own from one: delaypower scenarios rayleigh > link.toml")
