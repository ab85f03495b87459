// What the pool has done: the cost of its conversions, and its recent events.

import { bar, fill, html } from "./dom.js";
import { capital, count, duration, percent, size } from "./format.js";

const MAX_EVENT_ROWS = 6;

/** @typedef {PoolEvent & { repeats: number }} Run */

/**
 * What the recent events of one kind read, as a share of what re-encoding would have.
 * @param {PoolEvent[]} events
 * @param {string} kind
 */
function readShare(events, kind) {
  const matching = events.filter((event) => event.kind === kind);
  const read = matching.reduce((sum, event) => sum + event.read_bytes, 0);
  const plain = matching.reduce((sum, event) => sum + event.reencode_read_bytes, 0);
  return plain ? `${percent(read / plain)} for recent ${kind}s` : null;
}

/**
 * @param {Conversions} done
 * @param {PoolEvent[]} events
 */
export function drawCost(done, events) {
  const { read_bytes: read, reencode_read_bytes: plain } = done;
  const most = Math.max(read, plain);
  /**
   * @param {string} name
   * @param {number} bytes
   * @param {string} style
   */
  const row = (name, bytes, style) =>
    html("div", { class: "compare" }, html("span", {}, name), html("b", {}, size(bytes)), bar(bytes / most, style));
  const kinds = ["merge", "split"].map((kind) => readShare(events, kind)).filter(Boolean);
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
 * Newest first. Alike events are one run, until the pool converts for another reason or a disk
 * changes. Repairs and moves go on beside conversions, and so end no run.
 * @param {PoolEvent[]} events Oldest first.
 */
function runsOf(events) {
  /** @type {Run[]} */
  const runs = [];
  let [since, cause] = [0, ""];
  for (const event of events) {
    const { kind, what, reason } = event;
    if (["merge", "split", "disk"].includes(kind) && cause !== kind + reason) {
      [since, cause] = [runs.length, kind + reason];
    }
    const run = runs.slice(since).find((it) => it.kind === kind && it.what === what && it.reason === reason);
    if (run) {
      run.repeats++;
      run.time = event.time;
      run.read_bytes += event.read_bytes;
    } else {
      runs.push({ ...event, repeats: 1 });
    }
  }
  return runs.reverse().sort((a, b) => b.time - a.time);
}

/**
 * @param {PoolEvent[]} events
 * @param {number} now
 */
export function drawEvents(events, now) {
  const rows = runsOf(events).slice(0, MAX_EVENT_ROWS).map((run) => {
    const converts = run.kind === "merge" || run.kind === "split";
    const what = converts ? run.what.replaceAll(" x ", " × ").replace("->", "→") : run.what;
    const ago = now - run.time < 2 ? "just now" : `${duration(now - run.time)} ago`;
    const facts = [
      run.repeats > 1 && `${run.repeats} times`,
      run.read_bytes > 0 && `read ${size(run.read_bytes)}`,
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
