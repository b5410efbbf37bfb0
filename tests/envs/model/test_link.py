import pytest
from scipy import stats

import delaypower as dp
from helpers import LINKS, discrete

UNIFORM = {"kind": "uniform", "low": 0.5, "high": 10}
TEXT = 'buffer = 12.0\ndrop_penalty = 2\n# é\n[channel]\nkind = "uniform"\nlow = 1\nhigh = 4\n'


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"arrivals": [0.5, 0.4]}, "arrivals: probabilities must sum to 1, but these sum to 0.9"),
        ({"arrivals": [1.2, -0.2]}, "arrivals: .*negative"),
        ({"arrivals": [1.0]}, "arrivals: no packet"),
        ({"bufer": 3}, "bufer: unknown key; the keys are arrivals, buffer"),
        ({"channel": UNIFORM | {"low": 0}}, "channel: low: .*above 0"),
        ({"channel": UNIFORM | {"high": float("nan")}}, "channel: high"),
        ({"channel": {"kind": "weibull"}}, "kind: must be one of uniform"),
        ({"channel": stats.expon()}, "channel: .*low above 0"),
        ({"max_rate": 1}, r"max_rate: must be at least the largest arrival \(2\)"),
        ({"buffer": 1}, "buffer: must be at least"),
        ({"buffer": True}, "buffer: must be a number"),
        ({"buffer": 10**9}, "buffer: .*100000"),
        ({"buffer": 100_000, "max_rate": 256}, "above the limit"),
        ({"energy": [0, 2, 1]}, "energy: .*rise at the first packet, and never fall"),
        ({"channel": discrete([1, 2], [1.0])}, "probs: needs one entry a gain"),
        (
            {"channel": {"kind": "markov", "base": UNIFORM, "edges": [2], "transitions": [[1, 0], [0, 1]]}},
            "never reaches",
        ),
        (
            {"channel": {"kind": "markov", "base": UNIFORM, "edges": [20], "transitions": [[0, 1], [1, 0]]}},
            "edges: .*no prob",
        ),
    ],
)
def test_bad_input_names_the_field_and_the_cause(keys, message):
    with pytest.raises(dp.InputError, match=message):
        dp.Link(**keys)


def test_rounding_and_trailing_zeros_in_arrivals_are_harmless():
    assert dp.Link(arrivals=[0.1] * 10, max_rate=9).max_arrival == 9
    assert dp.solve({"arrivals": [0.4, 0.3, 0.3, 0, 0]}).lagrangian == pytest.approx(0.280384688789)


@pytest.mark.parametrize("name", LINKS)
def test_a_saved_link_opens_the_same(name, tmp_path):
    dp.Link.from_dict(LINKS[name]).save(tmp_path / "link.toml")
    assert dp.Link.load(tmp_path / "link.toml") == dp.Link.from_dict(LINKS[name])


def test_the_paper_scenario_is_the_default():
    assert dp.Link.load("paper") == dp.Link() == dp.Link.from_dict(LINKS["paper"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings_line_ends_and_integers(encoding, tmp_path):
    (tmp_path / "link.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    expected = dp.Link(buffer=12, drop_penalty=2.0, channel={"kind": "uniform", "low": 1.0, "high": 4.0})
    assert dp.Link.load(tmp_path / "link.toml") == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"arrivals = [0.4, 0.3", "truncated"),
        (b"", "empty or truncated"),
        (b'[project]\nname = "x"\n', "is not a link file"),
        (b'{"buffer": 3}\n', "is not a TOML link file"),
        (b"version = 99\nbuffer = 3\n", "newer than this release"),
        pytest.param(bytes(range(256)), "is a binary file", id="binary"),
        pytest.param(b"#" * (33 << 20), "above the limit", id="large"),
    ],
)
def test_a_wrong_file_is_told_apart(content, message, tmp_path):
    (tmp_path / "link.toml").write_bytes(content)
    with pytest.raises(dp.InputError, match=message):
        dp.Link.load(tmp_path / "link.toml")
