"""Runs suites/ and the manual's examples against the real frameworks, in their own environment."""

import asyncio
import importlib
import os
import subprocess
import sys
import sysconfig
from collections import Counter
from pathlib import Path

import pytest

from exeat.shim.one_file import ADAPTERS, assemble
from tests.support.manual import blocks
from tests.support.shimming import EMAIL

ROOT = Path(__file__).parents[3]
FRAMEWORKS = ROOT / ".venv-frameworks"
PAGE = "docs/frameworks.md"
POLICY = """
    tools:
      pay: {arguments: [{path: amount, op: "<=", value: 100}]}
      strict: {rules: {inspection: {uninspectable: block}}}
    rules:
      denied_tools: [execute_shell, banned_model]
      pii_redaction: {categories: [email]}
      behavior: [{kind: forbidden_text, params: {text: guaranteed}}]
"""
NO_TELEMETRY = {
    **dict.fromkeys(("CREWAI_DISABLE_TELEMETRY", "CREWAI_DISABLE_TRACKING", "CREWAI_DISABLE_VERSION_CHECK"), "true"),
    **dict.fromkeys(("OTEL_SDK_DISABLED", "CREWAI_TESTING", "DO_NOT_TRACK"), "true"),
    **dict.fromkeys(("CREWAI_TRACING_ENABLED", "LANGSMITH_TRACING", "ANONYMIZED_TELEMETRY"), "false"),
}


@pytest.fixture
def run(tmp_path):
    """The proxy allows no host, so a framework that called home would be refused and recorded."""
    if not (FRAMEWORKS / "frameworks.stamp").exists():
        stop = pytest.fail if os.environ.get("EXEAT_NEEDS_FRAMEWORKS") else pytest.skip
        stop("the frameworks are not installed; scripts/test installs them")

    async def python(proxy, *arguments):
        environment = {"HOME": str(tmp_path), "HTTP_PROXY": proxy.url, "HTTPS_PROXY": proxy.url, **NO_TELEMETRY}
        command = [FRAMEWORKS / "bin" / "python", *arguments]
        options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True, "timeout": 170}
        done = await asyncio.to_thread(subprocess.run, command, stdin=subprocess.DEVNULL, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        assert {record["call"]["kind"] for record in proxy.records()} <= {"function"}

    return python


@pytest.mark.parametrize(("adapter", "refusals"), [("langgraph", 4), ("crewai", 4), ("autogen", 1)])
async def test_the_adapter_in_the_one_file_shim(proxied, run, tmp_path, adapter, refusals):
    proxy = await proxied(POLICY)
    (tmp_path / "exeat.py").write_text(assemble([adapter]))
    suite = Path(__file__).with_name("suites") / f"{adapter}_suite.py"
    options = ["-q", "--tb=short", "-c", os.devnull, "--rootdir=.", "--noconftest", "--disable-plugin-autoload"]
    await run(proxy, "-m", "pytest", *options, "-p", "asyncio", "--asyncio-mode=auto", suite)
    outcomes = Counter(record["outcome"] for record in proxy.records() if record["call"]["tool"] == "execute_shell")
    assert outcomes == {"refused": refusals}
    assert EMAIL not in str(proxy.records())


async def test_the_examples_in_the_manual_run(proxied, run, tmp_path, exeat):
    proxy = await proxied(*blocks(PAGE, "yaml"))
    (tmp_path / "exeat.py").write_text(exeat("shim", *(f"--adapter={name}" for name in ADAPTERS)).stdout)
    (moving,) = (block for block in blocks("docs/migrating.md", "python") if "langgraph" in block)
    await run(proxy, "-c", "\n".join([*blocks(PAGE, "python"), moving]))
    outcomes = [record["outcome"] for record in proxy.records()]
    assert outcomes == ["refused", "completed", "refused", "refused", "completed"]


async def test_the_package_with_an_embedded_engine(proxied, run):
    proxy = await proxied(POLICY)
    program = f"""if True:
        import sys
        sys.path += {[str(ROOT / "proxy"), sysconfig.get_path("purelib")]!r}
        import os, exeat
        from exeat.shim.adapters.langchain import guard_model, guard_tool, guard_tools
        from langchain_core.language_models import FakeListChatModel

        def echo(text: str) -> str:
            "Echoes."
            return text

        assert guard_tool(echo, "policy.yaml", state="state", tenant="acme").invoke({EMAIL!r}) == "<EMAIL>"

        plugin = exeat.Plugin("never")
        plugin.guard(lambda call: "no")
        tools = guard_tools([echo, echo], "policy.yaml", state="other", plugins=iter([plugin]))
        assert all("does not allow" in tool.invoke("hi") for tool in tools)

        model = guard_model(FakeListChatModel(responses=[{EMAIL!r}]), "policy.yaml", state="other")
        os.mkdir("project")
        os.chdir("project")
        with open("policy.yaml", "w") as file:
            file.write("name: open")
        assert model.invoke("Who?").text == "<EMAIL>" and os.listdir() == ["policy.yaml"]
    """
    await run(proxy, "-c", program)
    assert [(record["agent"], record["call"]["tool"]) for record in proxy.records()] == [("acme", "echo")]


@pytest.mark.parametrize(
    ("adapter", "package"),
    [("langchain", "langchain-core"), ("langgraph", "langchain-core"), ("crewai",) * 2, ("autogen", "autogen-core")],
)
def test_a_missing_framework_is_named(monkeypatch, adapter, package):
    monkeypatch.setitem(sys.modules, package.replace("-", "_"), None)
    with pytest.raises(ImportError, match=f"pip install --upgrade {package}"):
        importlib.import_module(f"exeat.shim.adapters.{adapter}")


def test_an_unknown_adapter_is_refused(exeat):
    done = exeat("shim", "--adapter", "nope")
    assert (done.returncode, done.stdout) == (2, "")
    assert "choose from autogen, crewai" in done.stderr
