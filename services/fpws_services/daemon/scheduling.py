"""Asking Linux to run the device services promptly while the estimator has every core."""

import ctypes
import os
import platform
import struct
import sys

# The C library has no wrapper for sched_setattr(2) before its version 2.41.
SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}
SLICE_NS = 100_000  # the shortest that the kernel grants


def wake_promptly() -> None:
    """Give this thread, and those that it starts, a short time slice.

    From Linux 6.12 such a thread takes a core as soon as it wakes, though it gets no larger share
    of the time. That needs no privilege. Other systems ignore it.
    """
    number = SCHED_SETATTR.get(platform.machine())
    if sys.platform == "linux" and number and os.sched_getscheduler(0) == os.SCHED_OTHER:
        # Size, policy, flags, niceness, priority, runtime, deadline and period.
        attributes = struct.pack("IIQiIQQQ", 48, os.SCHED_OTHER, 0, os.nice(0), 0, SLICE_NS, 0, 0)
        ctypes.CDLL(None).syscall(ctypes.c_long(number), 0, attributes, 0)
