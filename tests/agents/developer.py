"""The developer's second terminal: `exeat approvals --watch` on a pty, and `exeat allow`."""

import asyncio
import contextlib
import os
import pty
import re

from tests.agents.day import ALLOWED

_PROMPT = re.compile(r"^\[y\] .*\[q\] quit\r?\n", re.MULTILINE)


class Developer:
    """Says yes to everything, for good where that is offered. `questions` has each as the screen showed it."""

    def __init__(self, exeat, root, env):
        self._exeat, self._options = exeat, {"cwd": root, "env": env}
        self.questions, self.faults = [], []

    async def type(self, *arguments):
        """Runs an `exeat` command in the project, and gives its output."""
        pipes = {"stdin": asyncio.subprocess.DEVNULL, "stdout": asyncio.subprocess.PIPE}
        pipes["stderr"] = asyncio.subprocess.STDOUT
        process = await asyncio.create_subprocess_exec(*self._exeat, *arguments, **pipes, **self._options)
        output = (await process.communicate())[0].decode()
        if process.returncode:
            self.faults.append(f"`exeat {' '.join(arguments)}` failed: {output}")
        return output

    @contextlib.asynccontextmanager
    async def watching(self):
        (ours, theirs), screen, loop = pty.openpty(), asyncio.StreamReader(), asyncio.get_running_loop()
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
        process = await asyncio.create_subprocess_exec(*self._exeat, "approvals", "--watch", **streams, **self._options)
        loop.add_reader(ours, lambda: screen.feed_data(os.read(ours, 1 << 16)))
        answering = asyncio.create_task(self._answer(screen, ours))
        try:
            yield
        finally:
            answering.cancel()
            loop.remove_reader(ours)
            if process.returncode is None:
                process.terminate()
            else:
                self.faults.append(f"`exeat approvals --watch` ended by itself, with status {process.returncode}")
            await process.wait()
            os.close(ours)
            os.close(theirs)

    async def _answer(self, screen, keyboard):
        shown = ""
        while True:
            shown += (line := (await screen.readline()).decode())
            if _PROMPT.match(line):
                question, shown = shown.rpartition("\a")[2].strip(), ""
                self.questions.append(question)
                if ALLOWED in question.partition("\n")[0]:
                    await self.type("allow", ALLOWED)
                else:
                    os.write(keyboard, b"a" if "[a]" in line else b"y")
