# The API's answers, in short forms that openapi.py turns into JSON Schema:
#   a mapping   an object with exactly these keys; `key?` may be absent, and `*` stands for any key
#   [X]         a list of X          X or null   may be null        a | b   one of these words
#   Name        the entry of that name                              time    RFC 3339, in UTC
#   decimal     money, as a string   amount      a decimal for dollars, an integer for tokens

Problem:
  error: {message: string, parameter: string or null}
Nothing: {}
Description: object
Session: {key: string}
Decision: allowed | redacted | flagged | blocked
Outcome: completed | refused | failed | aborted | interrupted
Kind: http | websocket | tunnel | function | admin
Violation: {reason: string, rule: string, message: string, "subject?": string}
ToolCall: {name: string, decision: string}

Halt: {agent: string or null, since: time, actor: string, reason: string}
Halts: {changed: boolean, halts: [Halt]}
Status: {version: string, now: time, approvals: integer, halts: [Halt]}
Spend: {usd: decimal, tokens: integer}
Periods: {hour: Spend, day: Spend, month: Spend, total: Spend}
Grant: {agent: string, host: string, actor: string, since: time, expires_at: time or null, saved: boolean}
Grants: {grants: [Grant]}
Policy: {name: string, version: string, digest: string, summary: [{heading: string, text: string}], text: string}
Agents:
  halts: [Halt]
  grants: [Grant]
  policies:
    - {agent: string, origin: string, source: string, digest: string or null, loaded_at: time or null, fault: string or null}
  agents:
    - agent: string
      halted: boolean
      in_flight: integer
      held: Spend
      spent: Periods
      tools: {"*": Periods}
      budgets:
        - rule: string
          tool: string or null
          unit: string
          period: string
          limit: amount
          spent: amount
          held: amount
          remaining: amount
          resets_at: time or null

Approval:
  {id: string, agent: string, tool: string, digest: string, request: string, cut: integer, requested_at: time, expires_at: time,
   why: string, lasting: string or null}
Approvals: {approvals: [Approval]}
Revealed: {id: string, values: [{pseudonym: string, value: string}]}
Answered: {id: string, decision: approve | deny}

Figures: &figures
  {calls: integer, allowed: integer, redacted: integer, flagged: integer, blocked: integer, redactions: integer, usd: decimal}
NamedFigures: {name: string, <<: *figures}
Verification: {at: time, scope: full | recent, ok: boolean, message: string}
Overview:
  step_seconds: integer
  totals: Figures
  series: [{start: time, <<: *figures}]
  agents: [NamedFigures]
  tools: [NamedFigures]
  behind: integer
  chains: [{origin: string, size: integer}]
  verification: Verification or null
Edit: {file: string, diff: string}
Grantable: {agent: string, host: string}
Refusals:
  more: integer
  behind: integer
  groups:
    - reason: string
      rule: string
      subject: string
      blocked: integer
      flagged: integer
      last_at: time
      last_id: string or null
      message: string or null
      allow: string or null
      edit: Edit or null
      grant: Grantable or null
      source: string or null

Call:
  id: string
  timestamp: time
  agent: string
  conversation: string or null
  outcome: Outcome
  kind: Kind
  tool: string or null
  method: string or null
  status: integer or null
  url: string or null
  note: string or null
  decision: Decision
  reason: string or null
  redactions: integer
  usd: decimal
  model: string or null
  duration_us: integer
  cause: Cause or null
  during: string or null
  marks: [string]
Cause: {id: string, tool: string, "others?": [{id: string, tool: string}]}
Calls: {calls: [Call], cursor: string or null, reached: time or null, position: string}
Feed: {calls: [Call], skipped: integer, position: string}
Record:
  v: integer
  origin: string
  seq: integer
  id: string
  timestamp: time
  agent: string
  conversation: string or null
  outcome: Outcome
  call:
    kind: Kind
    tool: string or null
    method: string or null
    url: string or null
    status: integer or null
    args_hash: string or null
    result_hash: string or null
    uninspected: [string]
  policy: {name: string or null, version: string or null, digest: string or null, decision: Decision}
  violation: Violation or null
  redaction:
    input_redactions: integer
    output_redactions: integer
    findings: [{category: string, direction: string, action: string, level: string, count: integer, "fixed?": boolean}]
  cost:
    usd: decimal
    model: string or null
    input_tokens: integer
    output_tokens: integer
    estimated: boolean
    cache_read_tokens: integer
    cache_write_tokens: integer
    reasoning_tokens: integer
  timing: {overhead_us: integer, duration_us: integer}
  trace:
    - {stage: string, verdict: pass | redact | flag | refuse, detail: string, rule: string or null, source: string or null,
       "subject?": string}
  tool_calls: [ToolCall]
  admitted_at: time or null
  note: string or null
  reserved_usd?: decimal
  provider_tools?: [{kind: string, name: string, host: string or null, decision: string}]
  origins?: [{category: string, direction: string, action: string, count: integer}]
  continues?: {id: string, by: steer | retry | task}
  cause?: Cause
  during?: string
  marks?: [string]
  run?: string
  played_back?: boolean
  retention?: string
  lists_cut?: boolean
  merkle: {previous_hash: string or null, entry_hash: string, tree_root: string}
InclusionProof: {proof: string, record: Record, path: [string], checkpoint: string}
Proof: {ok: boolean, message: string, proof: InclusionProof or null}

Marked:
  - text: string
    finding?: string
Body:
  headers: [{name: string, value: Marked}]
  form: json | events | text | binary | omitted
  bytes: integer or null
  omitted: string or null
  body: Marked
  cut: boolean
Message: {role: string, content: Marked, tool_calls: [{name: string, arguments: Marked}]}
Bodies: {request: Body or null, response: Body or null, messages: [Message]}
Turns:
  cursor: string or null
  turns: [{call: Call, violation: Violation or null, tool_calls: [ToolCall], messages: [Message], caused: [Call]}]
  is_cut: boolean

Check:
  ok: boolean
  errors: [{line: integer or null, message: string}]
  notes: [string]
HeldSinks: {held: integer, approvals: integer, sinks: {"*": integer}}
Replay:
  calls: integer
  changes: integer
  undecided_counts: {"*": integer}
  skipped_agents: [string]
  flow: HeldSinks or null
  changed:
    - id: string
      before: Decision
      after: Decision
      reason: string or null
      rule: string or null
      message: string or null
      source: string or null
      caveat: string or null
      timestamp: time
      agent: string
      tool: string or null
      method: string or null
      url: string or null
