# aider, with the providers that it picks by itself from the keys that it finds. Analytics and its update check stay closed.
extends: [preset:openai, preset:anthropic, preset:gemini, preset:deepseek, preset:openrouter]
tools:
  aider.catalog:
    # LiteLLM's list of models, which it fetches at start.
    match:
      host: raw.githubusercontent.com
      methods: [GET, HEAD]
      path: /BerriAI/litellm/main/model_prices_and_context_window.json
    flow: []
    rules: {post_call: {redact_output: false}}
rules:
  denied_tools: ["http:raw.githubusercontent.com"]
  network:
    allowed_domains: [raw.githubusercontent.com]
  # Where the policy has a `filesystem` section.
  filesystem:
    writable: [~/.aider]
    readable: [~/.aider.conf.yml, ~/.aider.model.settings.yml, ~/.aider.model.metadata.json]
