"""What a link and a cell share as files."""

from pathlib import Path
from typing import Any, ClassVar

import tomli_w

from delaypower.common import files
from delaypower.common.checks import Spec


class LinkFile(Spec):
    later_keys: ClassVar[dict[str, Any]]  # those that earlier releases lack, with their defaults

    def __getstate__(self) -> dict[Any, Any]:
        """Unused keys are left out, so that it has the pickle and fingerprint of earlier releases."""
        unused = {key for key, default in self.later_keys.items() if getattr(self, key) == default}
        state = super().__getstate__()
        fields = {key: value for key, value in state["__dict__"].items() if key not in unused}
        return state | {"__dict__": fields, "__pydantic_fields_set__": self.model_fields_set - unused}

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state | {"__dict__": self.later_keys | state["__dict__"]})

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
