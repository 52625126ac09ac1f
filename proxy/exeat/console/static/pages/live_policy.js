import { block, h } from "../dom.js";
import { get } from "../open/api.js";
import { card, copyButton, facts, heading } from "../parts.js";

export async function livePolicy({ id, signal }) {
  const { name, version, summary, text } = await get(`/policies/${id}`, {}, signal);
  const merged = h("pre", { tabindex: 0, "aria-label": "The merged policy" }, block(text));
  const rows = Object.fromEntries(summary.map(({ heading: title, text: said }) => [title[0].toUpperCase() + title.slice(1), said]));
  return [
    heading(name),
    h("p.quiet.wrap", `Version ${version}, as a running proxy holds it. Its file may have changed since.`),
    h("div.pair",
      card("What it does", null, h("div.pad", facts(rows))),
      card("With all that it extends", copyButton(merged), h("div.pad", merged))),
  ];
}
