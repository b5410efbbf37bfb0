"""Which code an agent's name stands for, and when its stored runs are stale."""

import json
import os
import py_compile
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import delaypower as dp
from delaypower.train.agents.loading import pack_agent, unpacked
from delaypower.train.benchmark.planning import plan_jobs

AT_THE_TOP = "import knob\ndef train(make_env, steps, seed):\n"
ON_THE_WAY = "def train(make_env, steps, seed):\n    import knob\n"
POLICY = "    return lambda seen: 2 * (seen[:, 1] > knob.LEVEL)\n"

# Each reads the value that takes the place of VALUE in another way.
READERS = {
    "code": "def train(*_): return VALUE",
    "global": "LEVEL = VALUE\ndef train(*_): return lambda: LEVEL",
    "array": "import numpy as np\nT = np.zeros(9999); T[5000] = VALUE\ndef train(*_): return T",
    "closure": "def make(level): return lambda *_: level\ntrain = make([object(), VALUE])",
    "default": "def train(a, b, c, level=VALUE): return level",
    "keyword": "def train(*_, level=VALUE): return level",
    "partial": "from functools import partial\nL = VALUE\ntrain = partial(lambda *_, f: f(), f=lambda: L)",
    "object": "class A:\n def __call__(self, *_): return self.level\ntrain = A(); train.level = VALUE",
    "method": "class A:\n def f(self): return VALUE\nclass B(A):\n def g(self, *_): self.f()\ntrain = B().g",
    "property": "class A:\n @property\n def level(self): return VALUE\ndef train(*_): return A().level",
    "dataclass": "import dataclasses as d\n@d.dataclass\nclass A:\n level: int = VALUE\ndef train(*_): A()",
    "recursion": "def f(n): return f(n - 1) if n else VALUE\ndef train(*_): return f(3)",
    "decorated": "import contextlib\n@contextlib.contextmanager\ndef f(): yield VALUE\ndef train(*_): f()",
    "set": "NAMES = {'a', 'b', 'c', 'd', 'VALUE'}\ndef train(*_): return NAMES, 'a' in {'x', 'y', 'z'}",
    "generators": "from random import choice\nfrom numpy.random import rand, default_rng\n"
    "R = default_rng(VALUE)\ndef train(*_): return choice, rand, R",
    "network": "import torch\nN = torch.nn.Linear(1, 1, False); N.weight.data[:] = VALUE\ndef train(*_): N",
}
NOTEBOOK = """
import json, sys
from delaypower.train.agents.loading import pack_agent
for code in json.loads(sys.argv[1]):
    exec(code)
    print(pack_agent(train).source, pack_agent(train).source)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, text):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text(text)


def gap_above(level):
    return dp.evaluate(lambda seen: 2 * (seen[:, 1] > level)).gap


def call(agent):
    with unpacked(agent.packed) as function:
        return function(None, 0, 0)


@pytest.mark.slow
def test_files_and_their_helpers_of_one_name_are_kept_apart():
    heads = {2: AT_THE_TOP, 3: AT_THE_TOP, 4: ON_THE_WAY, 5: ON_THE_WAY}
    for level, head in heads.items():
        write(f"{level}/agent.py", head + POLICY)
        write(f"{level}/knob.py", f"LEVEL = {level}")
    search_path, specs = list(sys.path), {f"{level}/agent.py:train": level for level in heads}
    result = dp.bench(algos=[], agents=list(specs), seeds=1, workers=1, out="out")
    gaps = {row["algo"]: row["gap"] for row in result.results if row["seed"] == 0}
    assert gaps == {spec: pytest.approx(gap_above(level)) for spec, level in specs.items()}
    assert sys.path == search_path and not {"agent", "knob"} & sys.modules.keys()
    assert not list(Path().rglob("__pycache__"))
    with pytest.raises(dp.InputError, match=r"agent: .* no file 6/agent.py"):
        pack_agent("6/agent.py:train")


def test_the_callers_module_of_the_same_name_is_neither_used_nor_lost(monkeypatch):
    write("knob.py", "LEVEL = 1")
    write("a/knob.py", "LEVEL = 2")
    write("a/agent.py", AT_THE_TOP + "    return knob.LEVEL")
    monkeypatch.syspath_prepend(Path.cwd())
    own = __import__("knob")
    try:
        assert call(pack_agent("a/agent.py:train")) == 2
    finally:
        assert sys.modules.pop("knob") is own


@pytest.mark.parametrize("head", [AT_THE_TOP, ON_THE_WAY])
@pytest.mark.parametrize("spec", ["agent.py:train", "agent:train"])
def test_an_edit_to_a_helper_is_seen_despite_its_bytecode(head, spec):
    write("agent.py", head + "    return knob.LEVEL")
    write("knob.py", "LEVEL = 1")
    py_compile.compile("knob.py")
    before, stamp = pack_agent(spec), Path("knob.py").stat().st_mtime_ns
    assert pack_agent(spec).source == before.source
    write("knob.py", "LEVEL = 2")
    os.utime("knob.py", ns=(stamp, stamp))
    after = pack_agent(spec)
    assert after.source != before.source and call(after) == 2


def test_modules_travel_without_their_files_and_still_share_their_globals():
    write("parts/__init__.py", "from . import knob")
    write("parts/knob.py", "import parts\nLEVEL = 1\ndef level(): return LEVEL")
    write("agent.py", "import parts\ndef train(*_):\n parts.knob.LEVEL += 6\n return parts.knob.level()")
    agent = pack_agent("agent.py:train")
    Path("parts").rename("gone")
    Path("agent.py").unlink()
    assert call(agent) == 7


def test_a_module_that_cannot_travel_is_imported_with_a_note(noted):
    write("knob.py", "import threading\nLOCK, LEVEL = threading.Lock(), 4")
    write("agent.py", AT_THE_TOP + "    return knob.LEVEL")
    with noted("import them from their files"):
        assert call(pack_agent("agent.py:train")) == 4


def test_an_imported_draw_follows_the_runs_seed():
    write("agent.py", "from numpy.random import rand\ndef train(*_): return rand()")
    agent = pack_agent("agent.py:train")
    np.random.seed(5)  # noqa: NPY002
    assert call(agent) == np.random.RandomState(5).rand()


@pytest.mark.slow
def test_the_digest_follows_all_that_is_read_and_nothing_else():
    def digests(hash_seed, prefix, values):
        cells = [prefix + code.replace("VALUE", value) for value in values for code in READERS.values()]
        command = [sys.executable, "-c", NOTEBOOK, json.dumps(cells)]
        words = subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": hash_seed}).split()
        assert words[::2] == words[1::2]
        return words[::2]

    both = digests("1", "", "12")
    first, edited = (dict(zip(READERS, part, strict=False)) for part in (both, both[len(READERS) :]))
    assert [name for name in READERS if first[name] == edited[name]] == []
    assert dict(zip(READERS, digests("2", "UNREAD = object()\n\n", "1"), strict=True)) == first


def test_nameless_agents_get_distinct_names_that_hold_no_address():
    class Agent:
        def __call__(self, make_env, steps, seed): ...

    jobs = plan_jobs(["paper"], [], [Agent(), Agent(), partial(Agent())], [0.05], 1, 1, None)
    names = {job.algo for job in jobs if job.agent}
    assert len(names) == 3 and not any("0x" in name for name in names)
