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
    import tomli_w

    from delaypower.envs.model.system import as_system
    from delaypower.envs.scenarios import FILES, RANDOM, describe

    if name is not None and name not in FILES and not RANDOM.fullmatch(name):
        raise InputError(f"name: must be one of {', '.join(FILES)}, or such as random-0, not {name!r}")
    if json:
        names = [name] if name else FILES
        output.print_json(
            {each: {"description": describe(each), "link": as_system(each).to_dict()} for each in names}
        )
    elif name in FILES:
        print(FILES[name].read_text(encoding="utf-8"), end="")
    elif name:
        print(tomli_w.dumps(as_system(name).to_file()), end="")
    else:
        output.print_table(["Name", "Link"], [(each, describe(each)) for each in FILES], text_columns=2)
        output.say("To start your own from one: delaypower scenarios rayleigh > link.toml")
