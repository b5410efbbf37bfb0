"""Named links: the TOML files in this folder. A file's first line is its description."""

from pathlib import Path

from delaypower.common.errors import InputError
from delaypower.common.files import PathLike

FILES = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.toml"))}


def describe(name: str) -> str:
    return FILES[name].read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")


def find(source: PathLike) -> Path:
    """The file of a scenario name or a path."""
    if isinstance(source, str) and source.lower() in FILES:
        return FILES[source.lower()]
    if not Path(source).is_file():
        raise InputError(f"link: {str(source)!r} is neither a file nor a scenario ({', '.join(FILES)})")
    return Path(source)
