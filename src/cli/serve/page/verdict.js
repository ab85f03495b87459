// The top of the page: whether the data is safe, what to do, and the main figures.

import { troubledDisks } from "./disks.js";
import { byId, fill, html, icon } from "./dom.js";
import { capital, count, percent, size, times } from "./format.js";

/** @typedef {{ tone: Tone, title: string, detail: string, disks?: HTMLElement[], todo: Todo[] }} Verdict */

/** The list is ordered by urgency, and the rest of it is folded away. */
const PROBLEMS_SHOWN = 4;

/** @type {Record<Outage["kind"], [Tone, string]>} */
const OUTAGES = {
  unmounted: ["unknown", "The pool is not mounted"],
  crashed: ["bad", "The pool has stopped"],
  unresponsive: ["bad", "The pool does not answer"],
  unreadable: ["bad", "The pool cannot be read"],
  late: ["unknown", "This page is out of date"],
  disconnected: ["unknown", "This page has lost its server"],
};

/**
 * @param {Outage} outage
 * @returns {Verdict}
 */
export function judgeOutage(outage) {
  const [tone, title] = OUTAGES[outage.kind];
  const detail = "The pool's health is not known. This page carries on by itself when it is.";
  return { tone, title, detail, todo: [outage] };
}

/**
 * @param {Status} status
 * @returns {[Tone, string, string]}
 */
function headline(status) {
  const { tolerance, domain_tolerance: domains } = status;
  const whole = domains ? `, or ${count(domains, "whole domain")},` : "";
  const margin = tolerance
    ? `Any ${count(tolerance, "disk")}${whole} may fail with nothing lost.`
    : "One more lost disk may lose data.";
  if (status.health === "damaged") {
    const detail = `Too many shards are lost in ${count(status.damaged_stripes, "stripe")}.`;
    return ["bad", "Some data cannot be read", detail];
  }
  if (status.cannot_commit) return ["bad", "Changes cannot be saved", margin];
  if (status.health === "degraded") {
    const lacking = status.degraded_stripes ? count(status.degraded_stripes, "stripe") : "the journal";
    return ["warning", "Your data is at risk", `Everything is readable, with ${lacking} to repair. ${margin}`];
  }
  if (status.problems.length > 0) return ["warning", "Your data is whole, but needs attention", margin];
  const errors = status.disks.reduce((sum, disk) => sum + disk.errors, 0);
  const past = `The disks have had ${count(errors, "error")}, too few to act on.`;
  return ["good", "Your data is safe", `${margin} ${errors ? past : "There is nothing to do."}`];
}

/**
 * @param {Status} status
 * @returns {Verdict}
 */
export function judge(status) {
  const [tone, title, detail] = headline(status);
  return { tone, title, detail, disks: troubledDisks(status), todo: status.problems };
}

/**
 * A command is never picked out of a sentence, since a path may hold any character.
 * @param {Todo} todo
 */
function item({ message, advice, action }) {
  const sentences = [message, advice].map((clause) => (clause ? `${capital(clause)}. ` : ""));
  return html("li", {}, sentences.join(""), action ? html("code", {}, action) : null);
}

/**
 * @param {Verdict} verdict
 * @param {Problem[]} hints
 */
export function drawVerdict({ tone, title, detail, disks = [], todo }, hints = []) {
  document.title = `${title} · ebbfs`;
  byId("verdict").className = `card ${tone}`;
  const names = disks.length > 0 && html("ul", { id: "troubled", "aria-label": "Disks in trouble" }, ...disks);
  fill("verdict-text", icon(tone), html("h2", {}, title), html("p", {}, detail), names);
  const folded = todo.slice(PROBLEMS_SHOWN);
  fill("problems", ...todo.slice(0, PROBLEMS_SHOWN).map(item));
  fill("more-count", count(folded.length, "more problem"));
  fill("more-problems", ...folded.map(item));
  fill("hints", ...hints.map(item));
  byId("more").hidden = folded.length === 0;
  byId("todo").hidden = todo.length + hints.length === 0;
}

/** @param {Status | undefined} status */
export function drawFigures(status) {
  byId("totals").hidden = !status;
  if (!status) return;
  const saved = Math.max(status.saved_bytes, 0);
  const share = saved ? ` ${percent(saved / (saved + status.stored_bytes))}` : "";
  /** @type {[string, number][]} */
  const figures = [
    ["Files", Math.max(status.logical_bytes - status.snapshot_bytes, 0)],
    ["On the disks", status.stored_bytes],
    [`Merging saves${share}`, saved],
    ["Room for", status.available_bytes],
  ];
  fill(
    "figures",
    ...figures.map(([name, bytes]) => html("div", {}, html("dt", {}, name), html("dd", {}, size(bytes)))),
  );
  const { compression_saved_bytes: squeezed, snapshots } = status;
  const net = times(status.stored_bytes / status.logical_bytes, 2);
  const extras = [
    status.encrypted && "encrypted",
    snapshots > 0 && `${size(status.snapshot_bytes)} more in ${count(snapshots, "snapshot")}`,
    squeezed > 0 && `compression saves ${size(squeezed)}, so the data takes ${net} its size`,
  ];
  fill("extras", capital(extras.filter(Boolean).join(" · ")));
}
