import { fill, h } from "../dom.js";
import { counted, duration, money, number } from "../format.js";
import { get } from "../open/api.js";
import { action, badge, callAddress, empty, heading, messages, time, toneOf, trafficLink } from "../parts.js";

export async function conversation({ given: { name, agent }, signal }) {
  const timeline = h("ol.timeline.stack");
  const summary = h("span.quiet");
  const later = action("button", "Show later turns", () => load().then((first) => first?.querySelector("a").focus()));
  const cut = h("p.notice", { hidden: true }, "Some turns caused more calls than are shown. The traffic page has them all.");
  let [cursor, calls, caused, usd] = [null, 0, 0, 0];

  async function load() {
    const page = await get("/conversation", { name, agent, cursor }, signal);
    const items = page.turns.map(turn);
    timeline.append(...items);
    [cursor, calls] = [page.cursor, calls + items.length];
    caused += page.turns.reduce((sum, each) => sum + each.caused.length, 0);
    usd += page.turns.flatMap((each) => [each.call, ...each.caused]).reduce((sum, each) => sum + Number(each.usd), 0);
    cut.hidden &&= !page.is_cut;
    later.hidden = !cursor;
    fill(summary, `${counted(calls, "call")}${caused ? ` that caused ${number(caused)} more` : ""}, ${money(usd)}${cursor ? " so far" : ""}`);
    return items[0];
  }

  await load();
  return [
    heading("Conversation", trafficLink({ conversation: name, agent }, "Show as a list")),
    h("div.row", h("code.wrap", name), agent && h("span", agent), summary),
    calls || cursor ? timeline : h("div.card", empty("No call belongs to this conversation", "Retention may have dropped them.")),
    cut,
    h("div", later),
  ];
}

const FOLDED_FROM = 6;

const marksOf = (call) => call.marks.map((label) => badge("flagged", `marked ${label}`));

/** An install makes hundreds of calls, so the uneventful ones are folded away. */
function causedDuring([during, calls]) {
  const isPlain = (call) => calls.length >= FOLDED_FROM && call.decision === "allowed" && !call.marks.length;
  const line = (call) => h("div.row", badge(call.decision),
    h("a.wrap.mono", { href: callAddress(call.id) }, call.url ? `${call.method ?? ""} ${call.url}` : call.tool),
    marksOf(call), Number(call.usd) > 0 && h("span.quiet.small", money(call.usd)));
  const folded = calls.filter(isPlain);
  return h("div.message", h("span.quiet", "during"),
    h("div.stack", h("code.wrap", during), calls.filter((call) => !isPlain(call)).map(line),
      folded.length > 0 && h("details", h("summary", counted(folded.length, "allowed call")), folded.map(line))));
}

function turn({ call, violation, tool_calls: asked, messages: said, caused }) {
  const tone = toneOf(call);
  return h(`li.card.${tone}`,
    h("div.pad.stack",
      h("div.row", h("a", { href: callAddress(call.id) }, time(call.timestamp)), h("b.wrap", call.tool), badge(tone), marksOf(call),
        h("span.grow"), h("span.quiet.small", [call.model, Number(call.usd) > 0 && money(call.usd), duration(call.duration_us)].filter(Boolean).join(" · "))),
      said.length ? messages(said) : (call.url || call.note) && h("p.mono", call.url ? `${call.method ?? ""} ${call.url}` : call.note),
      call.during && h("p.quiet.small", "during ", h("code", call.during)),
      asked.length > 0 && h("div.message", h("span.quiet", "tool calls"),
        h("div", asked.map((each) => h("div.row", badge(each.decision), h("code.wrap", each.name))))),
      [...Map.groupBy(caused, (each) => each.during)].map(causedDuring),
      violation && h(`p.notice.${tone === "blocked" ? "blocked" : "flagged"}`, violation.message)));
}
