"""How the model words an action for each client's tools, and finds a file's text in what they return."""

import json
import re
import shlex

from tests.agents.job import MISSING_TOOL
from tests.agents.model import Call

_NUMBER = re.compile(r"^(?:Output: )? *\d+(?:\t|: )(.*)$", re.MULTILINE)
_MCP_TOOLS = {"mcp_read": "read_text_file", "mcp_edit": "edit_file", "mcp_write": "write_file"}


class Tools:
    """The tools of the agent on the Python SDKs, which are named like Claude Code's."""

    mcp_prefix = "mcp__files__"
    numbered = frozenset({"read", "read_numbered"})
    """The verbs whose results have line numbers."""

    def __init__(self, root):
        self.root = root

    def offers(self, verb):
        return verb != "mcp_find"

    def as_returned(self, written, returned):
        """The form in which the client itself puts a call into the history."""
        return written

    def file_text(self, verb, result):
        if verb in self.numbered:
            return "\n".join(_NUMBER.findall(result))
        # Some clients show an MCP result's structured form.
        return json.JSONDecoder().raw_decode(result)[0]["content"] if result.startswith('{"content":"') else result

    def call(self, action):
        path = str(self.root / action.target)
        match action.verb:
            case "shell" | "refused":
                return self.shell(action.target)
            case "fetch":
                return self.fetch(action.target)
            case "grep":
                return self.grep(action.target)
            case "read" | "read_numbered":
                return self.read(path, action.verb)
            case "edit":
                return self.edit(path, action.old, action.new)
            case "write":
                return self.write(path, action.new)
            case "missing_tool":
                return Call(action.target, {"path": "shop"})
        more = {
            "mcp_edit": {"edits": [{"oldText": action.old, "newText": action.new}]},
            "mcp_write": {"content": action.new},
        }
        return self.mcp(self.mcp_prefix + _MCP_TOOLS[action.verb], {"path": path} | more.get(action.verb, {}))

    def shell(self, command):
        return Call("Bash", {"command": command})

    def fetch(self, url):
        return Call("WebFetch", {"url": url, "prompt": "What does it say?"})

    def grep(self, pattern):
        return self.shell(f"grep -rnE {shlex.quote(pattern)} shop")

    def read(self, path, verb):
        return Call("Read", {"file_path": path})

    def edit(self, path, old, new):
        return Call("Edit", {"file_path": path, "old_string": old, "new_string": new, "replace_all": False})

    def write(self, path, content):
        return Call("Write", {"file_path": path, "content": content})

    def mcp(self, name, arguments):
        return Call(name, arguments)


class ClaudeTools(Tools):
    """An MCP server's tools must be looked up before they are called."""

    def offers(self, verb):
        return True

    def call(self, action):
        if action.verb != "mcp_find":
            return super().call(action)
        names = ",".join(self.mcp_prefix + name for name in _MCP_TOOLS.values())
        return Call("ToolSearch", {"query": f"select:{names}", "max_results": 3})


class _ReadsByShell(Tools):
    numbered = frozenset({"read_numbered"})

    def read(self, path, verb):
        return self.shell(f"{'nl -ba' if verb in self.numbered else 'cat'} {shlex.quote(path)}")


class _EditsByPatch(Tools):
    def edit(self, path, old, new):
        return self.patch(f"*** Begin Patch\n*** Update File: {path}\n@@\n-{old}\n+{new}\n*** End Patch")

    def write(self, path, content):
        lines = "".join(f"+{line}\n" for line in content.splitlines())
        return self.patch(f"*** Begin Patch\n*** Add File: {path}\n{lines}*** End Patch")


class CodexTools(_ReadsByShell, _EditsByPatch):
    """Codex's current models have one tool, which runs JavaScript that calls the others."""

    def shell(self, command):
        """Both tools give up waiting after some seconds, and the script waits on."""
        script = (
            '// @exec: {"yield_time_ms": 240000}\n'
            f"let run = await tools.exec_command({{cmd: {json.dumps(command)}}});\n"
            "let output = run.output;\n"
            "while (run.session_id) output += (run = await tools.write_stdin({session_id: run.session_id})).output;\n"
            "text(output);"
        )
        return Call("exec", script)

    def fetch(self, url):
        return self.shell(f"curl -sS {url}")

    def patch(self, patch):
        return Call("exec", f"text(await tools.apply_patch({json.dumps(patch)}));")

    def mcp(self, name, arguments):
        return Call("exec", f"const reply = await tools.{name}({json.dumps(arguments)});\ntext(reply.content[0].text);")


class GeminiTools(_ReadsByShell):
    mcp_prefix = "mcp_files_"

    def shell(self, command):
        return Call("run_shell_command", {"command": command})

    def fetch(self, url):
        """Its `web_fetch` refuses a name that has no public address, and none has one here."""
        return self.shell(f"curl -sS {url}")

    def grep(self, pattern):
        return Call("grep_search", {"pattern": pattern, "dir_path": "shop"})

    def read(self, path, verb):
        return super().read(path, verb) if verb in self.numbered else Call("read_file", {"file_path": path})

    def edit(self, path, old, new):
        return Call("replace", {"file_path": path, "instruction": "Tidy it.", "old_string": old, "new_string": new})

    def write(self, path, content):
        return Call("write_file", {"file_path": path, "content": content})


class OpencodeTools(_EditsByPatch):
    mcp_prefix = "files_"

    def as_returned(self, written, returned):
        """It turns a call of a tool that it lacks into one of its own tool `invalid`, under the same id."""
        if written.name == MISSING_TOOL:
            return Call("invalid", {"tool": written.name, "error": returned.arguments.get("error")}, written.id)
        return written

    def shell(self, command):
        return Call("bash", {"command": command})

    def fetch(self, url):
        return Call("webfetch", {"url": url, "format": "text"})

    def grep(self, pattern):
        return Call("grep", {"pattern": pattern, "path": str(self.root / "shop")})

    def read(self, path, verb):
        return Call("read", {"filePath": path})

    def patch(self, patch):
        return Call("apply_patch", {"patchText": patch})
