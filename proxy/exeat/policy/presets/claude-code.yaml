# Claude Code, with an API key or a subscription. Third-party telemetry and error reporting stay closed.
extends: [preset:anthropic, preset:coding-tools]
tools:
  claude-code.token:
    # A masked token would fail the next refresh.
    match:
      - {host: platform.claude.com, methods: [POST], path: /v1/oauth/token/**}
      - {host: console.anthropic.com, methods: [POST], path: /v1/oauth/token}
      - {host: api.anthropic.com, methods: [POST], path: /api/oauth/claude_cli/create_api_key}
    api: none
    flow: []
    rules: {secret_detection: {enabled: false}, pii_redaction: {enabled: false}}
  claude-code.account:
    # Profile, usage, settings and the check that the service is reachable. None of it is a model call.
    match:
      - {host: api.anthropic.com, path: /api/**}
      - {host: platform.claude.com, methods: [GET, HEAD], path: /v1/oauth/hello}
      - {host: claude.ai, methods: [GET, HEAD], path: /api/**}
    api: none
    flow: []
  claude-code.update:
    match: {host: downloads.claude.ai, methods: [GET, HEAD]}
    flow: []
    rules: {post_call: {redact_output: false}}
rules:
  denied_tools: ["http:platform.claude.com", "http:console.anthropic.com", "http:claude.ai", "http:downloads.claude.ai"]
  network:
    allowed_domains: [platform.claude.com, console.anthropic.com, claude.ai, downloads.claude.ai]
  # Where the policy has a `filesystem` section.
  filesystem:
    writable: [~/.claude, ~/.claude.json]
