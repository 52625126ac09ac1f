import { block, h } from "../dom.js";
import { counted, money } from "../format.js";
import { get, post, query } from "../open/api.js";
import { action, badge, empty, facts, gauge, time, trafficLink } from "../parts.js";
import { changed, report, say, watch } from "../session.js";

export async function agents({ signal }) {
  const body = h("div.stack");

  async function order(path, agent, more) {
    await post(path, { agent, ...more });
    say(`${path === "/halt" ? "Halted" : "Resumed"} ${agent ?? "all agents"}`);
    changed();
    await refresh();
  }

  function control(agent, isHalted) {
    const name = agent ?? "all agents";
    const attributes = { "data-key": `switch ${agent ?? ""}`, "aria-label": `${isHalted ? "Resume" : "Halt"} ${name}` };
    if (isHalted) return action("button.primary", agent ? "Resume" : "Resume all", () => order("/resume", agent), attributes);
    const onclick = () => confirmHalt(name, signal, (reason) => order("/halt", agent, { reason }).catch(report));
    return h("button.danger", { ...attributes, onclick }, agent ? "Halt" : "Halt all");
  }

  function granted({ agent, host, expires_at: until, saved }) {
    async function takeBack() {
      await post("/grants/revoke", { agent, host });
      say(`Took back ${host}`);
      await refresh();
    }
    const attributes = { "data-key": `grant ${agent} ${host}`, "aria-label": `Take back ${host} from ${agent}` };
    return h("div.row", h("code", host), h("span.quiet.grow", until ? ["until ", time(until)] : saved ? "saved in the policy" : "from now on"),
      action("button", "Take back", takeBack, attributes));
  }

  const refresh = await watch(body, 2000, signal, () => get("/agents", {}, signal), ({ agents, halts, policies, grants }) => {
    const everyone = halts.find((halt) => halt.agent === null);
    return [
      h("div.row", h("h1.grow", "Agents"), control(null, everyone)),
      everyone && why(everyone),
      policies.filter((each) => each.fault).map(failedReload),
      agents.length
        ? h("div.pair", agents.map((each) => {
          const own = halts.find((halt) => halt.agent === each.agent);
          const its = (list) => list.filter(({ agent }) => agent === each.agent);
          const reach = { Policy: running(its(policies)), "Also allowed": its(grants).length > 0 && its(grants).map(granted) };
          return agentStatus(each, own, !everyone && control(each.agent, own), reach);
        }))
        : h("div.card", empty("No agent has used this store yet", "Agents appear when a proxy starts with their policies.")),
    ];
  }, () => body.querySelector(":active"));
  return body;
}

function why({ agent, actor, since, reason }) {
  return h("p.notice.blocked", agent ? "Halted" : "All agents were halted", ` by ${actor} at `, time(since), reason ? `: ${reason}` : ".");
}

function failedReload({ agent, digest, fault }) {
  return h("div.notice.blocked", h("p", "Reload failed: ", agent, digest ? " keeps its last good policy." : " has no policy, and is refused."),
    h("pre", block(fault)));
}

function running(policies) {
  const line = ({ source, digest, loaded_at: at }) =>
    h("p.wrap", h("a", { href: `/policies/${encodeURIComponent(digest)}` }, source), h("span.quiet", ", read at ", time(at)));
  const loaded = policies.filter(({ digest }) => digest);
  return loaded.length ? loaded.map(line) : h("span.quiet", "No proxy is running");
}

function agentStatus({ agent, halted, in_flight: inFlight, held, spent, budgets }, halt, control, reach) {
  const both = ({ usd, tokens }) => [money(usd), h("span.quiet", `, ${counted(tokens, "token")}`)];
  return h("section.card",
    h("header.row", h("h2", agent), halted ? badge("blocked", "halted") : badge("allowed", "may call"), h("span.grow"), control),
    h("div.pad.stack",
      halt && why(halt),
      facts({
        ...reach,
        "In flight": [counted(inFlight, "call"), inFlight > 0 && h("span.quiet", `, holding ${money(held.usd)}`)],
        "Today (UTC)": both(spent.day),
        "This month": both(spent.month),
        "In total": both(spent.total),
      }),
      budgets.length ? h("div.gauges", budgets.map((budget) => gauge(budget))) : h("p.quiet", "No budget is set.")),
    h("footer.row", h("a", { href: `/${query({ agent })}` }, "Overview"), trafficLink({ agent }, "Traffic"),
      h("a", { href: `/refusals${query({ agent })}` }, "Refusals")));
}

function confirmHalt(name, signal, halt) {
  const reason = h("input", { maxlength: 500, autocomplete: "off" });
  function onsubmit(event) {
    event.preventDefault();
    dialog.close();
    halt(reason.value);
  }
  const dialog = h("dialog.card", { "aria-label": `Halt ${name}`, onclose: () => dialog.remove() },
    h("form.stack", { onsubmit },
      h("h2", `Halt ${name}?`),
      h("p", "New calls are refused and open ones are cut, on every node, until someone resumes."),
      h("label.stack", h("span.quiet", "Reason, for the audit trail (optional)"), reason),
      h("div.row", h("button.danger", "Halt"), h("button", { type: "button", onclick: () => dialog.close() }, "Cancel"))));
  signal.addEventListener("abort", () => dialog.close());
  document.body.append(dialog);
  dialog.showModal();
}
