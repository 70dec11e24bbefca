"""Ctrl-C for the commands that only compute."""

import os
import signal
import socket
import threading


def exit_on_interrupt() -> None:
    """From now on, Ctrl-C ends the process at once. Files are replaced atomically, so that is safe.

    A KeyboardInterrupt would wait seconds for LLVM and for other threads, and is lost if it meets
    a garbage collection.
    """
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return  # A shell has its background jobs ignore it.
    reader, writer = socket.socketpair()

    def watch() -> None:
        while reader.recv(1) != bytes([signal.SIGINT]):
            pass
        try:
            os.write(2, b"lpvdpc: interrupted\n")
        finally:
            os._exit(130)

    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.Thread(target=watch, daemon=True).start()
