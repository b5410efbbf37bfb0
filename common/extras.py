"""Optional dependencies, and what to say when one is missing."""

from importlib.util import find_spec

_MODULES = {
    "train": ("stable_baselines3", "sb3_contrib"),
    "cluster": ("distributed",),
    "render": ("pygame",),
    "logs": ("h5py", "openpyxl", "pyarrow"),
}


class MissingExtraError(ImportError):
    pass


def require(extra: str, purpose: str, *only: str) -> None:
    """`only` names the extra's modules that are needed, if not all are."""
    for module in only or _MODULES[extra]:
        if find_spec(module) is None:
            raise MissingExtraError(
                f'{purpose} needs {module}. In the delaypower checkout, run: pip install ".[{extra}]"'
            )
