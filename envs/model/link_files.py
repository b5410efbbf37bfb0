"""What a link and a cell share as files."""

from pathlib import Path
from typing import Any

import tomli_w

from delaypower.common import files
from delaypower.common.checks import Spec


class LinkFile(Spec):
    @property
    def version(self) -> int:
        """The oldest format that holds it, so that older releases open what they can."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        raise NotImplementedError

    def to_file(self) -> dict[str, Any]:
        return {"version": self.version} | self.to_dict()

    def save(self, path: files.PathLike) -> None:
        """Write it as a TOML file."""
        files.write_text(Path(path), tomli_w.dumps(self.to_file()))
