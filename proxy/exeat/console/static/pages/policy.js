import { block, fill, h } from "../dom.js";
import { counted, number, sentence } from "../format.js";
import { get, post } from "../open/api.js";
import { action, badge, callAddress, card, empty, heading, select, table, time } from "../parts.js";
import { report } from "../session.js";

const DRAFT = "exeat.draft";
const EXAMPLE = "# Paste a policy here, such as:\nname: my-agent\nextends: [preset:openai]\nrules:\n  network:\n    allowed_domains: [api.github.com]";
const LIMITS = { 100: "Last 100 calls", 1000: "Last 1,000 calls", 10000: "Last 10,000 calls" };
// Kept while the console is open, so that coming back from a call finds the same results.
let replayed = null;

export async function policy({ signal }) {
  const { agents } = await get("/agents", {}, signal);
  const text = h("textarea", { "aria-label": "Draft policy", placeholder: EXAMPLE, spellcheck: "false", wrap: "off", autocapitalize: "off" });
  const gutter = h("pre", { "aria-hidden": "true" });
  const verdict = h("div.pad.stack", { role: "status" });
  const results = h("div", { "aria-live": "polite" });
  const agent = select("agent", { "": "Agents with this policy", ...Object.fromEntries(agents.map((each) => [each.agent, each.agent])) });
  const limit = select("limit", LIMITS, "1000");
  let timer;

  function numberLines(errors = []) {
    const bad = new Set(errors.map(({ line }) => line));
    const lines = text.value.split("\n").map((_, at) => (bad.has(at + 1) ? h("b", block(`${at + 1}\n`)) : `${at + 1}\n`));
    gutter.replaceChildren();
    for (const line of lines) gutter.append(line);
    gutter.scrollTop = text.scrollTop;
  }

  function goToLine(line) {
    const lines = text.value.split("\n");
    const start = lines.slice(0, line - 1).reduce((sum, each) => sum + each.length + 1, 0);
    text.focus();
    text.setSelectionRange(start, start + (lines[line - 1]?.length ?? 0));
    text.scrollTop = (line - 4) * parseFloat(getComputedStyle(text).lineHeight);
  }

  async function check() {
    const asked = text.value;
    if (!asked.trim()) return fill(verdict, h("p.quiet", "Errors appear here as you type."));
    const { ok, errors, notes } = await post("/drafts/check", { text: asked }, signal);
    if (asked !== text.value) return;
    numberLines(errors);
    const fault = ({ line, message }) =>
      h("li.wrap", line && [h("button.link", { onclick: () => goToLine(line) }, `Line ${line}`), ": "], message);
    fill(verdict, h("p", ok ? badge("allowed", "The draft is valid") : badge("blocked", counted(errors.length, "error"))),
      !ok && h("ul.faults.stack", errors.map(fault)), notes.map((note) => h("p.notice.flagged", note)));
  }

  function showResults() {
    const stale = replayed && replayed.text !== text.value;
    fill(results, stale && h("div.pad", h("p.notice.flagged", "The draft has changed since this replay.")),
      replayed ? outcome(replayed.result) : empty("Not replayed yet", "See which recent calls this draft would decide differently. Nothing is sent upstream."));
  }

  const replay = action("button.primary", "Replay", async () => {
    const trial = { text: text.value, agent: agent.value || null, limit: Number(limit.value) };
    fill(results, empty("Replaying…"));
    try {
      replayed = { text: trial.text, result: await post("/drafts/replay", trial, signal) };
      showResults();
    } catch (error) {
      if (error.status === 401) throw error;
      fill(results, empty("The replay did not run", sentence(error.message.replace(/^text: /, ""))));
    }
  }, { title: "Ctrl+Enter" });

  text.value = sessionStorage.getItem(DRAFT) ?? "";
  text.addEventListener("scroll", () => (gutter.scrollTop = text.scrollTop));
  text.addEventListener("keydown", (event) => event.key === "Enter" && (event.ctrlKey || event.metaKey) && replay.click());
  text.addEventListener("input", () => {
    sessionStorage.setItem(DRAFT, text.value);
    numberLines();
    clearTimeout(timer);
    timer = setTimeout(() => {
      if (replayed && !replay.ariaDisabled) showResults();
      check().catch(report);
    }, 400);
  });
  numberLines();
  showResults();
  check().catch(report);
  return [
    heading("Policy"),
    h("p.quiet", "Try a draft against recorded traffic. It stays in this tab: the console writes no policy file, and a draft can extend presets but cannot read local files."),
    h("div.pair", card("Draft", null, h("div.editor", gutter, text), h("div.under", verdict)), card("Replay", [agent, limit, replay], results)),
  ];
}

function outcome({ calls, changes, changed, undecided_counts: undecided, skipped_agents: skipped, flow }) {
  const row = (each) => h("tr.opens",
    h("td", h("a", { href: callAddress(each.id) }, time(each.timestamp))),
    h("td.wrap.main",
      h("div.row", badge(each.before), h("span.quiet", "to"), badge(each.after), h("span", each.agent), h("span.quiet", each.tool)),
      each.url && h("p.mono", `${each.method ?? ""} ${each.url.slice(0, 300)}`),
      each.rule && h("p.quiet.small", `${each.reason}: ${each.rule}`, each.source && ` at ${each.source}`),
      each.caveat && h("p.quiet.small", `It might fare worse: ${each.caveat}`)));
  return [
    h("div.pad.stack",
      h("p", h("b", calls ? `${number(changes)} of ${counted(calls, "call")} would change.` : "There are no calls to replay."),
        changes > changed.length && ` The newest ${number(changed.length)} are listed.`),
      flow && h("p", flow.held
        ? [`The flow rule would hold ${counted(flow.held, "call")} for a person: `, h("b", counted(flow.approvals, "approval")),
          ` if each answer covers its tool for the rest of the run. They go to ${Object.keys(flow.sinks).slice(0, 10).join(", ")}.`]
        : "The flow rule would hold no call."),
      Object.entries(undecided).map(([why, count]) => h("p.notice", `${counted(count, "call")} could not be decided: ${why}.`)),
      skipped.length > 0 && h("p.notice", `Left out, because their policies have other names: ${skipped.join(", ")}.`)),
    changed.length > 0 && table({ Time: "w8", Change: "" }, changed.map(row), "folds"),
  ];
}
