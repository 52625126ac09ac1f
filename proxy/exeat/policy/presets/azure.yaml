# Azure OpenAI and Foundry, with Entra's token endpoint. Anyone can own a resource under these names, so a policy that
# allows only your own resource's host is tighter, and is metered just the same.
tools:
  azure.openai:
    match:
      - {host: &openai "*.openai.azure.com", path: /openai/**}
      - {host: &foundry "*.services.ai.azure.com", path: /openai/**}
      - {host: &services "*.cognitiveservices.azure.com", path: /openai/**}
  azure.anthropic:
    match:
      - {host: *openai, path: /anthropic/**}
      - {host: *foundry, path: /anthropic/**}
      - {host: *services, path: /anthropic/**}
  azure.other:
    match: [{host: *openai}, {host: *foundry}, {host: *services, path: /models/**}]
  azure.token:
    # A masked token would fail the next refresh.
    match: {host: login.microsoftonline.com, methods: [POST], path: "/*/oauth2/**/token"}
    flow: []
    rules: {secret_detection: {enabled: false}, pii_redaction: {enabled: false}}
  azure.discovery:
    match:
      - {host: login.microsoftonline.com, methods: [GET], path: "/**/.well-known/openid-configuration"}
      - {host: login.microsoftonline.com, methods: [GET], path: /common/discovery/instance}
rules:
  denied_tools: ["http:login.microsoftonline.com", "http:*.cognitiveservices.azure.com"]
  network:
    allowed_domains: [*openai, *foundry, *services, login.microsoftonline.com]
  secret_detection: {enabled: true}
  default_strategy: pseudonym
