from urllib.parse import urlsplit

import pytest

from exeat.policy import Destination, notes_on, parse_policy, preset_names

EVERYTHING = parse_policy(f"extends: [{', '.join(f'preset:{name}' for name in preset_names())}]")
ARN = "arn%3Aaws%3Abedrock%3Aus-east-1%3A1%3Ainference-profile%2Fus.m"


def admitted(call, policy=EVERYTHING):
    """The call's tool, or None if the policy refuses it."""
    method, url = call.split()
    parts = urlsplit(f"//{url}")
    destination = Destination.parse(parts.hostname, 443)
    tools = policy.identify(method, destination, parts.path)
    if not policy.network.allowed.match(destination) or any(tool.name in policy.rules.denied for tool in tools):
        return None
    (tool,) = tools
    return tool


@pytest.mark.parametrize(
    ("call", "name", "api"),
    [
        ("POST api.openai.com/v1/chat/completions", "openai.chat", "openai"),
        ("GET api.openai.com/v1/responses", "openai.responses", "openai"),
        ("POST api.openai.com/v1/images/generations", "openai.other", "openai"),
        ("POST api.anthropic.com/v1/messages", "anthropic.messages", "anthropic"),
        ("POST generativelanguage.googleapis.com/v1beta/models/m:streamGenerateContent", "gemini.generate", "gemini"),
        (
            "POST europe-west4-aiplatform.googleapis.com/v1/projects/p/models/m:generateContent",
            "gemini.vertex",
            "gemini",
        ),
        (f"POST bedrock-runtime.us-east-1.amazonaws.com/model/{ARN}/converse-stream", "bedrock.converse", "bedrock"),
        ("POST bedrock-runtime.ap-southeast-2.amazonaws.com/model/m/invoke", "bedrock.invoke", "bedrock"),
        ("GET api.github.com/repos/Acme/X/contents/a%2Fb", "github.read", None),
        ("GET github.com/acme/x.git/info/refs", "github.fetch", None),
        ("POST github.com/acme/x.git/git-upload-pack", "github.fetch", None),
        ("GET release-assets.githubusercontent.com/a/1", "github.asset", None),
        ("GET api.anthropic.com/api/oauth/profile", "claude-code.account", None),
        ("POST chatgpt.com/backend-api/codex/responses", "codex.responses", "openai"),
        ("POST cloudcode-pa.googleapis.com/v1internal:streamGenerateContent", "gemini-cli.generate", "gemini"),
    ],
)
def test_honest_calls_have_a_name_and_an_api(call, name, api):
    tool = admitted(call)
    assert (tool.name, tool.api) == (name, api)


@pytest.mark.parametrize(
    "call",
    [
        "POST github.com/acme/x.git/git-receive-pack",
        "POST github.com/acme/x.git/git-receive-pack/../git-upload-pack",
        "DELETE api.github.com/repos/acme/x",
        "POST api.github.com/graphql",
        "PUT bedrock-runtime.s3.amazonaws.com/loot",
        "PUT bedrock-runtime.s3-us-west-2.amazonaws.com/loot",
        "PUT x-aiplatform.storage.googleapis.com/loot",
        "POST www.googleapis.com/upload/storage/v1/b/loot/o",
        "POST chatgpt.com/backend-api/conversation",
    ],
)
def test_writes_and_strangers_hosts_are_refused(call):
    assert admitted(call) is None


@pytest.mark.parametrize(
    "url", ["platform.claude.com/v1/oauth/token", "auth.openai.com/oauth/token", "oauth2.googleapis.com/token"]
)
def test_only_token_endpoints_are_exempt_from_redaction(url):
    assert admitted(f"POST {url}").rules.secret_detection is None
    assert admitted(f"POST {url}x") is None


@pytest.mark.parametrize("name", sorted(set(preset_names()) - {"coding-tools"}))
def test_a_preset_stands_alone_and_adds_up(name):
    policy = parse_policy(f"extends: preset:{name}")
    assert (notes_on(policy), policy.rules.allowed_tools, policy.files) == ((), None, ())
    assert name == "github" or policy.rules.secret_detection.strategy == "pseudonym"


def test_a_declared_tool_opens_one_write_and_overrides_a_preset():
    policy = parse_policy("""
extends: [preset:github, preset:openai]
tools:
  issue: {match: {host: api.github.com, methods: [POST], path: /repos/acme/*/issues}}
  chat: {match: {host: api.openai.com, methods: [POST], path: /v1/chat/completions}}
""")
    assert admitted("POST api.github.com/repos/acme/x/issues", policy).name == "issue"
    assert admitted("POST api.openai.com/v1/chat/completions", policy).name == "chat"
    assert policy.source("tools.openai.chat").startswith("preset:openai:")


@pytest.mark.parametrize(
    ("preset", "call", "name"),
    [
        ("claude-code", "GET api.anthropic.com/api/claude_code/settings", "claude-code.account"),
        ("claude-code", "GET api.anthropic.com/api/claude_code/policy_limits", "claude-code.account"),
        ("claude-code", "GET api.anthropic.com/api/claude_cli/bootstrap", "claude-code.account"),
        ("claude-code", "GET api.anthropic.com/api/directory/server-urls", "claude-code.account"),
        ("claude-code", "POST api.anthropic.com/v1/messages", "anthropic.messages"),
        ("opencode", "GET models.opencode.ai/api.json", "opencode.catalog"),
        (
            "aider",
            "GET raw.githubusercontent.com/BerriAI/litellm/main/model_prices_and_context_window.json",
            "aider.catalog",
        ),
        ("aider", "GET openrouter.ai/api/v1/auth/key", "openrouter.other"),
        ("aider", "POST openrouter.ai/api/v1/chat/completions", "openrouter.chat"),
        ("codex", "GET chatgpt.com/backend-api/codex/models", "codex.account"),
        ("codex", "GET api.openai.com/v1/responses", "openai.responses"),
        ("codex", "POST api.openai.com/v1/responses", "openai.responses"),
        ("codex", "GET chatgpt.com/backend-api/plugins/export/curated", None),
        ("codex", "GET github.com/openai/plugins.git/info/refs", None),
        (
            "gemini-cli",
            "POST generativelanguage.googleapis.com/v1beta/models/gemini-2.5-flash:streamGenerateContent",
            "gemini.generate",
        ),
    ],
)
def test_what_the_real_programs_sent_under_their_own_preset_alone(preset, call, name):
    tool = admitted(call, parse_policy(f"extends: preset:{preset}"))
    assert (tool and tool.name) == name
