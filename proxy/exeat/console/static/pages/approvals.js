import { block, fill, h } from "../dom.js";
import { counted } from "../format.js";
import { get, post } from "../open/api.js";
import { action, badge, empty, heading, time, trafficLink } from "../parts.js";
import { changed, every, say } from "../session.js";

/** Cards are added at the end and never removed, so a button cannot come to stand for another call under the pointer. */
export async function approvals({ signal }) {
  const nothing = h("div.card", empty("No call is waiting", "Calls of a tool with ", h("code", "approval: required"), ", and others that the policy asks about, wait here for an answer."));
  const list = h("div.stack", nothing);
  const cards = new Map();

  async function refresh() {
    const [{ approvals: waiting }, status] = await Promise.all([get("/approvals", {}, signal), get("/status", {}, signal)]);
    for (const approval of waiting.filter(({ id }) => !cards.has(id))) {
      cards.set(approval.id, held(approval));
      nothing.remove();
      list.append(cards.get(approval.id).element);
    }
    const ids = new Set(waiting.map(({ id }) => id));
    for (const [id, each] of cards) each.update(ids.has(id), Date.parse(status.now));
  }

  await refresh();
  every(1000, signal, refresh);
  return [heading("Approvals", trafficLink({ tool: "approval.approve" }, "Approved earlier"), trafficLink({ tool: "approval.deny" }, "Denied earlier")), list];
}

function held(approval) {
  const path = `/approvals/${encodeURIComponent(approval.id)}`;
  const request = h("pre", { tabindex: 0, "aria-label": "The redacted request" }, block(approval.request));
  // Blank lines could push what matters out of sight.
  const length = h("p.quiet.small");
  const measure = (text) => fill(length, text.split("\n").length > 20 && `${counted(text.split("\n").length, "line")}: scroll to read them all.`);
  const left = h("span.quiet");
  const footer = h("footer.row", { tabindex: -1 });
  let over = false;

  function end(tone, text) {
    const hadFocus = footer.contains(document.activeElement);
    over = true;
    left.classList.add("blank");
    fill(footer, h("div.row.live", badge(tone, text)));
    if (hadFocus) footer.focus({ preventScroll: true });
  }

  const answer = (name, label, decision, tone, done, lasting = false) => action(name, label, async () => {
    await post(path, { decision, lasting });
    end(tone, done);
    say(done);
    changed();
  });
  const approve = answer("button.primary", "Approve", "approve", "allowed", "Approved");
  const always = approval.lasting && answer("button", `Approve, and ${approval.lasting}`, "approve", "allowed", "Approved, with later calls", true);
  const yeses = [approve, always].filter(Boolean);
  const deny = answer("button.danger", "Deny", "deny", "blocked", "Denied");
  // Nobody approves a request of which they were shown only the start.
  for (const yes of yeses) yes.disabled = approval.cut > 0;
  const rest = approval.cut > 0 && action("button", `Show ${counted(approval.cut, "more character")}`, async (button) => {
    const whole = (await get(path)).request;
    fill(request, block(whole));
    measure(whole);
    for (const yes of yeses) yes.disabled = false;
    request.focus();
    button.remove();
  });
  const reveal = (approval.cut > 0 || approval.request.includes("EXEAT_")) && action("button", "Reveal values (recorded)", async (button) => {
    const found = (await post(`${path}/reveal`, {})).values;
    const values = h("pre", { tabindex: 0, "aria-label": "The revealed values" });
    fill(values, block(found.map(({ pseudonym, value }) => `${pseudonym} is ${JSON.stringify(value)}`).join("\n") || "It holds no pseudonym whose value is known."));
    length.after(values);
    values.focus();
    button.remove();
  });
  fill(footer, ...yeses, deny, rest, reveal);
  measure(approval.request);

  return {
    element: h("section.card",
      h("header.row", h("h2", approval.tool), h("span.grow.wrap", "by ", approval.agent, h("span.quiet", " at ", time(approval.requested_at))), left),
      h("div.pad", approval.why && h("p.wrap", approval.why), request, length), footer),
    update(isWaiting, now) {
      if (over) return;
      if (!isWaiting) return end("admin", "No longer waiting: answered elsewhere, timed out or withdrawn");
      if (approval.expires_at.startsWith("9999")) return fill(left, "waits until it is answered");
      const seconds = Math.max(0, Math.round((Date.parse(approval.expires_at) - now) / 1000));
      fill(left, `denied in ${Math.floor(seconds / 60)}:${String(seconds % 60).padStart(2, "0")}`);
    },
  };
}
