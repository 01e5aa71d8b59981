import signal
import subprocess
import sys

import pytest

#: Stands in for a compiler: in C, with the interpreter free, for many minutes.
HELD_UP = """
import hashlib, signal, sys, threading
from egljax import cli

signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it

def busy():
    print("busy", flush=True)
    hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)

def command(*_, **__):
    if sys.argv[1] == "thread":
        (thread := threading.Thread(target=busy)).start()
        thread.join()
    busy()

cli._application = lambda: command
sys.exit(cli.main())
"""


@pytest.mark.parametrize("where", ["main", "thread"])
def test_ctrl_c_ends_a_command_that_is_held_up(where):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", HELD_UP, where], **pipes) as process:
        try:
            process.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.2)
            process.send_signal(signal.SIGINT)
            _, said = process.communicate(timeout=30)
        finally:
            process.kill()
    assert (process.returncode, said.strip()) == (130, "egljax: error: interrupted")
