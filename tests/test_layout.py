"""The folders are the design: each says what it holds, and imports only from those before it."""

import ast
import graphlib
import tomllib

import pytest

from helpers import ROOT

ORDER = [
    "common",
    "envs/scenarios",
    "envs/channels",
    "envs/actions",
    "envs/model",
    "envs/recordings",
    "envs",
    "baselines",
    "baselines/chains",
    "baselines/policies",
    "baselines/link_solver",
    "baselines/cell_solver",
    "baselines/real_fading",
    "baselines/bracketing",
    "baselines/replays",
    "baselines/solving",
    "baselines/lp_solver",
    "baselines/classical",
    "eval",
    "eval/wrapped",
    "eval/probing",
    "eval/scoring",
    "eval/migrations",
    "eval/records",
    "eval/plots",
    "eval/ranking",
    "train",
    "train/heads",
    "train/scripts",
    "train/learners",
    "train/agents",
    "train/runs",
    "train/saved",
    "train/benchmark",
]
SOURCES = {
    ".".join(("delaypower", *path.relative_to(ROOT).with_suffix("").parts))
    .replace(".api", "")
    .removesuffix(".__init__"): path
    for top in ("api", "common", "envs", "baselines", "eval", "train")
    for path in (ROOT / top).rglob("*.py")
}


def imported_modules(path):
    """Those inside functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                yield name if (name := f"{node.module}.{alias.name}") in SOURCES else node.module


def imported_folders(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                top, *parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
                if top == "delaypower":
                    yield next((name for k in (2, 1) if (name := "/".join(parts[:k])) in ORDER), "api")


def place(folder):
    return [*ORDER, "api"].index(folder)


@pytest.mark.parametrize("folder", ORDER)
def test_imports_run_one_way(folder):
    for path in (ROOT / folder).glob("*.py"):
        own = place(folder)
        if folder == "train/scripts":  # they run when copied out, so they use the public names alone
            assert set(imported_folders(path)) <= {"api"}, path
        else:
            assert [name for name in imported_folders(path) if place(name) > own] == [], path
    assert ast.get_docstring(ast.parse((ROOT / folder / "__init__.py").read_text("utf-8")))


def test_every_folder_is_in_the_order_and_in_the_wheel():
    found = {
        path.parent.relative_to(ROOT).as_posix()
        for top in {name.split("/")[0] for name in ORDER}
        for path in (ROOT / top).rglob("*.py")
    }
    packages = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]["packages"]
    assert found == set(ORDER)
    assert {f"delaypower.{name.replace('/', '.')}" for name in found} < set(packages)


def test_no_import_runs_in_a_circle():
    graphlib.TopologicalSorter(
        {name: set(imported_modules(path)) for name, path in SOURCES.items()}
    ).prepare()


def test_no_learner_can_reach_the_optimum():
    for path in (ROOT / "train" / "learners").glob("*.py"):
        reached = {name for name in imported_modules(path) if ".baselines." in name or ".eval." in name}
        assert all(".policies." in name or name.endswith(".tracks") for name in reached), path
