"""Asking Linux to wake a loop on time."""

import ctypes
import os
import platform
import struct
from contextlib import suppress
from pathlib import Path

from rclpy.node import Node

_libc = ctypes.CDLL(None)
_PR_SET_TIMERSLACK = 29
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}  # system calls, which glibc wraps only from 2.41
_SLICE = 100_000  # nanoseconds; the shortest that Linux allows


def wake_on_time(node: Node, priority: int) -> str:
    """Give this thread SCHED_FIFO `priority` if allowed, or else the best without it. Returns which, in words."""
    if node.get_parameter("use_sim_time").value:  # such a loop polls, and would starve what it waits for
        return "ordinary"
    if priority:
        try:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))
        except PermissionError:
            node.get_logger().warning(f"may not use real-time priority {priority}; see docs/deployment.md")
        else:
            for thread in Path("/proc/self/task").iterdir():  # those of DDS deliver what the loop reads
                with suppress(ProcessLookupError):
                    os.sched_setscheduler(int(thread.name), os.SCHED_FIFO, os.sched_param(max(priority - 1, 1)))
            os.sched_setparam(0, os.sched_param(priority))
    if os.sched_getscheduler(0) in (os.SCHED_FIFO, os.SCHED_RR):
        return f"real-time, priority {os.sched_getparam(0).sched_priority}"
    _libc.prctl(_PR_SET_TIMERSLACK, ctypes.c_ulong(1))
    if call := _SCHED_SETATTR.get(platform.machine()):
        # From Linux 6.12, a thread that asks for a short slice goes first when it wakes. Older ones ignore this.
        attributes = struct.pack("IIQiIQQQ", 48, os.SCHED_OTHER, 0, os.nice(0), 0, _SLICE, 0, 0)
        _libc.syscall(ctypes.c_long(call), 0, attributes, 0)
    return "ordinary"


def give_way() -> None:
    """Put this thread just below the main one, the loop: real-time threads of one priority never yield."""
    if (priority := os.sched_getparam(os.getpid()).sched_priority) > 1:
        os.sched_setparam(0, os.sched_param(priority - 1))
