import { block, fill, h } from "../dom.js";
import { bytes, counted, duration, money, number, sentence, whole } from "../format.js";
import { get, query } from "../open/api.js";
import { badge, callAddress, card, empty, facts, marked, messages, table, trafficLink } from "../parts.js";

const VERDICTS = { pass: "allowed", redact: "redacted", flag: "flagged", refuse: "blocked" };
const FORMS = { json: "JSON", events: "event stream", text: "text", binary: "binary" };

export async function call({ id, signal }) {
  const record = await get(`/calls/${id}`, {}, signal);
  const { call, violation } = record;
  const tone = call.kind === "admin" ? "admin" : record.policy.decision;

  // These take longer, so the page does not wait for them.
  function later(title, path, draw) {
    const slot = h("div.stack", card(title, null, h("p.pad.quiet", "Loading…")));
    get(`/calls/${id}/${path}`, {}, signal).then(
      (answer) => fill(slot, draw(answer)),
      (error) => fill(slot, card(title, null, h("p.pad.bad", sentence(error.message)))));
    return slot;
  }

  return [
    h("div.row", h("h1", call.tool ?? "Call"), badge(tone), h("span.quiet", whole(record.timestamp))),
    call.url && h("p.mono", call.method && h("b", `${call.method} `), call.url),
    violation && h(`div.notice.${tone === "blocked" ? "blocked" : "flagged"}`,
      h("p", h("b", violation.reason), " ", h("code", violation.rule)), h("p", violation.message)),
    h("div.split", h("div.stack", stages(record), findings(record)), details(record)),
    call.kind !== "admin" && later("Bodies", "bodies", bodies),
    later("Inclusion proof", "proof", proof),
  ];
}

function stages({ trace }) {
  const row = (step) => h("tr",
    h("td", step.stage), h("td", badge(VERDICTS[step.verdict], step.verdict)),
    h("td.wrap.main", step.detail && h("p", step.detail),
      (step.rule || step.source) && h("p.mono.quiet", [step.rule, step.source].filter(Boolean).join(" at "))));
  return card("Stages", null, trace.length
    ? table({ Stage: "w8", Verdict: "w6", "Detail and policy line": "" }, trace.map(row), "folds")
    : h("p.pad.quiet", "No stage gave a verdict."));
}

function findings({ redaction }) {
  const row = (each) => h("tr", h("td", each.category), h("td", each.direction), h("td.wide", each.action), h("td.number", number(each.count)));
  return redaction.findings.length > 0 &&
    card("Findings", null, table({ Category: "", Direction: "w6", Action: "w6.wide", Count: "number" }, redaction.findings.map(row)));
}

function details({ id, agent, conversation, outcome, call, cost, timing, policy, tool_calls: asked, provider_tools: hosted, note, cause, during, marks }) {
  const extra = [[cost.cache_read_tokens, "read from cache"], [cost.cache_write_tokens, "written to cache"], [cost.reasoning_tokens, "reasoning"]]
    .filter(([count]) => count).map(([count, what]) => `${number(count)} ${what}`).join(", ");
  const isCall = call.kind !== "admin";
  return card("Details", null, h("div.pad", facts({
    Agent: trafficLink({ agent }, agent),
    Conversation: conversation && h("a", { href: `/conversation${query({ name: conversation, agent })}` }, conversation),
    Cause: cause && [h("a", { href: callAddress(cause.id) }, "during ", h("code", during)),
      cause.others && ` (also open: ${cause.others.map((each) => each.tool).join(", ")})`],
    Marks: marks?.join(", "),
    Outcome: [outcome, call.status && `, status ${call.status}`, call.kind !== "http" && ` (${call.kind})`],
    Cost: isCall && [money(cost.usd), cost.estimated && " (estimated)"],
    Model: cost.model,
    Tokens: cost.model && [`${number(cost.input_tokens)} in, ${number(cost.output_tokens)} out`, extra && ` (${extra})`],
    "Tool calls": asked.length && asked.map((each) => h("div.row", badge(each.decision), h("span", each.name))),
    "At the provider": hosted?.map((each) => h("div.row", badge(each.decision), h("span", [each.name, each.host].filter(Boolean).join(" ")))),
    Took: isCall && `${duration(timing.duration_us)}, of which Exeat ${duration(timing.overhead_us)}`,
    Uninspected: call.uninspected.join(", "),
    Policy: policy.name && h("span", { title: policy.digest }, policy.name, policy.version && `, version ${policy.version}`),
    Note: note,
    Id: h("code", id),
  })));
}

function bodies({ request, response, messages: said }) {
  if (!request) {
    return card("Bodies", null, empty("No bodies are kept for this call",
      "It ended before they were read, capture is off, or retention dropped them."));
  }
  return [
    said.length > 0 && card("This turn", h("span.quiet.small", "as redacted"), h("div.pad.stack", messages(said))),
    h("div.pair", body("Request", request), body("Response", response)),
  ];
}

function body(title, message) {
  if (!message) return card(title, null, h("p.pad.quiet", "There was none from upstream."));
  const headers = message.headers.map(({ name, value }) => [h("span.quiet", name, ": "), marked(value), block("\n")]);
  const whole = h("code", "exeat audit export --format har");
  const absent = { omitted: `The body was not kept: ${message.omitted}.`, binary: ["It is not text. ", whole, " has it."] }[message.form];
  return card(title, message.bytes > 0 && h("span.quiet.small", `${FORMS[message.form]}, ${bytes(message.bytes)}`), h("div.pad.stack",
    headers.length > 0 && h("details", h("summary", counted(headers.length, "header")), h("pre", headers)),
    message.body.length ? h(message.form === "events" ? "pre.events" : "pre", { tabindex: 0, "aria-label": `${title} body` }, marked(message.body)) : h("p.quiet", absent ?? "The body is empty."),
    message.cut && h("p.quiet", "Only the start is shown. ", whole, " has all of it.")));
}

function proof({ ok, message, proof }) {
  function download() {
    const link = h("a", { download: `exeat-proof-${proof.record.seq}.json` });
    link.href = URL.createObjectURL(new Blob([JSON.stringify(proof, null, 2)], { type: "application/json" }));
    link.click();
    setTimeout(() => URL.revokeObjectURL(link.href), 10_000);
  }
  return card("Inclusion proof", ok && h("button", { onclick: download }, "Download"), h("div.pad.stack",
    h("div.row", ok ? badge("allowed", "Proven") : badge("blocked", "Tampered"), h("span.wrap", sentence(message))),
    ok && h("details", h("summary", "Hashes and signed checkpoint"), facts({
      Record: h("code", proof.record.merkle.entry_hash),
      Path: proof.path.length && proof.path.map((node) => h("p.mono", node)),
      Checkpoint: h("pre", block(proof.checkpoint)),
      "To check it": h("code", "exeat audit verify-proof FILE --key KEY"),
    }))));
}
