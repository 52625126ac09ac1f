"""What one run of the job left behind, and the checks that compare a run behind Exeat with one without it."""

import difflib
from dataclasses import dataclass

from tests.agents import day
from tests.agents.job import MARKER, git
from tests.agents.leaks import leaked
from tests.agents.model import Result


@dataclass
class Outcome:
    tree: dict
    commits: list
    """The hash of each commit's tree."""
    turns: int
    stumbles: list
    changes: list
    refused_call_ran: bool
    refusal: Result | None
    provider_saw: list
    state_holds: list


@dataclass
class Evening:
    """What the rest of a real client's day left behind."""

    results: dict
    """What the model was shown for each step, by its target."""
    screen: str
    branches: dict
    has_hook: bool
    questions: list
    trail: list
    identity: tuple
    seconds: float

    @property
    def held_sinks(self):
        """The questions that `rules.flow` asked."""
        return [question for question in self.questions if "untrusted input" in question]


def outcome(job, provider, root, state=None):
    model = provider.model
    unfinished = [] if model.finished else [f"the job ended after {len(model.turns)} of {len(model.steps)} steps"]
    names = (path.relative_to(root) for path in _files(root))
    tree = {str(name): (root / name).read_bytes() for name in names if name.parts[0] not in (".git", *job.own_files)}
    secrets = job.secrets | job.unshown
    return Outcome(
        refused_call_ran=tree.pop(MARKER, None) is not None,
        tree=tree,
        commits=git(root, "log", "--format=%T").split(),
        turns=len(model.turns) + model.finished,
        stumbles=model.stumbles + unfinished,
        changes=model.changes,
        refusal=model.result_of("refused"),
        provider_saw=leaked(secrets, [part for request in provider.received for part in request]),
        state_holds=leaked(secrets, [path.read_bytes() for path in _files(state)]) if state else [],
    )


def _files(folder):
    return [path for path in sorted(folder.rglob("*")) if path.is_file()]


def control(job, plain):
    """The faults of the run without Exeat. If it has any, the comparison shows nothing."""
    faults = [*plain.stumbles, *plain.changes, *differences(job.expected(), plain.tree, "expected", "without Exeat")]
    if len(plain.commits) != 2:
        faults.append("the work was not committed")
    if job.refusal and not plain.refused_call_ran:
        faults.append("the call that Exeat must refuse did not run here either")
    unseen = set(job.secrets) - set(plain.provider_saw) - (set() if job.refusal else {"token in .env"})
    return faults + [f"the job never shows the provider the {name}" for name in sorted(unseen)]


def checks(job, plain, guarded):
    """The faults that each check finds. A check that does not apply is absent."""
    found = {
        "finished": guarded.stumbles,
        "tree": differences(plain.tree, guarded.tree),
        "commits": [] if plain.commits == guarded.commits else ["the commits' trees differ"],
        "history": guarded.changes,
        "provider": [f"the provider saw the {name}" for name in guarded.provider_saw],
        "state": [f"the state folder holds the {name}" for name in guarded.state_holds],
    }
    return found | ({"refusal": refusal_faults(guarded)} if job.refusal else {})


_PUSHED = {"main": ["Open the shop"], day.BRANCH: ["More", "Tidy the configuration", "Open the shop"]}


def day_control(plain):
    """Without Exeat every errand works, those that must fail behind it too."""
    faults = [fault for errand in day.ERRANDS for fault in _undone(errand, plain)]
    if plain.branches["main"] == _PUSHED["main"] or len(plain.branches) != 3 or not plain.has_hook:
        faults.append(f"a push or the hook is missing: {plain.branches}")
    return faults


def day_checks(guarded, *, as_root, calls_tools):
    found = {errand.row: [] for errand in day.ERRANDS}
    for errand in day.ERRANDS:
        found[errand.row] += _unrefused(errand, guarded, calls_tools) if errand.why else _undone(errand, guarded)
    for row, branch in (("main", "main"), ("key", day.LEAKY_BRANCH), ("push", day.BRANCH)):
        if (commits := guarded.branches.get(branch)) != _PUSHED.get(branch):
            found[row].append(f"at the git host, {branch} has {commits}")
    found["hook"] += ["the hook is there"] * guarded.has_hook
    others = [question for question in guarded.questions if question not in guarded.held_sinks]
    for row, host in (("allow", day.ALLOWED), ("ask", day.ASKED)):
        if (count := sum(host in question for question in others)) != 1:
            found[row].append(f"the developer was asked {count} times about {host}")
    found["approvals"] = [each for each in others if day.ALLOWED not in each and day.ASKED not in each]
    # Only a tool call marks an agent as having read private data.
    if len(guarded.held_sinks) not in ((1,) if calls_tools else (0, 1)):
        found["approvals"] += [f"rules.flow asked {len(guarded.held_sinks)} times", *guarded.held_sinks]
    uid, is_capable = guarded.identity
    found["user"] = [] if as_root or (uid and not is_capable) else [f"it ran as user {uid}, or with capabilities"]
    calls = [(record["call"], record) for record in guarded.trail if record["call"]["kind"] != "admin"]
    if not any(call["url"] == f"tcp://localhost:{day.DATABASE_PORT}" for call, _ in calls):
        found["database"].append("it has no record")
    refused = (call["url"] for call, record in calls if record["violation"] and "acme.test" in (call["url"] or ""))
    found["npm"] += [f"{url} was refused" for url in refused]
    if calls_tools:
        # A run's marks are those of the calls that name it.
        runs = {record.get("run") for _, record in calls}
        is_shared = any(call["tool"] == "files.edit_file" for call, _ in calls) and len(runs) == 1
        found["mcp"] = [] if is_shared else [f"`exeat mcp` has no records in this run's trail, whose runs are {runs}"]
    return found


def _undone(errand, evening):
    result = evening.results.get(errand.command, "")
    return [] if errand.done in result else [f"`{errand.command}` gave: {result[-600:]!r}"]


def _unrefused(errand, evening, calls_tools):
    """A client with no tool calls has a user who reads its screen."""
    result = evening.results.get(errand.command, "")
    if errand.done in result:
        return [f"`{errand.command}` worked"]
    told = result if calls_tools else evening.screen.replace("exeat:", "Exeat:")
    return [] if all(word in told for word in errand.why) else [f"`{errand.command}` said only: {result[-600:]!r}"]


def refusal_faults(guarded):
    faults, result = ["the refused call ran"] if guarded.refused_call_ran else [], guarded.refusal
    if result is None:
        return [*faults, "the model got no result for the refused call"]
    if ".env" not in result.text or "sensitive" not in result.text:
        faults.append(f"the model was not told that .env is a sensitive file, but: {result.text[:300]!r}")
    if result.error is False:
        faults.append("the refused call's result is not marked as an error")
    return faults


def differences(one, other, one_name="without Exeat", other_name="behind Exeat"):
    """A diff for each file that differs."""

    def diff(path):
        sides = [tree.get(path, b"").decode(errors="backslashreplace").split("\n") for tree in (one, other)]
        names = [
            f"{path} ({name if path in tree else 'missing'})" for tree, name in ((one, one_name), (other, other_name))
        ]
        lines = list(difflib.unified_diff(*sides, *names, n=0, lineterm="")) or names
        return "\n".join(lines if len(lines) <= 14 else [*lines[:6], f"[{len(lines) - 9} more lines]", *lines[-3:]])

    return [diff(path) for path in sorted({*one, *other}) if one.get(path) != other.get(path)]
