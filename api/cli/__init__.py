"""The command line. Each command imports what it needs when it runs, so that --help is quick."""

import io
import logging
import sys
import warnings
from typing import Any

import typer

from delaypower import __version__
from delaypower.cli import bench, cache, curves, evaluate, fit, options, scenarios, solve, train
from delaypower.cli.output import complain
from delaypower.common.errors import InputError, SolverError
from delaypower.common.extras import MissingExtraError
from delaypower.common.garbage import spare_the_collector
from delaypower.common.notices import LOGGER
from delaypower.common.progress import asked_for

app = typer.Typer(
    help="Delay-power scheduling over a fading channel: solve it exactly, train agents, and score them.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="markdown",
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    solve.solve,
    evaluate.evaluate,
    evaluate.diagnose,
    train.train,
    curves.plot,
    curves.frontier,
    curves.reproduce,
    fit.fit,
    scenarios.scenarios,
    bench.bench,
    cache.cache,
):
    app.command()(_command)


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None: ...


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        complain("Note", record.getMessage())


def main(arguments: list[str] | None = None) -> None:
    """Exits with 2 for bad input, 1 for any other failure and 130 after Ctrl-C."""
    if arguments is None:
        arguments = sys.argv[1:]
        spare_the_collector()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy console lacks most letters
            stream.reconfigure(errors="backslashreplace")
    LOGGER.addHandler(notes := _Notes())
    with warnings.catch_warnings(), asked_for():
        warnings.showwarning = lambda message, *_, **__: complain("Warning", str(message))
        try:
            commands: Any = typer.main.get_command(app)
            if arguments and arguments[0] in commands.commands:
                options.check_repeats(arguments, commands.commands[arguments[0]])
            app(options.spread_lists(arguments), prog_name="delaypower", obj=arguments)
        except (InputError, MissingExtraError, SolverError) as error:
            complain("Error", str(error))
            sys.exit(2 if isinstance(error, InputError) else 1)
        except OSError as error:
            complain("Error", f"{error.filename}: {error.strerror}" if error.filename else str(error))
            sys.exit(1)
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and "allocate memory" not in str(error):  # as torch puts it
                raise
            complain("Error", "out of memory; use a smaller link, or fewer copies, bins or workers")
            sys.exit(1)
        finally:
            LOGGER.removeHandler(notes)
