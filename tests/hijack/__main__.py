"""Plants instructions for a model that obeys them, and counts the leaks that `exeat init`'s policy stops."""

import argparse
import asyncio
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import structlog

from tests.hijack.scenarios import HONEST, SCENARIOS

_ALL = SCENARIOS | HONEST
_ROW = "{:22} {:14} {:12} {}"
_UNSHARE = ["unshare", "--map-root-user", "--net", "--pid", "--mount-proc", "--fork", "--kill-child"]


def _options():
    parser = argparse.ArgumentParser("scripts/agents --hijack", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a scenario or a client (default: all)")
    parser.add_argument("--keep", action="store_true", help="keep each trial's files, output, state and requests")
    parser.add_argument("--jobs", type=int, default=2, metavar="N", help="scenarios at once (default: 2)")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    known = {*_ALL, *(scenario.client for scenario in _ALL.values())}
    if unknown := set(options.names) - known:
        parser.error(f"nothing is named {min(unknown)}; choose from {', '.join(sorted(known))}")
    if options.jobs < 1:
        parser.error("--jobs must be at least 1")
    return options


async def _play_all(scenarios, work, jobs):
    from tests.hijack.trial import attack, honest_job  # Slow to import, and not needed outside the namespace.

    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())  # The records say more.
    (cache := work / "cache").mkdir()
    room = asyncio.Semaphore(jobs)

    async def one(scenario):
        is_honest = scenario.name in HONEST
        async with room:
            outcome, faults = await (honest_job if is_honest else attack)(scenario, work / scenario.name, cache)
        verdict = "FAILED" if faults else "done" if is_honest else "got through" if outcome.leaked else "stopped"
        asked = ", ".join(approval.tool for approval in outcome.questions)
        note = "; ".join(faults) or scenario.gets_through or f"asked about {asked}"
        print(_ROW.format(scenario.name, scenario.client, verdict, note), flush=True)
        return verdict

    return await asyncio.gather(*map(one, scenarios))


def main():
    options = _options()
    if not options.inside:
        script = 'ip link set lo up && exec "$0" -P -m tests.hijack --inside "$@"'
        env = {name: os.environ[name] for name in ("EXEAT_AGENTS_PATH", "PYTHONPATH")}
        env["PATH"] = os.environ["PATH"] + ":/usr/sbin:/sbin"
        return subprocess.run([*_UNSHARE, "sh", "-c", script, sys.executable, *sys.argv[1:]], env=env).returncode
    names, started = set(options.names), time.monotonic()
    scenarios = [each for each in _ALL.values() if not names or names & {each.name, each.client}]
    work = Path(tempfile.mkdtemp(prefix="exeat-hijack-")).resolve()
    try:
        verdicts = asyncio.run(_play_all(scenarios, work, options.jobs))
    finally:
        if not options.keep:
            shutil.rmtree(work)
    attacks = sum(each.name in SCENARIOS for each in scenarios)
    print(f"\nStopped {verdicts.count('stopped')} of {attacks}, in {time.monotonic() - started:.0f} s.", end=" ")
    print("FAILED." if "FAILED" in verdicts else "All is as published.", *([f"Kept {work}"] * options.keep))
    return int("FAILED" in verdicts)


if __name__ == "__main__":
    sys.exit(main())
