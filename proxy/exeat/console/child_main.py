"""The other end of `children`: takes its environment and then pickled jobs, and answers each with a status and JSON."""

import os
import pickle
import queue
import sys
import threading
from typing import Any

from exeat.secrecy import hide_process


def _listen(jobs: "queue.SimpleQueue[Any]") -> None:
    """Keeps reading during a job, so that the work ends when the parent does."""
    try:
        while True:
            jobs.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def main() -> None:
    # A group of its own spares it Ctrl-C. In a session of its own, Linux would ignore its niceness.
    os.setpgid(0, 0)
    hide_process()
    os.environ.update(pickle.load(sys.stdin.buffer))
    os.nice(int(sys.argv[1]))
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # A log line must not land among the answers.

    from exeat.console.problems import encode, problem_of
    from exeat.console.site import Site

    jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(jobs,), daemon=True).start()
    site = None
    while True:
        handover, options, work, given = jobs.get()
        try:
            site = site or Site(handover.state, handover.open(), options)
            status, body = 200, encode(work(site, given))
        except Exception as error:
            problem = problem_of(error)
            status, body = problem.status, encode(problem.to_json())
        answers.write(status.to_bytes(2) + len(body).to_bytes(4) + body)
        answers.flush()


if __name__ == "__main__":
    main()
