"""Ends marks in a replay where they ended, or would have, and counts what `rules.flow` would hold."""

from collections import Counter
from collections.abc import Iterable

from exeat.audit.record import Record, parse_time
from exeat.engine.services import Engine
from exeat.replay.recording import is_live_call
from exeat.replay.result import Result
from exeat.store import marks


def unrecorded_ends(records: Iterable[Record]) -> set[str]:
    """The id of each run's last call. A run that had marks has a record of its end, or was killed."""
    last: dict[str, tuple[int, str]] = {}
    marked = set()
    for record in records:
        if (run := record.get("run")) and is_live_call(record):
            ended = parse_time(record["timestamp"]) + record["timing"]["duration_us"]
            last[run] = max(last.get(run, (0, "")), (ended, record["id"]))
            if record.get("marks"):
                marked.add(run)
    return {id for run, (_, id) in last.items() if run not in marked}


class Flows:
    def __init__(self, engine: Engine, result: Result) -> None:
        self._engine, self._result = engine, result
        self._clearings: Counter[str] = Counter()
        self._asked: set[tuple[object, ...]] = set()

    def clear(self, agent: str, run: str | None) -> None:
        now = self._engine.now()
        if run:
            self._engine.store.transact(lambda tx: marks.end_run(tx, agent, run, now))
        else:
            self._clearings[agent] += 1
            self._engine.store.transact(lambda tx: marks.clear(tx, agent, now, "replay"))

    def count(self, record: Record) -> None:
        """Of a call as it was decided again."""
        for step in record["trace"]:
            if step["stage"] == "flow" and step["verdict"] == "pass":
                self._result.held_sinks[step["subject"]] += 1
                self._asked.add((record["agent"], record.get("run"), self._clearings[record["agent"]], step["subject"]))
                self._result.lasting_approvals = len(self._asked)
