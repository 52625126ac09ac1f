name: coding
tools:
  model: {match: {host: api.openai.com}}
  crm: {match: {host: crm.test}, api: mcp}
  fetch: {flow: [untrusted, private]}
rules:
  network: {allowed_domains: [api.openai.com, crm.test]}
  flow: {action: block}
  tool_pinning: {}
