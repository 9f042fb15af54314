"""Ctrl-C during a call into CasADi.

CasADi runs Python's signal handler between IPOPT's iterations. If the handler raises, CasADi stops, prints a warning,
drops the exception and returns as if the solve had merely failed.
"""

import io
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from types import FrameType


@contextmanager
def interruptible() -> Iterator[None]:
    """Whatever Ctrl-C raises inside the block comes out of it, and CasADi's complaints about that are not shown."""
    handler = signal.getsignal(signal.SIGINT)
    on_main_thread = threading.current_thread() is threading.main_thread()  # no other one receives signals
    if not (on_main_thread and callable(handler)):
        yield
        return
    raised: list[BaseException] = []
    silence = ExitStack()

    def remember(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as interrupt:
            raised.append(interrupt)
            silence.enter_context(redirect_stderr(io.StringIO()))
            silence.enter_context(redirect_stdout(io.StringIO()))
            raise

    try:
        signal.signal(signal.SIGINT, remember)
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        silence.close()
        if raised:
            raise raised[0] from None
