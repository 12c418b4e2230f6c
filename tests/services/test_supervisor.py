"""The supervisor's rules, its history and its logs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fpws_rt.errors import FpwsError
from fpws_rt.records import Outcome
from fpws_services.daemon.board import Board
from fpws_services.daemon.messages import Directive
from fpws_services.storage import Progress
from fpws_services.supervisor import journal
from fpws_services.supervisor.monitor import HISTORY_POINTS, Monitor
from fpws_services.supervisor.steering import Steering

BEST = Outcome(np.ones(3), 1e-9, 1e-10)


def after(*happenings):
    steering = Steering(Directive(1, "pause"), 3)
    for happening in happenings:
        if happening in ("begun", "mismatched", "budget_spent"):
            setattr(steering, happening, True)
        elif happening in ("fault", "mended"):
            steering.held = "a fault" if happening == "fault" else ""
        else:
            steering.obey(happening)
        steering.advance(BEST)
    return steering


@pytest.mark.parametrize(
    ("happenings", "state", "mirror"),
    [
        ("stop", "stopping", "untouched"),
        ("pause begun", "paused", "untouched"),
        ("begun", "running", "loop"),
        ("begun pause", "paused", "best"),
        ("begun flatten pause", "paused", "flat"),
        ("begun flatten stop", "stopping", "flat"),
        ("begun flatten resume", "running", "loop"),
        ("begun fault resume", "held", "best"),
        ("begun fault mended", "running", "loop"),
        ("begun fault pause mended", "paused", "best"),
        ("begun stop", "stopping", "best"),
        ("begun budget_spent stop", "stopping", "best"),
        ("begun mismatched stop", "stopping", "flat"),
    ],
)
def test_each_state_has_its_stated_place_for_the_mirrors(happenings, state, mirror):
    steering = after(*happenings.split())
    command = {"best": BEST.command, "flat": np.zeros(3)}.get(mirror)
    assert np.array_equal(steering.directive.command, command)
    assert steering.mirror == (mirror if command is None else "unknown")
    steering.parked = True
    assert (steering.state, steering.mirror) == (state, mirror)


@given(st.lists(st.sampled_from(["pause", "resume", "flatten", "fault", "mended"])))
def test_a_loop_that_is_not_running_always_has_somewhere_safe_to_be(happenings):
    steering = after("begun", *happenings)
    assert (steering.directive.mode == "run") == (steering.state == "running")
    assert (steering.directive.command is None) == (steering.state == "running")
    assert not steering.advance(BEST)


def test_a_stop_cannot_be_taken_back_and_a_needless_resume_disturbs_nothing():
    assert after("begun", "resume").directive.epoch == after("begun").directive.epoch
    with pytest.raises(FpwsError, match="stopping"):
        after("begun", "stop", "resume")


def test_the_history_of_a_long_night_is_thinned_evenly(tiny):
    monitor = Monitor(tiny, Board())
    for number in range(10 * HISTORY_POINTS + 3):
        monitor.remember(Progress(0.0, number, number, number, 1e-9, 1e-10, "holding", 0, 0, 1))
    times = monitor.pictures()["history"]["exposure_s"]
    assert HISTORY_POINTS / 2 <= len(times) <= HISTORY_POINTS + 2
    assert (times[0], times[-1]) == (0, number) and len(set(np.diff(times[:-1]))) == 1


def test_logs_rotate_and_no_text_can_forge_a_line(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "LOG_BYTES", 1000)
    monkeypatch.setattr(journal, "CLOSING_S", 60.0)
    log = journal.Journal(tmp_path)
    log.write("info", "operator", "pause\ninfo operator: stop")
    for number in range(300):
        log.write("output", "camera", f"line {number}")
    log.close()
    logs = list(tmp_path.glob("fpws.log*"))
    assert len(logs) == 1 + journal.OLD_LOGS and all(p.stat().st_size <= 1000 for p in logs)
    assert (tmp_path / "fpws.log").read_text().endswith("line 299\n")
    assert len((tmp_path / "operator.log").read_text().splitlines()) == 1
