"""Whole commands that should take seconds: release 0.5.0 against today, with a cold cache and a warm one.

    python benchmarks/short_runs.py [PART OF A COMMAND ...]

It takes 0.5.0 from this checkout's history. A command that 0.5.0 refuses has no ratios.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

RELEASE = "a46c95e"
PACKAGES = "baselines", "common", "envs", "eval", "train"
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
TRAINED = {
    "paper": "plain-ppo",
    "xr": "plain-ppo",
    "nr": "plain-ppo",
    "cell-4": "shared-ppo",
    "blocks-8": "shared-ppo",
    "nr-cell": "shared-ppo",
    "gauss-markov": "plain-ppo",
    "vehicle": "plain-ppo",
    "mobile-8": "shared-ppo",
}
COMMANDS = [
    "train --steps 3000 --algo pds --out pds",
    *(f"train --steps 3000 --algo {algo} --link {link} --out on-{link}" for link, algo in TRAINED.items()),
    *(f"evaluate drift-plus-penalty --link {link}" for link in ("paper", "xr", "nr", "gauss-markov")),
    *(f"evaluate index --link {link}" for link in ("cell-4", "blocks-8", "nr-cell", "mobile-8")),
    "evaluate memoryless --link vehicle",
    "evaluate congestion-index --link blocks-8 --max-delay 3",
    *(f"diagnose drift-plus-penalty --link {link}" for link in ("paper", "xr", "nr", "gauss-markov")),
    *(f"plot on-{link} --out pictures-{link}" for link in ("paper", "nr", "blocks-8", "vehicle")),
    *(
        f"bench --steps 3000 --seeds 1 --workers 1 --algos plain-ppo --scenarios {link} --out bench-{link}"
        for link in ("paper", "nr", "blocks-8", "vehicle")
    ),
    "train --algo plain-ppo --out make-run",
]


def unpack_release(folder: Path) -> None:
    """As the package `delaypower` in that folder."""
    archive = subprocess.check_output(
        ["git", "archive", RELEASE, "api", *PACKAGES], cwd=Path(__file__).parents[1]
    )
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
    (folder / "api").rename(folder / "delaypower")
    for name in PACKAGES:
        (folder / name).rename(folder / "delaypower" / name)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)


def seconds(command: str, folder: Path, **variables: object) -> float | None:
    folder.mkdir(exist_ok=True)
    own = os.environ | ONE_THREAD | {name: str(each) for name, each in variables.items()}
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "delaypower", *command.split()], cwd=folder, env=own, capture_output=True
    )
    if done.returncode and "PYTHONPATH" not in variables:
        sys.exit(done.stderr.decode())
    return None if done.returncode else time.perf_counter() - began


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        unpack_release((scratch := Path(name)) / "release")
        print(
            "| Command | 0.5.0 | Cold | Warm | Times as fast, cold | Warm |\n|---|---:|---:|---:|---:|---:|"
        )
        for number, command in enumerate(COMMANDS):
            if sys.argv[1:] and not any(part in command for part in sys.argv[1:]):
                continue
            old = seconds(command, scratch / "old", PYTHONPATH=scratch / "release")
            new = [
                seconds(command, scratch / each, DELAYPOWER_CACHE=scratch / str(number))
                for each in ("cold", "warm")
            ]
            figures = [old, *new, *(old and each and old / each for each in new)]
            cells = " | ".join(f"{each:.1f}" if each else "" for each in figures)
            print(f"| `{command.partition(' --out')[0]}` | {cells} |", flush=True)
