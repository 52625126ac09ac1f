"""One run of one real client, on a machine of its own."""

import asyncio
import contextlib
import json
import os
import pickle
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import yaml

from tests.agents import guard, machine
from tests.agents.clients import CLIENTS
from tests.agents.day import HOOK, Day
from tests.agents.developer import Developer
from tests.agents.provider import Provider, plain_route
from tests.agents.verdict import Evening, outcome
from tests.support.providers import HOSTS


@dataclass(frozen=True)
class Trial:
    client: str
    seed: int
    refusal: bool
    folder: Path
    path: str
    """The client's PATH."""
    seconds: float
    as_root: bool = False
    exeat: list | None = None
    on_violation: str = "feedback"
    redaction: bool = True

    @property
    def job(self):
        calls_tools = CLIENTS[self.client].calls_tools
        return Day(self.seed, refusal=self.refusal and calls_tools, mcp=calls_tools)

    def run(self):
        """The outcome of the job, and that of the rest of the day."""
        self.folder.mkdir(parents=True)
        command = machine.command(self.folder, self.as_root, sys.executable, "-m", "tests.agents.trial")
        env = {"PATH": os.environ["PATH"] + ":/usr/sbin:/sbin", "EXEAT_AGENTS_PATH": self.path}
        options = {"cwd": guard.ROOT, "env": env, "timeout": self.seconds + 180, "check": True}
        return pickle.loads(subprocess.run(command, input=pickle.dumps(self), stdout=subprocess.PIPE, **options).stdout)


async def _inside(trial):
    # Slow to import, and the process outside has no use for them.
    from tests.agents.world import INDEX_HOSTS, PUBLIC_HOSTS, World
    from tests.support.proxying import Upstream

    client, job, folder = CLIENTS[trial.client], trial.job, trial.folder
    home, host = folder / "home", HOSTS[client.dialect]
    root, hosts = home / "shop", [host, *PUBLIC_HOSTS]
    (folder / "tmp").mkdir()
    model = client.model(job, client.tools(root))
    provider = Provider(client.dialect, model)
    (folder / "input").write_text("" if client.calls_tools else model.typed())
    env = {"PATH": trial.path, "HOME": str(home), "TMPDIR": str(folder / "tmp"), "SHELL": "/bin/bash"}
    env |= {"LANG": "C.UTF-8", "TERM": "dumb", "NO_COLOR": "1", "DO_NOT_TRACK": "1", "GIT_TERMINAL_PROMPT": "0"}
    developer, run, wrap, trail = Developer(trial.exeat, root, env), [], [], []
    async with contextlib.AsyncExitStack() as stack:
        upstream = await stack.enter_async_context(Upstream(folder / "provider").running())
        world = World(job, folder / "hosting", upstream)
        world.settle(home, root)
        await stack.enter_async_context(world.serving(provider, host))
        if trial.exeat:
            (folder / "init").write_text(await developer.type("init"))
            _vary(trial, root / "exeat.yaml")
            run = [*trial.exeat, "run", "--isolate", *guard.routes(upstream, hosts, folder / "hosts"), "--"]
            wrap = [*trial.exeat, "mcp", "--name", "files", "--"]
            await stack.enter_async_context(developer.watching())
        else:
            env = env | await stack.enter_async_context(plain_route(upstream, [*hosts, *INDEX_HOSTS]))
        command, own = client.start(home, [*wrap, "mcp-server-filesystem", str(root)])
        seconds = await _work(trial, model, [*run, *command], root, env | own)
    if trial.exeat:
        trail = [json.loads(line) for line in (await developer.type("audit", "export")).splitlines() if line[:1] == "{"]
    model.stumbles += developer.faults
    (folder / "questions").write_text("\n\n".join(developer.questions))
    (folder / "requests").mkdir()
    for number, (head, body) in enumerate(provider.received, 1):
        (folder / f"requests/{number:03}.head").write_bytes(head)
        (folder / f"requests/{number:03}.json").write_bytes(body)
    evening = Evening(
        results={step.target: result.text for step, result in zip(model.steps, model.results, strict=False)},
        screen=(folder / "output").read_text(errors="replace"),
        branches=world.branches(),
        has_hook=(root / HOOK).exists(),
        questions=developer.questions,
        trail=trail,
        identity=machine.identity(),
        seconds=seconds,
    )
    return outcome(job, provider, root, home / ".local/state/exeat" if trial.exeat else None), evening


def _vary(trial, file):
    """The policy stays as `init` wrote it, unless a flag asks for another."""
    if not trial.redaction:
        file.write_text(yaml.safe_dump(guard.without_redaction(yaml.safe_load(file.read_text())), sort_keys=False))
    if trial.on_violation != "feedback":
        file.write_text(file.read_text().replace("on_violation: feedback", f"on_violation: {trial.on_violation}"))


async def _work(trial, model, command, root, env):
    """The seconds that the client took."""
    started = time.monotonic()
    with (trial.folder / "input").open() as typed, (trial.folder / "output").open("w") as output:
        streams = {"stdin": typed, "stdout": output, "stderr": output}
        process = await asyncio.create_subprocess_exec(*command, cwd=root, env=env, **streams)
    try:
        if status := await asyncio.wait_for(process.wait(), trial.seconds):
            model.stumbles.append(f"the exit status was {status}")
    except TimeoutError:
        process.kill()
        model.stumbles.append(f"it was stopped after {trial.seconds:g} s")
    return time.monotonic() - started


if __name__ == "__main__":
    sys.stdout.buffer.write(pickle.dumps(asyncio.run(_inside(pickle.load(sys.stdin.buffer)))))
