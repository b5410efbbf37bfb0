import io
import time

from delaypower.common import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_shows_a_bar_while_one_long_step_runs(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", screen := Terminal())
    with progress.reporting(quiet_seconds=0.05) as report:
        report(None, "Solving")
        deadline = time.monotonic() + 20
        while "Solving" not in screen.getvalue() and time.monotonic() < deadline:
            time.sleep(0.01)
        assert "Solving" in screen.getvalue()


def test_short_work_shows_nothing(monkeypatch):
    monkeypatch.setattr("sys.stderr", screen := Terminal())
    with progress.reporting(quiet_seconds=60) as report:
        report(0.5, "Solving")
    assert screen.getvalue() == ""
