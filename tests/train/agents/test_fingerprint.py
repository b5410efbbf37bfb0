"""What must not change an agent's fingerprint."""

import sys
from types import ModuleType

import pytest

from delaypower.train.agents.fingerprint import fingerprint

AGENTS = {
    "annotated": "class A:\n level: int = VALUE\ndef train(*_): A()",
    "annotations read": "class A:\n level: int = VALUE\nA.__annotations__\ndef train(*_): A()",
    "dataclass": "import dataclasses as d\n@d.dataclass\nclass A:\n level: int = VALUE\ndef train(*_): A()",
    "named tuple": "import typing\nclass A(typing.NamedTuple):\n level: int = VALUE\ndef train(*_): A()",
    "typed dict": "import typing\nclass A(typing.TypedDict):\n level: int\ndef train(*_): A(level=VALUE)",
    "pydantic": "import pydantic\nclass A(pydantic.BaseModel):\n level: int = VALUE\ndef train(*_): A()",
    "validator": "import pydantic as p, typing\nclass A(p.BaseModel):\n"
    " level: typing.Annotated[int, p.AfterValidator(lambda _: VALUE)]\ndef train(*_): A()",
    "inner class": "def train(*_):\n class A:\n  level = VALUE\n  def f(self): return 3",
    "inner annotated": "def train(*_):\n class A:\n  level: int = VALUE * 1000",
    "module": "import sys\nlevel: int = VALUE\nown = sys.modules[__name__]\ndef train(*_): own.level",
    # What newer Pythons add by themselves, spelled out for the older ones.
    "lazy annotations": "class A:\n level = VALUE\n __annotate_func__ = __annotate__ = lambda _: LINE\n"
    " __annotations_cache__ = {'level': LINE}\nA.__classdictcell__ = LINE\ndef train(*_): A()",
    "first line": "def train(*_):\n class A:\n  __firstlineno__ = LINE\n  level = VALUE",
}


@pytest.fixture
def digest(monkeypatch):
    def of(code, value, comments=0):
        monkeypatch.setitem(sys.modules, "__main__", module := ModuleType("__main__"))
        text = "# a comment\n" * comments + code.replace("VALUE", str(value)).replace("LINE", str(comments))
        exec(text, vars(module))
        return fingerprint(module.train)

    return of


@pytest.mark.parametrize("name", AGENTS)
def test_a_comment_is_no_change_but_a_value_is(name, digest):
    moved = {digest(AGENTS[name], 2, comments) for comments in (0, 1, 2, 300)}
    assert len(moved) == 1 and digest(AGENTS[name], 3) not in moved


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="bytecode differs between Pythons")
def test_fingerprints_are_those_that_release_0_4_stored(digest):
    stored = {"annotated": "3f0728b8ec882355", "inner class": "3ddd60b5648ae19a"}
    assert {name: digest(AGENTS[name], 2) for name in stored} == stored
