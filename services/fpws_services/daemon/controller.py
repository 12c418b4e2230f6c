"""The controller's process: turns beliefs into orders, within the exposure budget."""

import time
from dataclasses import replace
from itertools import accumulate

import numpy as np

from fpws_rt.control.controller import Controller
from fpws_rt.errors import FpwsError
from fpws_rt.records import Belief, Outcome, Plan
from fpws_services.daemon.messages import Estimate, Flush, Message, Order, Steered
from fpws_services.daemon.pacing import Pacer
from fpws_services.daemon.service import TICK_S, Service


class ControllerService(Service):
    name = "controller"

    def start(self) -> None:
        bench = self.load_bench()
        self._controller = Controller(bench, self.launch.estimator)
        if self.launch.controller_state:
            self._controller.restore(self.launch.controller_state)
        self._pacer = Pacer(self.board, bench.camera.stale_frames, self.launch.queue_frames)
        self._estimate: Estimate | None = None
        self._belief: Belief | None = None  # that the plans are from
        self._epoch = 0  # of the orders that are out
        self._phase = ""
        self._blocked = self._finished = False

    def handle(self, message: Message) -> None:
        if isinstance(message, Estimate):
            self._estimate, self._blocked = message, False
            self._pacer.digested(message.done)
        else:
            super().handle(message)

    def work(self) -> float:
        estimate, pacer = self._estimate, self._pacer
        if estimate is None or estimate.epoch != self.directive.epoch:
            return TICK_S
        if not self.running or self._blocked or self._finished:
            return TICK_S
        if self._epoch != estimate.epoch:
            self._epoch = estimate.epoch
            for plan in pacer.take_back(estimate.received):
                self._order_again(plan)
        if estimate.waiting and not pacer.orders:
            self.post.send("estimator", Flush(self.board.issued))
            self._blocked = True
            return TICK_S
        wait_s = pacer.wait_s(self.launch.exposure_budget_s, estimate.update_s)
        if wait_s == 0:
            self._plan(estimate)
            self.worked()
        return TICK_S if wait_s is None else wait_s

    def _plan(self, estimate: Estimate) -> None:
        started = time.monotonic()
        remaining_s = self._pacer.remaining_s(self.launch.exposure_budget_s)
        belief = estimate.belief
        if self._belief is None or self._pacer.may_step() or belief.diverged or belief.mismatch:
            self._belief = belief
        plan = self._controller.plan(self._belief, remaining_s)
        if plan is not None:
            self._phase, best = plan.phase, self._controller.best()
            self._order(plan, best)
            self._pacer.planned_in(time.monotonic() - started)
            self.latencies.add("plan", time.monotonic() - started)
            self._announce(best)
            if plan.note:
                self.tell("warning" if plan.phase == "recovering" else "info", plan.note)
        elif self._pacer.orders:
            self._blocked = True
        else:
            self._finished = True
            self._announce(self._controller.finish(estimate.belief))

    def _order_again(self, plan: Plan) -> None:
        """What an interruption left of a plan, as far as the budget still goes."""
        remaining_s = self._pacer.remaining_s(self.launch.exposure_budget_s)
        if remaining_s is not None:
            totals_s = accumulate(shot.exposure_s for shot in plan.shots)
            plan = replace(plan, shots=plan.shots[: sum(t <= remaining_s for t in totals_s)])
        if plan.shots:
            self._order(plan, self._controller.best())

    def _order(self, plan: Plan, best: Outcome) -> None:
        _require_finite(plan.centre, best.command, *(shot.command for shot in plan.shots))
        order = Order(self._epoch, self.board.issued + 1, plan, best.command)
        self.board.issued += len(plan.shots)
        self._pacer.orders.append(order)
        self.post.send("mirror", order)

    def _announce(self, best: Outcome) -> None:
        _require_finite(best.command)
        steered = Steered(best, self._phase, self._controller.state(), self._finished)
        self.post.send("supervisor", steered)


def _require_finite(*commands: np.ndarray) -> None:
    if not all(np.isfinite(command).all() for command in commands):
        raise FpwsError("the controller planned a command that is not finite")
