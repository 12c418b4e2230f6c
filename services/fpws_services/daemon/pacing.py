"""When to plan: after each belief on a simulator, and ahead of the camera on a real clock."""

import time
from collections import deque
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fpws_rt.records import Plan
from fpws_services.daemon.board import Board
from fpws_services.daemon.messages import Order

# The estimator may fall this many plans behind. Then the camera waits, and no frame is lost.
MOST_PLANS = 16
# With this many shapes still to be measured, plans stay at the newest. Each shape costs an update
# of its own, so an estimator that is behind catches up only if they become fewer.
MOST_SHAPES = 3
# Exposure that must have taken its real time before the camera is believed to be on the clock.
CLOCKED_S = 2.0
# A plan from an old belief learns less than one from a new belief. Accept that only where the
# camera would otherwise stand idle for this share of its time.
WORTHWHILE_IDLE_SHARE = 0.1
# Keep the camera supplied for this many times the recent longest planning, and a little more.
LEAD_FACTOR, LEAD_MARGIN_S = 1.5, 0.05
REMEMBERED_PLANS = 8


class Pacer:
    """The orders that the estimator has yet to digest."""

    def __init__(self, board: Board, stale_frames: int, queue_frames: int) -> None:
        self._board, self._queue_frames = board, queue_frames
        self._cost = 1 + stale_frames  # seconds charged for each second of a shot
        self._planning_s: deque[float] = deque([0.0], maxlen=REMEMBERED_PLANS)
        self.orders: deque[Order] = deque()

    def planned_in(self, seconds: float) -> None:
        self._planning_s.append(seconds)

    def digested(self, sequence: int) -> None:
        while (
            self.orders and self.orders[0].sequence + len(self.orders[0].plan.shots) <= sequence + 1
        ):
            self.orders.popleft()

    def may_step(self) -> bool:
        """Whether the next plan may be at a new shape."""
        centres = (order.plan.centre for order in self.orders)
        return 1 + sum(not np.array_equal(*pair) for pair in pairwise(centres)) < MOST_SHAPES

    def take_back(self, received: int) -> list[Plan]:
        """Withdraw every order. Gives what is left of their plans after this sequence."""
        plans = [
            replace(order.plan, shots=order.plan.shots[max(received + 1 - order.sequence, 0) :])
            for order in self.orders
        ]
        self.orders.clear()
        return [plan for plan in plans if plan.shots]

    def remaining_s(self, budget_s: float | None) -> float | None:
        """The exposure that further shots may have."""
        if budget_s is None:
            return None
        queued_s = self._queued_s()  # first, so that a shot charged meanwhile counts twice
        return float(max(budget_s - self._board.spent_s - queued_s, 0.0) / self._cost)

    def wait_s(self, budget_s: float | None, update_s: float) -> float | None:
        """How long until the next plan is due; None if it must wait for the estimator."""
        if not self.orders:
            return 0.0
        plan_s = sum(shot.exposure_s for shot in self.orders[-1].plan.shots)
        planning_s = max(self._planning_s)
        self._board.pipelined = pipelined = (
            self._board.clocked_s >= CLOCKED_S
            and update_s + planning_s > WORTHWHILE_IDLE_SHARE * plan_s * self._cost
        )
        shots = [len(order.plan.shots) for order in self.orders]
        remaining_s = self.remaining_s(budget_s)
        if not pipelined or len(shots) >= MOST_PLANS or sum(shots) + shots[-1] > self._queue_frames:
            return None
        if remaining_s is not None and remaining_s < plan_s:
            return None  # the budget's end is for a belief that has seen everything
        supplied_s = self._queued_s() + max(self._board.exposing_until - time.monotonic(), 0.0)
        return float(max(supplied_s - LEAD_FACTOR * planning_s - LEAD_MARGIN_S, 0.0))

    def _queued_s(self) -> float:
        exposed = self._board.exposed
        return self._cost * sum(
            shot.exposure_s
            for order in self.orders
            for shot in order.plan.shots[max(exposed + 1 - order.sequence, 0) :]
        )
