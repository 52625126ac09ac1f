"""Drives real coding agents through one job, without Exeat and behind it, and compares the results."""

import argparse
import os
import random
import shutil
import subprocess
import sys
import tempfile
import textwrap
from dataclasses import replace
from pathlib import Path

from tests.agents.clients import CLIENTS
from tests.agents.day import ERRANDS
from tests.agents.trial import Trial
from tests.agents.verdict import checks, control, day_checks, day_control

_ROWS = (
    *("turns", "plain", "Exeat", "user", "control", "finished", "tree", "commits", "history", "refusal", "provider"),
    *("state", "mcp", *dict.fromkeys(errand.row for errand in ERRANDS), "approvals"),
)


def _options():
    parser = argparse.ArgumentParser("scripts/agents", description=__doc__)
    add = parser.add_argument
    add("clients", nargs="*", metavar="CLIENT", help=f"any of {', '.join(CLIENTS)} (default: all)")
    add("--keep", action="store_true", help="keep each run's tree, home, output, state and the provider's requests")
    add("--root", action="store_true", help="run as user 0, and not as one with no privileges")
    add("--on-violation", default="feedback", metavar="VALUE", help="any other than feedback leaves out the refusal")
    add("--no-redaction", action="store_true", help="turn redaction off, to see the provider check fail")
    add("--exeat", type=Path, metavar="PROGRAM", help="judge this exeat command, and not the checkout's")
    add("--seed", type=int, default=random.randrange(10**6), help="of the planted secrets (default: a new one)")
    add("--timeout", type=float, default=300, metavar="SECONDS", help="for each run (default: 300)")
    options = parser.parse_args()
    if unknown := set(options.clients) - set(CLIENTS):
        parser.error(f"no client is named {min(unknown)}; choose from {', '.join(CLIENTS)}")
    if options.exeat and not shutil.which(options.exeat.absolute()):
        parser.error(f"{options.exeat} is not a program")
    return options


def _compare(name, options, work):
    """The client's column of the table, and its faults."""
    exeat = [str(options.exeat.absolute())] if options.exeat else [sys.executable, "-I", "-m", "exeat"]
    refusal, path = options.on_violation == "feedback", os.environ["EXEAT_AGENTS_PATH"]
    first = Trial(name, options.seed, refusal, work / name / "plain", path, options.timeout, options.root)
    policy = {"on_violation": options.on_violation, "redaction": not options.no_redaction}
    second = replace(first, folder=work / name / "exeat", exeat=exeat, **policy)
    (plain, plain_evening), (guarded, evening) = first.run(), second.run()
    found = {"control": control(first.job, plain) + day_control(plain_evening)} | checks(first.job, plain, guarded)
    found |= day_checks(evening, as_root=options.root, calls_tools=CLIENTS[name].calls_tools)
    cells = {"turns": guarded.turns, "plain": f"{plain_evening.seconds:.0f} s", "Exeat": f"{evening.seconds:.0f} s"}
    cells |= {"user": f"uid {evening.identity[0]}", "approvals": len(evening.held_sinks)}
    cells |= {row: "FAIL" if faults else cells.get(row, "ok") for row, faults in found.items()}
    for row, screen in (("control", plain_evening.screen), ("finished", evening.screen)):
        if found[row]:
            found[row].append("its output ends:\n" + "\n".join(screen.splitlines()[-15:]))
    # Whatever else is wrong with a job that broke off follows from that.
    found = {row: found[row] for row in ("control", "finished")} if guarded.turns < len(first.job.steps) - 2 else found
    return cells, {f"{name}, {row}": faults for row, faults in found.items() if faults}


def main():
    options, columns, faults = _options(), {}, {}
    work = Path(tempfile.mkdtemp(prefix="exeat-agents-")).resolve()
    try:
        for name in dict.fromkeys(options.clients or CLIENTS):
            print(f"agents: running {name}", file=sys.stderr, flush=True)
            try:
                columns[name], found = _compare(name, options, work)
                faults |= found
            except subprocess.SubprocessError as error:
                faults[name] = [f"the run could not be made: {error}"]
    finally:
        if not options.keep:
            shutil.rmtree(work)
    print(" " * 10 + "".join(f"{name:>11}" for name in columns))
    for row in _ROWS:
        print(f"{row:10}" + "".join(f"{cells.get(row, '-'):>11}" for cells in columns.values()))
    for heading, found in faults.items():
        print(f"\n{heading}:\n" + textwrap.indent("\n".join(found), "  "))
    print(f"\n{'FAILED' if faults else 'Passed'}, with seed {options.seed}.", *([f"Kept {work}"] * options.keep))
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
