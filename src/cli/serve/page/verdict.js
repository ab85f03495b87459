// The top of the page: whether the data is safe, what to do, and the main figures.

import { byId, fill, html, icon } from "./dom.js";
import { capital, count, percent, size } from "./format.js";

/** @typedef {{ tone: Tone, title: string, detail: string, advice: string[] }} Verdict */

/** @type {Record<Outage["kind"], [Tone, string]>} */
const OUTAGES = {
  unmounted: ["unknown", "The pool is not mounted"],
  crashed: ["bad", "The pool has stopped"],
  unresponsive: ["bad", "The pool does not answer"],
  unreadable: ["bad", "The pool cannot be read"],
  disconnected: ["unknown", "This page has lost its server"],
};

/**
 * @param {Outage} outage
 * @returns {Verdict}
 */
export function judgeOutage({ kind, message }) {
  const [tone, title] = OUTAGES[kind];
  const detail = "Its health is not known. This page carries on by itself when the pool is back.";
  return { tone, title, detail, advice: [message] };
}

/**
 * @param {Reading} reading
 * @returns {Verdict}
 */
export function judge({ status, advice }) {
  const { tolerance, domain_tolerance: domains } = status;
  const whole = domains ? `, or ${count(domains, "whole domain")},` : "";
  const margin = tolerance
    ? `Any ${count(tolerance, "disk")}${whole} may fail with nothing lost.`
    : "One more lost disk may lose data.";
  if (status.health === "damaged") {
    const detail = `Too many shards are lost in ${count(status.damaged_stripes, "stripe")}.`;
    return { tone: "bad", title: "Some data cannot be read", detail, advice };
  }
  if (status.cannot_commit) {
    return { tone: "bad", title: "Changes cannot be saved", detail: margin, advice };
  }
  if (status.health === "degraded") {
    const lacking = status.degraded_stripes ? count(status.degraded_stripes, "stripe") : "the journal";
    const detail = `Everything is readable, with ${lacking} to repair. ${margin}`;
    return { tone: "warning", title: "Your data is at risk", detail, advice };
  }
  if (advice.length > 0) {
    return { tone: "warning", title: "Your data is whole, but needs attention", detail: margin, advice };
  }
  return { tone: "good", title: "Your data is safe", detail: `${margin} There is nothing to do.`, advice };
}

/**
 * A line of advice, in which commands stand between backticks.
 * @param {string} line
 */
function todo(line) {
  const parts = capital(line).split("`");
  return html("li", {}, ...parts.map((part, index) => (index % 2 ? html("code", {}, part) : part)), ".");
}

/** @param {Verdict} verdict */
export function drawVerdict({ tone, title, detail, advice }) {
  document.title = `${title} · ebbfs`;
  byId("verdict").className = `card ${tone}`;
  fill(
    "verdict-text",
    icon(tone),
    html("h2", {}, title),
    html("p", {}, detail),
    advice.length > 0 && html("ul", { "aria-label": "What to do" }, ...advice.map(todo)),
  );
}

/** @param {Status | undefined} status */
export function drawFigures(status) {
  byId("totals").hidden = !status;
  if (!status) return;
  const saved = Math.max(status.saved_bytes, 0);
  const share = saved ? ` ${percent(saved / (saved + status.stored_bytes))}` : "";
  /** @type {[string, number][]} */
  const figures = [
    ["Files", status.logical_bytes],
    ["On the disks", status.stored_bytes],
    [`Merging saves${share}`, saved],
    ["Room for", status.available_bytes],
  ];
  fill(
    "figures",
    ...figures.map(([name, bytes]) => html("div", {}, html("dt", {}, name), html("dd", {}, size(bytes)))),
  );
  const extras = [
    status.encrypted && "encrypted",
    status.compression_saved_bytes > 0 && `compression saves ${size(status.compression_saved_bytes)}`,
    status.snapshots > 0 && `${size(status.snapshot_bytes)} only in ${count(status.snapshots, "snapshot")}`,
  ];
  fill("extras", capital(extras.filter(Boolean).join(" · ")));
}
