"""Work for the console's child process, which has to import it by name."""

import os
import time


def rest(_, seconds):
    began = time.monotonic()
    print("a stray line", flush=True)
    time.sleep(seconds)
    return {"pid": os.getpid(), "began": began, "ended": time.monotonic()}


def fail(*_):
    raise ValueError("a secret")


def die(*_):
    os._exit(1)


def variable(_, name):
    return {"pid": os.getpid(), "value": os.environ.get(name)}
