"""Nothing in a run's record is taken for the name of a file."""

import json
import shutil

import pytest

import delaypower as dp
from helpers import SAMPLES


@pytest.mark.parametrize("key", ["settings", "link", "algo"])
def test_a_path_in_the_record_is_not_opened(key, tmp_path, no_pictures):
    record = shutil.copytree(SAMPLES / "run-pds-v4", tmp_path / "run") / "run.json"
    (outside := tmp_path / "outside.toml").write_text("version = 4")
    record.write_text(json.dumps(json.loads(record.read_text()) | {key: str(outside)}))
    with pytest.raises(dp.InputError, match="must be"):
        dp.resume(record.parent)


def test_checkpoints_are_not_written_through_a_link(tmp_path, no_pictures):
    folder = shutil.copytree(SAMPLES / "run-pds-v4", tmp_path / "run")
    (folder / "checkpoints").symlink_to((folder / "checkpoints").rename(tmp_path / "outside"))
    with pytest.raises(dp.InputError, match="is a link that leads out of"):
        dp.resume(folder)
    assert dp.load_run(folder).curve[-1].steps == 200


def test_a_stored_cell_cannot_name_a_file_to_open(tmp_path):
    dp.Link.load("bursty").save(tmp_path / "user.toml")
    dp.classical_scheduler("index", "cell-2").save(path := tmp_path / "policy.json")
    stored = json.loads(path.read_text())
    stored["link"]["users"][0] = str(tmp_path / "user.toml")
    path.write_text(json.dumps(stored))
    with pytest.raises(dp.InputError, match="not a name or a path"):
        dp.load_policy(path)
