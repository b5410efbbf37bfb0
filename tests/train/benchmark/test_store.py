import json
import shutil

import pytest

import delaypower as dp
from helpers import SAMPLES


def with_another_seed(tmp_path, **changes):
    """The sample benchmark and one more seed of a learner, with changes to parts of its record."""
    folder = shutil.copytree(SAMPLES / "benchmark-v2", tmp_path / "benchmark")
    records = [json.loads(path.read_text("utf-8")) for path in sorted((folder / "runs").iterdir())]
    record = next(each for each in records if each["seed"] is not None and not each["error"])
    record |= {"seed": 99} | {part: record[part] | change for part, change in changes.items()}
    (folder / "runs" / "copied.json").write_text(json.dumps(record), "utf-8")
    return folder


def test_a_run_copied_in_with_the_same_settings_is_read(tmp_path):
    assert 99 in [row["seed"] for row in dp.load_benchmark(with_another_seed(tmp_path)).results]


@pytest.mark.parametrize(("part", "key"), [("recipe", "steps"), ("link", "buffer")])
def test_a_folder_with_mixed_settings_is_refused_on_reading(part, key, tmp_path):
    with pytest.raises(dp.InputError, match=f"different {key}"):
        dp.load_benchmark(with_another_seed(tmp_path, **{part: {key: 77}}))


@pytest.mark.usefixtures("no_workers", "no_pictures")
@pytest.mark.parametrize("has_changed", [True, False])
def test_runs_make_way_only_if_no_argument_could_ask_for_their_settings(has_changed, tmp_path, noted):
    def bench():
        return dp.bench({"small": {"buffer": 2}}, steps=100, seeds=1, out=tmp_path)

    file = tmp_path / next(row["policy"] for row in bench().results if row["algo"] == "pds")
    record = json.loads(file.read_text())
    record["recipe"]["settings"]["dropped_since" if has_changed else "patience"] = 77
    file.write_text(json.dumps(record))
    with (
        noted("pds has changed") if has_changed else pytest.raises(dp.InputError, match="different settings")
    ):
        bench()
    assert len(list(tmp_path.glob("superseded/*/*.json"))) == has_changed


@pytest.mark.usefixtures("no_workers", "no_pictures")
def test_a_failed_run_stores_its_track(tmp_path, monkeypatch):
    def peeks(make_env, steps, seed):
        yield dp.solve(make_env().unwrapped.link).policy
        raise ValueError

    monkeypatch.setattr("delaypower.train.benchmark.jobs._reference", None)
    dp.bench({"small": {"buffer": 2}}, [], agents=[peeks], seeds=1, out=tmp_path)
    records = [json.loads(path.read_text()) for path in (tmp_path / "runs").iterdir()]
    assert {(bool(each["error"]), each["track"]) for each in records} == {(True, "model")}
