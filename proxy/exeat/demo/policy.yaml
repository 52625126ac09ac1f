name: demo
version: "1"
extends: preset:openai

tools:
  crm.read:
    match: {host: crm.example.com, methods: [GET], path: "/customers/*"}
  search:
    match: {host: search.example.com}
  geocode:
    match: {host: maps.example.com}
    cost_usd: 0.40
  read_issue: {flow: [untrusted]}
  read_file: {flow: [private]}
  comment:
    match: {host: tracker.example.com, methods: [POST]}

rules:
  allowed_tools: ["openai.*", crm.read, search, geocode, confirm_refund, issue_refund,
                  read_issue, read_file, shell, comment]
  network:
    allowed_domains: [crm.example.com, search.example.com, maps.example.com, tracker.example.com]
  pii_redaction: {categories: [email, phone, credit_card], strategy: placeholder}
  secret_detection: {strategy: pseudonym}
  rate_limits:
    per_tool: {search: {max_calls: 2, window_seconds: 60}}
  resource_limits: {max_cost_usd: 1.00}
  flow: {action: approve}
  behavior:
    - {id: confirm-first, kind: must_call_before, params: {first: confirm_refund, then: issue_refund}}
