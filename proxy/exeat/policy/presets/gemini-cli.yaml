# The Gemini command line, with an API key, Vertex AI or a Google sign-in. Google's separate usage log stays closed.
extends: [preset:gemini, preset:coding-tools]
tools:
  gemini-cli.generate:
    match:
      - {host: cloudcode-pa.googleapis.com, methods: [POST], path: "/*:generateContent"}
      - {host: cloudcode-pa.googleapis.com, methods: [POST], path: "/*:streamGenerateContent"}
      - {host: cloudcode-pa.googleapis.com, methods: [POST], path: "/*:countTokens"}
  gemini-cli.account:
    # Onboarding, quota and settings. None of it is a model call.
    match:
      - {host: cloudcode-pa.googleapis.com, path: "/*:loadCodeAssist"}
      - {host: cloudcode-pa.googleapis.com, path: "/*:onboardUser"}
      - {host: cloudcode-pa.googleapis.com, path: "/*:retrieveUserQuota"}
      - {host: cloudcode-pa.googleapis.com, path: "/*:listExperiments"}
      - {host: cloudcode-pa.googleapis.com, path: "/*:fetchAdminControls"}
      - {host: cloudcode-pa.googleapis.com, path: "/*:recordCodeAssistMetrics"}
      - {host: cloudcode-pa.googleapis.com, path: "/*CodeAssistGlobalUserSetting"}
      - {host: cloudcode-pa.googleapis.com, methods: [GET], path: "/*/operations/**"}
      - {host: www.googleapis.com, methods: [GET], path: "/oauth2/*/userinfo"}
    api: none
    flow: []
  gemini-cli.other:
    match: {host: cloudcode-pa.googleapis.com}
  gemini-cli.token:
    match: {host: oauth2.googleapis.com, methods: [GET, POST], path: /tokeninfo}
    flow: []
    rules: {secret_detection: {enabled: false}, pii_redaction: {enabled: false}}
rules:
  # This host also fronts Drive and Cloud Storage, where anyone can receive an upload.
  denied_tools: ["http:www.googleapis.com"]
  network:
    allowed_domains: [cloudcode-pa.googleapis.com, www.googleapis.com]
  # Where the policy has a `filesystem` section.
  filesystem:
    writable: [~/.gemini]
    readable: [~/.agents]
