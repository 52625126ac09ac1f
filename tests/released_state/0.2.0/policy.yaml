name: released
extends: preset:openai
tools:
  search: {match: {host: search.test}, cost_usd: 0.25}
rules:
  network: {allowed_domains: [search.test]}
  pii_redaction: {categories: [email]}
  rate_limits: {per_tool: {search: {max_calls: 1, window_seconds: 3600}}}
  resource_limits: {max_cost_usd: 5, cost_period: total}
  behavior: [{kind: must_call_before, params: {first: confirm, then: refund}}]
prices:
  gpt-4o: {input: 10, output: 100}
