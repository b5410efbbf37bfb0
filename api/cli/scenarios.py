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
    report, names = output.Report(json), [name] if name else list(FILES)
    if name and not json:
        print(
            FILES[name].read_text("utf-8") if name in FILES else tomli_w.dumps(as_system(name).to_file()),
            end="",
        )
        return
    report.table(["Name", "Link"], [(each, describe(each)) for each in names], text_columns=2)
    report.add(**{each: {"description": describe(each), "link": as_system(each).to_dict()} for each in names})
    report.end("To start your own from one: delaypower scenarios rayleigh > link.toml")
