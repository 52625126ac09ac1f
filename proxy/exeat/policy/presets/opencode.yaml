# opencode, with its own gateway or one of four providers. Sharing a session stays closed.
extends: [preset:openai, preset:anthropic, preset:gemini, preset:openrouter, preset:coding-tools]
tools:
  opencode.gateway:
    match: [{host: opencode.ai, path: /zen/**}, {host: opencode.ai, path: /inference/**}]
  opencode.catalog:
    # The list of models, which it fetches at start.
    match: [{host: models.opencode.ai, methods: [GET, HEAD]}, {host: models.dev, methods: [GET, HEAD]}]
    flow: []
    rules: {post_call: {redact_output: false}}
rules:
  denied_tools: ["http:opencode.ai", "http:models.opencode.ai", "http:models.dev"]
  network:
    allowed_domains: [opencode.ai, models.opencode.ai, models.dev]
  # Where the policy has a `filesystem` section.
  filesystem:
    writable: [~/.config/opencode, ~/.local/share/opencode, ~/.local/state/opencode, ~/.cache/opencode]
    readable: [~/.agents]
