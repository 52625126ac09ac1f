// Chooses the page for the address, and keeps the bar at the top up to date.

import { fill, h, spelt } from "./dom.js";
import { sentence } from "./format.js";
import { get, logOut } from "./open/api.js";
import { agents } from "./pages/agents.js";
import { approvals } from "./pages/approvals.js";
import { call } from "./pages/call.js";
import { conversation } from "./pages/conversation.js";
import { livePolicy } from "./pages/live_policy.js";
import { overview } from "./pages/overview.js";
import { policy } from "./pages/policy.js";
import { refusals } from "./pages/refusals.js";
import { traffic } from "./pages/traffic.js";
import { empty, icon } from "./parts.js";
import { every, go, parameters, report } from "./session.js";

const PAGES = { "": overview, traffic, calls: call, conversation, refusals, approvals, agents, policy, policies: livePolicy };
const UNDER = { calls: "traffic", conversation: "traffic", policies: "agents" };
const main = document.getElementById("main");
let leaving, shownPath;

async function show() {
  leaving?.abort();
  const { signal } = (leaving = new AbortController());
  const [, name, id] = location.pathname.split("/");
  for (const link of document.querySelectorAll("nav a")) {
    link.ariaCurrent = link.pathname === `/${UNDER[name] ?? name}` ? "page" : null;
  }
  main.ariaBusy = "true";
  let content;
  try {
    content = await (PAGES[name] ?? overview)({ given: parameters(), id, signal });
  } catch (error) {
    if (error.status === 401) return report(error);
    const again = h("a", { href: location.search ? location.pathname : "/" }, "Start again");
    content = [h("h1", "This page cannot be shown"), h("div.card", empty(sentence(error.message), again))];
  }
  if (signal.aborted) return;
  fill(main, h("div.stack", content));
  main.ariaBusy = null;
  document.title = `${spelt(main.querySelector("h1").textContent)} · Exeat`;
  if (shownPath && (shownPath !== location.pathname || document.activeElement === document.body)) {
    main.focus({ preventScroll: true });
  }
  shownPath = location.pathname;
  scrollTo(0, history.state?.scroll ?? 0);
}

async function showStatus() {
  const status = await get("/status");
  const waiting = document.getElementById("waiting");
  const halted = document.getElementById("halted");
  fill(waiting, status.approvals);
  waiting.hidden = !status.approvals;
  const all = status.halts.some((halt) => halt.agent === null);
  fill(halted, icon("blocked"), all ? "All agents halted" : `${status.halts.length} halted`);
  halted.hidden = !status.halts.length;
}

addEventListener("click", (event) => {
  if (event.button || event.metaKey || event.ctrlKey || event.shiftKey || event.altKey) return;
  const row = getSelection().isCollapsed ? event.target.closest("tr.opens") : null;
  const link = event.target.closest("a[href]") ?? row?.querySelector("a");
  if (!link || link.download) return;
  event.preventDefault();
  if (link.id === "skip") main.focus();
  else go(link.pathname + link.search);
});

addEventListener("keydown", (event) => {
  if (event.metaKey || event.ctrlKey || event.altKey || event.target.matches("input, textarea, select")) return;
  const row = event.target.closest("tr.opens");
  const next = {
    "/": main.querySelector("input[type=search]"),
    ArrowDown: row?.nextElementSibling?.querySelector("a"),
    ArrowUp: row?.previousElementSibling?.querySelector("a"),
  }[event.key];
  if (next) {
    event.preventDefault();
    next.focus();
  }
});

document.getElementById("logout").addEventListener("click", () => logOut().then(() => location.assign("/login"), report));
history.scrollRestoration = "manual";
addEventListener("popstate", show);
addEventListener("exeat-changed", () => showStatus().catch(report));
show();
showStatus().catch(report);
every(2000, null, showStatus);
