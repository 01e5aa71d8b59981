"""Ending a command promptly on Ctrl-C, even while a compiler or a cluster holds it up."""

import os
import signal
import socket
import threading
import time

#: How long the command has to tidy up by itself. Files are written whole, so none is damaged.
_GRACE_SECONDS = 1.0


def end_soon_after_interrupt(status: int, told: threading.Event) -> None:
    """For a process that is nothing but the command. ``told`` is set once the user has been told.

    Python raises KeyboardInterrupt only between two lines of the main thread, and then waits for
    all other threads. But it writes each signal to a socket at once, and a thread can watch that.
    """
    if threading.current_thread() is not threading.main_thread():
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with reader, writer:
            while signal.SIGINT not in reader.recv(64):
                pass
            time.sleep(_GRACE_SECONDS)
            if not told.is_set():
                os.write(2, b"\negljax: error: interrupted\n")
            os._exit(status)

    threading.Thread(target=watch, daemon=True).start()
