"""What earlier releases stored, brought to today's form. No other code knows an older one.

A format's `STEPS` lead to each version from the one before. A version that only added keys which may be left
out needs no step, and so links, settings and policies have none.
"""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from delaypower.common import files

Document = dict[str, Any]


def read_upgraded(path: Path, kind: str, steps: Mapping[int, Callable[[Document], Document]]) -> Document:
    document = files.read_document(path, kind, max(steps))
    with files.blaming(path):
        for version, step in steps.items():
            document = step(document) if document["version"] < version else document
    return document
