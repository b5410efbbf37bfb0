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
