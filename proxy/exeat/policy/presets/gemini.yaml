# The Gemini API and Vertex AI, with Google's token endpoint.
tools:
  gemini.generate:
    match:
      - {host: generativelanguage.googleapis.com, methods: [POST], path: "/**/*:generateContent"}
      - {host: generativelanguage.googleapis.com, methods: [POST], path: "/**/*:streamGenerateContent"}
  gemini.embed:
    match:
      - {host: generativelanguage.googleapis.com, methods: [POST], path: "/**/*:embedContent"}
      - {host: generativelanguage.googleapis.com, methods: [POST], path: "/**/*:batchEmbedContents"}
  gemini.count_tokens:
    match: {host: generativelanguage.googleapis.com, methods: [POST], path: "/**/*:countTokens"}
  gemini.models:
    match: {host: generativelanguage.googleapis.com, methods: [GET], path: "/*/models/**"}
  gemini.other:
    match: {host: generativelanguage.googleapis.com}
  gemini.vertex:
    match:
      - {host: aiplatform.googleapis.com}
      - {host: "*-aiplatform.googleapis.com"}
      - {host: "aiplatform.*.rep.googleapis.com"}
  gemini.token:
    # A masked token would fail the next refresh.
    match: {host: oauth2.googleapis.com, methods: [POST], path: /token}
    flow: []
    rules: {secret_detection: {enabled: false}, pii_redaction: {enabled: false}}
rules:
  denied_tools: ["http:oauth2.googleapis.com"]
  network:
    allowed_domains:
      - generativelanguage.googleapis.com
      - aiplatform.googleapis.com
      - "*-aiplatform.googleapis.com"
      - "aiplatform.*.rep.googleapis.com"
      - oauth2.googleapis.com
  secret_detection: {enabled: true}
  default_strategy: pseudonym
