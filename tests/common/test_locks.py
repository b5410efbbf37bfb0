import errno
import os
import socket

import pytest

from delaypower.common import locks
from delaypower.common.errors import InputError


@pytest.mark.filterwarnings("ignore:.*flock")
def test_without_flock_another_machines_lock_blocks_until_it_is_deleted(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    with locks.holding(tmp_path):
        marker = (tmp_path / locks.LOCK).read_text()
    (tmp_path / locks.LOCK).write_text(marker.replace(f"\n{socket.gethostname()}\n", "\nanother-node\n"))
    with pytest.raises(InputError, match=r"delete .*\.lock"), locks.holding(tmp_path):
        pass
    (tmp_path / locks.LOCK).unlink()
    with locks.holding(tmp_path):
        assert locks.contents(tmp_path) == []
