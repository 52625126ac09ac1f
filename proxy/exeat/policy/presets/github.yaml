# Read-only GitHub: the REST API, pages, clone and fetch, and downloads. Pushing and GraphQL are refused.
tools:
  github.read:
    match:
      - {host: api.github.com, methods: [GET, HEAD]}
      - {host: github.com, methods: [GET, HEAD]}
    # Anyone can write an issue or a comment.
    flow: [untrusted]
  github.fetch:
    match:
      - {host: github.com, methods: [GET], path: "/*/*/info/refs"}
      - {host: github.com, methods: [POST], path: "/*/*/git-upload-pack"}
    flow: []
    # Packs and downloads are checked against hashes, so they must arrive unchanged.
    rules: &unchanged {post_call: {redact_output: false}}
  github.download:
    match:
      - {host: github.com, methods: [GET, HEAD], path: "/*/*/archive/**"}
      - {host: github.com, methods: [GET, HEAD], path: "/*/*/releases/download/**"}
      - {host: github.com, methods: [GET, HEAD], path: "/*/*/releases/latest/download/**"}
      - {host: raw.githubusercontent.com, methods: [GET, HEAD]}
    flow: []
    rules: *unchanged
  github.asset:
    # Where downloads are redirected. GitHub puts a token in these URLs, and masking it would void them.
    match:
      - {host: codeload.github.com, methods: [GET, HEAD]}
      - {host: objects.githubusercontent.com, methods: [GET, HEAD]}
      - {host: release-assets.githubusercontent.com, methods: [GET, HEAD]}
      - {host: media.githubusercontent.com, methods: [GET, HEAD]}
    flow: []
    rules: {secret_detection: {enabled: false}, pii_redaction: {enabled: false}}
rules:
  # Any request to these hosts that no tool names. Declare a tool to open one.
  denied_tools:
    - http:api.github.com
    - http:github.com
    - http:codeload.github.com
    - http:raw.githubusercontent.com
    - http:objects.githubusercontent.com
    - http:release-assets.githubusercontent.com
    - http:media.githubusercontent.com
  network:
    allowed_domains:
      - api.github.com
      - github.com
      - codeload.github.com
      - raw.githubusercontent.com
      - objects.githubusercontent.com
      - release-assets.githubusercontent.com
      - media.githubusercontent.com
