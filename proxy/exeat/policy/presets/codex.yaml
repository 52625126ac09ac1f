# The Codex command line, with an API key or a ChatGPT sign-in. Its plugin catalogue stays closed.
extends: [preset:openai, preset:coding-tools]
tools:
  codex.responses:
    match: {host: chatgpt.com, path: /backend-api/codex/responses/**}
  codex.account:
    # The model list, which it asks for with an API key too, usage and settings.
    match:
      - {host: chatgpt.com, methods: [GET], path: /backend-api/codex/**}
      - {host: chatgpt.com, methods: [GET], path: /backend-api/wham/**}
    flow: []
  codex.token:
    # A masked token would fail the next refresh.
    match:
      - {host: auth.openai.com, methods: [POST], path: /oauth/token}
      - {host: auth.openai.com, methods: [POST], path: /oauth/revoke}
      - {host: auth.openai.com, methods: [POST], path: "/api/accounts/deviceauth/*"}
    flow: []
    rules: {secret_detection: {enabled: false}, pii_redaction: {enabled: false}}
rules:
  denied_tools: ["http:chatgpt.com", "http:auth.openai.com"]
  network:
    allowed_domains: [chatgpt.com, auth.openai.com]
  # Where the policy has a `filesystem` section.
  filesystem:
    writable: [~/.codex]
    readable: [~/.agents]
