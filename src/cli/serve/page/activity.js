// What the pool has done: the cost of its conversions, and its recent events.

import { bar, fill, html } from "./dom.js";
import { capital, codes, count, duration, percent, size } from "./format.js";

const MAX_EVENT_ROWS = 6;

/**
 * What the recent events of one kind read, as a share of what re-encoding would have.
 * @param {Run[]} runs
 * @param {string} kind
 */
function readShare(runs, kind) {
  const matching = runs.filter((run) => run.kind === kind);
  const read = matching.reduce((sum, run) => sum + run.read_bytes, 0);
  const plain = matching.reduce((sum, run) => sum + run.reencode_read_bytes, 0);
  return plain ? `${percent(read / plain)} for recent ${kind}s` : null;
}

/**
 * @param {Conversions} done
 * @param {Run[]} runs
 */
export function drawCost(done, runs) {
  const { read_bytes: read, reencode_read_bytes: plain } = done;
  const most = Math.max(read, plain);
  /**
   * @param {string} name
   * @param {number} bytes
   * @param {string} style
   */
  const row = (name, bytes, style) =>
    html("div", { class: "compare" }, html("span", {}, name), html("b", {}, size(bytes)), bar(bytes / most, style));
  const kinds = ["merge", "split"].map((kind) => readShare(runs, kind)).filter(Boolean);
  const byKind = kinds.length > 1 ? `: ${kinds.join(", ")}` : "";
  const work = `${count(done.merges, "merge")} and ${count(done.splits, "split")}`;
  const summary = plain
    ? `${work} read ${percent(read / plain)} of what re-encoding would${byKind}.`
    : "Nothing has merged yet. A merge needs only parities, where re-encoding reads all the data.";
  fill(
    "cost-body",
    row("Read by ebbfs", read, ""),
    row("Re-encoding would read", plain, "hatched"),
    html("p", { class: "note" }, summary),
  );
}

/**
 * @param {Run[]} runs
 * @param {number} now
 */
export function drawEvents(runs, now) {
  const rows = runs.slice(0, MAX_EVENT_ROWS).map((run) => {
    const converts = run.kind === "merge" || run.kind === "split";
    const what = converts ? codes(run.what) : run.what;
    const ago = now - run.time < 2 ? "just now" : `${duration(now - run.time)} ago`;
    const least = run.is_partial && run.repeats > 1 ? "at least " : "";
    const facts = [
      run.repeats > 1 && least + count(run.repeats, "time"),
      run.read_bytes > 0 && `read ${least}${size(run.read_bytes)}`,
      run.reason,
    ];
    return html(
      "li",
      {},
      html("em", { "data-kind": run.kind }, run.kind),
      html("b", {}, what),
      html("time", { datetime: new Date(1000 * run.time).toISOString() }, ago),
      html("small", {}, capital(facts.filter(Boolean).join(" · "))),
    );
  });
  fill("events", ...rows, rows.length === 0 && html("li", { class: "note" }, "Nothing has happened yet."));
}
