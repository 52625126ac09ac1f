"""Exeat as the README sets it up, for a client and for its MCP server."""

import re
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]


def readme_policy(presets, on_violation):
    """The README's policy, with these presets in place of Claude Code's."""
    (text,) = re.findall(r"```yaml\n(# exeat\.yaml\n.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    policy = yaml.safe_load(text)
    policy["extends"].remove("preset:claude-code")
    policy["extends"][:0] = [f"preset:{name}" for name in presets]
    return policy | {"on_violation": on_violation}


def without_redaction(policy):
    return policy | {
        "rules": policy["rules"] | {name: {"enabled": False} for name in ("pii_redaction", "secret_detection")}
    }


def prefixes(exeat, policy, folder, upstream, hosts):
    """What goes before a client's command, and before an MCP server's. Only `hosts` lead anywhere: to `upstream`."""
    (folder / "exeat.yaml").write_text(yaml.safe_dump(policy))
    (folder / "hosts").touch()
    shared = ["--policy", str(folder / "exeat.yaml"), "--state", str(folder / "state")]
    run = [*exeat, "run", *shared, *routes(upstream, hosts, folder / "hosts"), "--"]
    return run, [*exeat, "mcp", *shared, "--name", "files", "--"]


def routes(upstream, hosts, hosts_file):
    flags = [word for host in hosts for word in ("--connect-to", f"{host}:443:127.0.0.1:{upstream.port}")]
    return [*flags, "--upstream-ca", str(upstream.ca), "--hosts-file", str(hosts_file)]
