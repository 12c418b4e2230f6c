"""The supervisor's own loop, and the rules for when the dark hole's loop may run."""

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import zmq

from fpws_rt.bench.model import Bench
from fpws_rt.errors import FpwsError, MismatchError
from fpws_services.daemon.board import Board
from fpws_services.daemon.messages import (
    LOOP,
    SERVICES,
    Directive,
    Failed,
    Heartbeat,
    Launch,
    Learnt,
    Message,
    Steered,
)
from fpws_services.daemon.post import Post
from fpws_services.errors import DeviceError, ServiceError, exit_code
from fpws_services.storage import Event
from fpws_services.storage.files import finite
from fpws_services.supervisor.child import Child
from fpws_services.supervisor.control import COMMANDS, ControlServer
from fpws_services.supervisor.crew import Crew
from fpws_services.supervisor.journal import Journal
from fpws_services.supervisor.monitor import Monitor
from fpws_services.supervisor.systemd import Notifier
from fpws_services.text import printable
from fpws_services.wire import WireError

TICK_S = 0.05
# At the end, the mirror driver has this long beyond its devices' time-outs, and longer if it must
# first be restarted.
PARKING_S, RESTARTING_S = 2.0, 30.0
# Callers that are turned away, and bad messages, are logged once in this time.
COMPLAINT_S = 1.0
LONGEST_EVENT = 1000  # characters

Place = Literal["untouched", "loop", "best", "final", "flat"]


class Supervisor:
    def __init__(
        self,
        bench: Bench,
        launch: Launch,
        board: Board,
        control: ControlServer,
        journal: Journal,
        monitor: Monitor,
        inherited: Sequence[int],
    ) -> None:
        self._bench, self._launch, self._board = bench, launch, board
        self._control, self._journal, self._monitor = control, journal, monitor
        self._crew = Crew(board, inherited)
        self._post = Post(launch.sockets, "supervisor", launch.queue_frames)
        self._notifier = Notifier()
        self._poller = zmq.Poller()
        for socket in (self._post.inbox, *control.sockets):
            self._poller.register(socket, zmq.POLLIN)
        self._directive = launch.directive
        self._place: Place = "untouched"  # where the directive puts the mirrors
        self._wish: Literal["resume", "pause", "flatten"] = "resume"
        self._started, self._complained, self._retries = time.monotonic(), 0.0, 0
        self._begun = self._stopping = self._finished = self._parked = False
        self._held = ""
        self._on_tick: Callable[[], None] = lambda: None
        self.signals: list[str] = []  # a handler adds to this; a second one cuts the waiting short
        self.budget_spent = False
        self.error: FpwsError | None = None

    def run(self, on_tick: Callable[[], None]) -> None:
        """Return when every service has ended."""
        self._on_tick = on_tick
        try:
            self.tell("info", f"started with the {self._launch.estimator} estimator")
            while not (self._stopping or (self.budget_spent and self._parked)):
                self._crew.start_due(self._next_launch)
                self._tick()
        finally:
            try:
                self._shut_down()
            finally:
                self._crew.end(SERVICES, at_once=True)
                self._post.close()

    def status(self) -> dict[str, Any]:
        services = {
            "supervisor": {"pid": os.getpid(), "restarts": 0, "state": "ready", "fault": ""}
        }
        for name, child in self._crew.children.items():
            restarts = max(child.starts - 1, 0)
            services[name] = {
                "pid": child.pid,
                "restarts": restarts,
                "state": child.state,
                "fault": child.fault,
            }
        place = "best" if self._place == "final" else self._place
        status = {
            "state": self._state(),
            "held": self._held,
            "mirror": place if self._parked or self._directive.command is None else "unknown",
            "estimator": self._launch.estimator,
            "run_dir": printable(os.fsdecode(self._launch.run_dir)),
            "control": self._control.endpoint,
            "pid": os.getpid(),
            "unix_s": time.time(),
            "elapsed_s": time.monotonic() - self._started,
            "exposure_budget_s": self._launch.exposure_budget_s,
            **self._monitor.figures(),
            "services": services,
        }
        return dict(finite(status))

    def tell(self, level: str, text: str, source: str = "supervisor") -> None:
        event = Event(time.time(), level, source, printable(text[:LONGEST_EVENT]))
        self._monitor.events.append(event)
        self._journal.write(level, source, event.text)
        if self._crew.children["recorder"].state != "ended":
            self._post.send("recorder", event)

    def _state(self) -> str:
        if self._stopping:
            return "finished" if self._finished else "stopping"
        if not self._begun:
            return "starting"
        if self._wish != "resume":
            return "paused"
        return "held" if self._held else "running"

    def _next_launch(self) -> Launch:
        state = self._monitor.controller_state
        return replace(self._launch, directive=self._directive, controller_state=state)

    def _tick(self) -> None:
        self._poller.poll(round(TICK_S * 1000))
        exited = [child for child in self._crew.children.values() if child.has_exited()]
        # A process's last words may still be on their way.
        for message in self._post.receive(TICK_S if exited else 0.0):
            try:
                self._hear(message)
            except (WireError, KeyError) as error:
                self._complain(f"refused a message: {error}")
            self._steer()
        for child in exited:
            self._bury(child)
        for name, child in self._crew.children.items():
            for line in child.output():
                self._journal.write("output", name, line)
        self._crew.kill_hung()
        if self.signals and not self._stopping:
            self._answer("stop", self.signals[0])
        self._steer()
        self._control.serve(self._answer, self._complain)
        self._monitor.tick()
        self._notifier.alive(f"{self._state()} {self._held}")
        self._on_tick()

    def _hear(self, message: Message | WireError) -> None:
        if isinstance(message, Heartbeat):
            self._hear_heartbeat(message)
        elif isinstance(message, Learnt):
            if (progress := self._monitor.learnt(message)) is not None:
                self._post.send("recorder", progress)
                if message.belief.diverged:
                    self.tell("warning", "the frames contradict the filter", "estimator")
        elif isinstance(message, Steered):
            final = message.final and not self._stopping
            self._monitor.steered(message, final or self._directive.mode == "run")
            self.budget_spent |= final
        elif isinstance(message, Event):
            self.tell(message.level, message.text, printable(message.source))
        elif isinstance(message, Failed):
            self._crew.children[message.service].last_words = message
            if message.final or not self._begun:
                self._abort(ServiceError(message.text, message.code))
        elif isinstance(message, WireError):
            raise message
        else:
            raise WireError(f"a {type(message).__name__} is not for the supervisor")

    def _hear_heartbeat(self, heartbeat: Heartbeat) -> None:
        child = self._crew.children[heartbeat.service]
        if heartbeat.pid != child.pid:
            return
        self._monitor.heard(heartbeat)
        if not child.alive:
            return
        child.hear(heartbeat)
        if child.name == "mirror":
            self._parked = heartbeat.report["parked"] == self._directive.epoch
        if heartbeat.fault and not self._begun:
            self._abort(DeviceError(heartbeat.fault))
        if child.name in LOOP and heartbeat.epoch < self._directive.epoch:
            self._post.send(child.name, self._directive)

    def _bury(self, child: Child) -> None:
        reason = child.bury()
        if self._crew.was_told_to_end(child):
            if child.last_words and not self.error:
                self.tell("warning", f"the {child.name} service did not end well: {reason}")
            return
        if child.name == "mirror":
            self._parked, self._board.settled = False, 0
        child.failed(reason)
        self.tell("error", f"the {child.name} service ended: {reason}")
        if child.state == "failed" and not self._begun:
            self._abort(ServiceError(child.fault))

    def _abort(self, error: FpwsError) -> None:
        if self.error is None:
            self.error, self._stopping = error, True
            self.tell("error", str(error))

    def _complain(self, text: str) -> None:
        if time.monotonic() - self._complained > COMPLAINT_S:
            self._complained = time.monotonic()
            self.tell("warning", text)

    def _answer(self, op: str, asker: str) -> dict[str, Any]:
        if op == "snapshot":
            return {"snapshot": {"status": self.status(), **self._monitor.pictures()}}
        if op in COMMANDS:
            self.tell("info", f"{op}, from {asker}", "operator")
            if op == "stop":
                self._stopping = True
            elif self._stopping:
                raise FpwsError("the daemon is stopping")
            elif op == "resume":
                self._wish, self._retries = "resume", self._retries + 1
                for child in self._crew.children.values():
                    child.forgive()
            elif op == "flatten" or self._wish == "resume":
                self._wish = "flatten" if op == "flatten" else "pause"
            self._steer()
        return {"status": self.status()}

    def _steer(self) -> None:
        """Begin a new epoch if what the loop should do has changed."""
        crew = self._crew
        if not self._begun and not self._stopping and crew.ready(SERVICES):
            self._begun = True
            self._notifier.send("READY=1")
        self._note_hold()
        mode, place = self._wanted()
        stalled = mode == "run" and crew.stalled
        now = (self._directive.mode, self._place, self._directive.retries)
        # A `resume` that finds the loop running does not disturb it.
        if (mode, place) == now[:2] and (mode == "run" or self._retries == now[2]) and not stalled:
            return
        if stalled:
            self.tell("warning", "the loop stood still, and was started again")
            for child in crew.children.values():
                child.heartbeat = None
        command, best = None, self._monitor.best
        if place in ("best", "final", "flat"):
            flat = np.zeros(self._bench.command_size)
            command = flat if place == "flat" or best is None else best.command
        self._directive = Directive(self._directive.epoch + 1, mode, command, self._retries)
        self._place, self._parked = place, False
        for name in LOOP:
            if crew.children[name].alive:
                self._post.send(name, self._directive)

    def _wanted(self) -> tuple[Literal["run", "hold", "pause"], Place]:
        if not self._begun:
            return "pause", "untouched"
        mismatch = self.error is not None and exit_code(self.error) == exit_code(MismatchError())
        if mismatch or self._wish == "flatten":
            return "pause", "flat"
        if self.budget_spent:
            return "pause", "final"
        rest: Place = "untouched" if self._place == "untouched" else "best"
        if self._stopping or self._wish == "pause":
            return "pause", rest
        return ("hold", rest) if self._held else ("run", "loop")

    def _note_hold(self) -> None:
        if not self._begun or self._stopping:
            return
        absent = [name for name in LOOP if not self._crew.ready([name])]
        held = self._crew.fault or (f"the {absent[0]} service is restarting" if absent else "")
        held = printable(held)
        if held != self._held:
            self._held = held
            if held:
                self.tell("warning", f"held: {held}")
            else:
                self.tell("info", "the hold is over")

    def _shut_down(self) -> None:
        self._stopping = True
        self._notifier.send("STOPPING=1")
        self._steer()
        self._crew.end(["camera"])
        if self._directive.command is not None:
            self._await_parking()
        for names in (LOOP, ["recorder"]):
            if names is not LOOP:
                self.tell("info", "the budget is spent" if self.budget_spent else "stopped")
            # The recorder has its say even when the operator is in a hurry, but not for ever.
            hurry = 1 if names is LOOP else 2
            idle = [name for name in names if self._crew.children[name].state == "starting"]
            self._crew.end(idle, at_once=True)
            while not self._crew.end(names, at_once=len(self.signals) > hurry):
                self._tick()
        self._finished = True

    def _await_parking(self) -> None:
        mirror = self._crew.children["mirror"]
        waits_s = sum(m.device.timeout_s + m.device.settle_s for m in self._bench.mirrors)
        since = max(time.monotonic(), self._board.exposing_until)
        starts = mirror.starts if mirror.state == "ready" else 0
        mirror.forgive()
        while not self._parked and len(self.signals) < 2 and mirror.state != "failed":
            sound = mirror.state == "ready" and mirror.starts == starts
            if time.monotonic() > since + waits_s + (PARKING_S if sound else RESTARTING_S):
                break
            self._crew.start_due(self._next_launch, ["mirror"])
            self._tick()
        if not self._parked:
            cause = mirror.fault or "there was no acknowledgement in time"
            self._abort(DeviceError(f"the mirrors may not be in their safe state: {cause}"))
