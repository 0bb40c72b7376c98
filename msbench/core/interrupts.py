"""Ctrl-C that cannot be lost."""

import _thread
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

# Kernels call these to convert arguments and results, and can crash the interpreter if they raise.
_INSIDE_KERNELS = ("numba.core.serialize", "ctypes")


@contextmanager
def interruptible() -> Iterator[Callable[[], None]]:
    """Raise KeyboardInterrupt after a Ctrl-C, on leaving or from the function given, whatever caught it before.

    numba turns one that meets a kernel into a SystemError, which would pass for a plugin's failure.
    """
    usual, pressed = signal.getsignal(signal.SIGINT), False

    def check() -> None:
        if pressed:
            raise KeyboardInterrupt from None

    if not callable(usual) or threading.current_thread() is not threading.main_thread():
        yield check
        return

    def note(number: int, frame: FrameType | None) -> None:
        nonlocal pressed
        if frame is not None and frame.f_globals.get("__name__") in _INSIDE_KERNELS:
            threading.Timer(0.005, _thread.interrupt_main).start()
            return
        try:
            usual(number, frame)
        except KeyboardInterrupt:
            pressed = True
            raise

    signal.signal(signal.SIGINT, note)
    try:
        yield check
    finally:
        signal.signal(signal.SIGINT, usual)
        check()
