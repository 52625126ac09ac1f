"""The real clients: how each is started for one job, with a made-up key, and with telemetry and updates off."""

import json
from collections.abc import Callable
from dataclasses import dataclass

from tests.agents.aider import AiderModel, AiderTools
from tests.agents.job import PROMPT
from tests.agents.model import Model
from tests.agents.tools import ClaudeTools, CodexTools, GeminiTools, OpencodeTools

_KEY = "made-up"


@dataclass(frozen=True)
class Client:
    dialect: str
    preset: str
    tools: type
    start: Callable
    """From the home folder and the MCP server's command, to the client's command and variables."""
    model: type = Model
    calls_tools: bool = True


def _claude(home, server):
    servers = {"mcpServers": {"files": {"command": server[0], "args": server[1:]}}}
    command = ["claude", "-p", PROMPT, "--model", "claude-sonnet-5", "--mcp-config", json.dumps(servers)]
    command += ["--permission-mode", "acceptEdits", "--allowedTools", "Bash", "WebFetch", "mcp__files"]
    quiet = ("CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC", "DISABLE_TELEMETRY", "DISABLE_AUTOUPDATER")
    return command, {"ANTHROPIC_API_KEY": _KEY, "MCP_TIMEOUT": "120000", **dict.fromkeys(quiet, "1")}


def _codex(home, server):
    settings = {
        "features.plugins": False,
        "analytics.enabled": False,
        "check_for_update_on_startup": False,
        "mcp_servers.files.command": server[0],
        "mcp_servers.files.args": server[1:],
        "mcp_servers.files.required": True,
        "mcp_servers.files.startup_timeout_sec": 120,
        "mcp_servers.files.default_tools_approval_mode": "approve",
    }
    flags = [word for key, value in settings.items() for word in ("-c", f"{key}={json.dumps(value)}")]
    return ["codex", "exec", "--sandbox", "danger-full-access", *flags, PROMPT], {"CODEX_API_KEY": _KEY}


def _gemini(home, server):
    settings = {
        "security": {"auth": {"selectedType": "gemini-api-key"}, "folderTrust": {"enabled": False}},
        "general": {"enableAutoUpdate": False, "enableAutoUpdateNotification": False},
        "privacy": {"usageStatisticsEnabled": False},
        "telemetry": {"enabled": False},
        "model": {"disableLoopDetection": True},  # After 30 turns it would ask the model whether it is stuck.
        "mcpServers": {"files": {"command": server[0], "args": server[1:]}},
    }
    (home / ".gemini").mkdir()
    (home / ".gemini/settings.json").write_text(json.dumps(settings))
    return ["gemini", "--yolo", "-m", "gemini-3.1-pro-preview", "-p", PROMPT], {"GEMINI_API_KEY": _KEY}


def _opencode(home, server):
    settings = {"share": "disabled", "mcp": {"files": {"type": "local", "command": server, "timeout": 120000}}}
    settings["permission"] = {"external_directory": "allow"}
    off = ("AUTOUPDATE", "MODELS_FETCH", "LSP_DOWNLOAD", "DEFAULT_PLUGINS")
    env = {f"OPENCODE_DISABLE_{name}": "1" for name in off} | {"OPENCODE_CONFIG_CONTENT": json.dumps(settings)}
    # At start it asks npm for a package that only plugins use.
    return ["opencode", "run", "-m", "openai/gpt-5", PROMPT], env | {
        "OPENAI_API_KEY": _KEY,
        "npm_config_offline": "true",
    }


def _aider(home, server):
    (home / ".aider").mkdir()
    off = "analytics check-update show-release-notes auto-commits dirty-commits auto-lint gitignore detect-urls"
    command = ["aider", "--model", "gpt-4o", "--yes-always", "--no-pretty", "--no-fancy-input", "--map-tokens", "0"]
    command += ["--max-chat-history-tokens", "100000", *(f"--no-{name}" for name in off.split())]
    command += ["--chat-history-file", str(home / ".aider/chat.md"), "--input-history-file", str(home / ".aider/input")]
    return command, {"OPENAI_API_KEY": _KEY, "LITELLM_LOCAL_MODEL_COST_MAP": "True"}


CLIENTS = {
    "claude": Client("anthropic", "claude-code", ClaudeTools, _claude),
    "codex": Client("responses", "codex", CodexTools, _codex),
    "gemini": Client("gemini", "gemini-cli", GeminiTools, _gemini),
    "opencode": Client("responses", "opencode", OpencodeTools, _opencode),
    "aider": Client("chat", "aider", AiderTools, _aider, AiderModel, calls_tools=False),
}
