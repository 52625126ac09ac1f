import { block, fill, h } from "../dom.js";
import { counted, number } from "../format.js";
import { get, post } from "../open/api.js";
import { action, badge, callAddress, chip, copyButton, empty, heading, lagging, select, time, trafficLink, windowPicker, WINDOWS } from "../parts.js";
import { say } from "../session.js";

const DURATIONS = { "1h": "for an hour", "8h": "for 8 hours", forever: "from now on" };

export async function refusals({ given, signal }) {
  const period = { window: given.window ?? "24h", agent: given.agent };
  const { groups, more, behind } = await get("/refusals", period, signal);
  return [
    heading("Refusals", chip("Agent", period.agent, { agent: null }), windowPicker(period.window)),
    lagging(behind),
    groups.length
      ? h("p.quiet", "An agent chose these hosts and tools. Allow only those that you recognise.")
      : h("div.card", empty(`Nothing was refused in the last ${WINDOWS[period.window]}`,
        "Refused and flagged calls are grouped here by cause, with the policy lines that would allow them.")),
    groups.map((group) => cause(group, period)),
    more > 0 && h("p.quiet", `And ${counted(more, "rarer cause")}.`),
  ];
}

function cause(group, { window: since, agent }) {
  const { blocked, flagged, reason } = group;
  const q = group.rule ? group.subject.split(", ")[0].slice(0, 100) : null;
  return h("section.card.cause",
    h("div", h("p.times", number(blocked + flagged)), h("p.quiet.small", blocked + flagged === 1 ? "call" : "calls")),
    h("div.stack",
      h("div.row", h("h2", group.subject), badge(blocked ? "blocked" : "flagged", reason),
        flagged > 0 && h("span.quiet.small", `${number(flagged)} only flagged`)),
      group.message && h("p", group.message),
      h("div.row.small", h("span.quiet", "Last at ", time(group.last_at)),
        group.last_id && h("a", { href: callAddress(group.last_id) }, "Latest call"),
        trafficLink({ reason, q, since, agent }, "All of them"))),
    h("div.stack", group.grant && allowing(group.grant), cure(group)));
}

function allowing({ agent, host }) {
  const duration = select("duration", DURATIONS, "8h");
  const allow = action("button.primary", `Allow ${host}`, async () => {
    await post("/grants", { agent, host, duration: duration.value });
    const done = `Allowed for ${agent} ${DURATIONS[duration.value]}`;
    fill(row, badge("allowed", done), h("a", { href: "/agents" }, "Take it back"));
    row.focus({ preventScroll: true });
    say(done);
  });
  const row = h("div.row", { tabindex: -1 }, allow, h("span.wrap", "for ", agent), duration);
  return row;
}

function cure({ allow, edit, rule, source }) {
  if (edit) return [h("p.quiet.wrap", "To allow it in the policy, make this change to ", h("code", edit.file)), h("pre", block(edit.diff))];
  if (allow) {
    const lines = h("pre", block(allow));
    const advice = "To allow it in the policy, merge these keys into those that it has, or put them in a file that extends it";
    return [h("div.row", h("span.quiet.grow", advice), copyButton(lines)), lines];
  }
  if (!rule) return h("p.quiet", "There were too many different causes to count each one.");
  if (rule.startsWith("exeat.")) return h("p.quiet", "No policy line allows it: ", h("code", rule), " is built in.");
  return h("p.quiet", "No added line allows it. To change the outcome, edit ", h("code", rule),
    source && [" at ", h("code", source)], " and ",
    h("a", { href: "/policy" }, "replay the draft"), ".");
}
