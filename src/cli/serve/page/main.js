// Asks the server for its view once a second, and draws it.

import { drawCost, drawEvents } from "./activity.js";
import { drawCharts } from "./charts.js";
import { drawDisks } from "./disks.js";
import { byId, fill, html } from "./dom.js";
import { duration } from "./format.js";
import { drawStripes } from "./stripes.js";
import { drawFigures, drawVerdict, judge, judgeOutage } from "./verdict.js";

const INTERVAL_MS = 1000;
/** A view that is older is no longer trusted, although its successor is awaited for longer. */
const FRESH_MS = 2500;
const PATIENCE_MS = 12000;
/** The daemon is asked once a second, so an older reading is worth a remark. */
const FRESH_READING_SECONDS = 3;
/** @type {Record<string, number>} */
const SPAN_SECONDS = { "10m": 600, "24h": 86400, "30d": 2592000 };
const SERVER_ADVICE = "check that “ebbfs serve” is running, and that this device can reach it";

let span = "10m";
/** @type {View} */
let view = { pool_dir: "", time: 0, outage: null, reading: null, samples: [], latest: null, caption: null };
let receivedMs = Date.now();

/** @param {Caption | null} caption */
function drawCaption(caption) {
  byId("caption").hidden = !caption;
  if (!caption) return;
  const dots = Array.from({ length: caption.steps }, (_, index) =>
    html("i", { class: index < caption.step ? "done" : "" }),
  );
  fill(
    "caption",
    html("p", { class: "steps" }, `Demo, scene ${caption.step} of ${caption.steps}`, html("span", {}, ...dots)),
    html("h2", {}, caption.title),
    html("p", {}, caption.text),
  );
}

function draw() {
  const { outage, reading } = view;
  const now = view.time + (Date.now() - receivedMs) / 1000;
  fill("place", (!outage && reading?.status.mount_point) || view.pool_dir);
  const age = now - (reading?.time ?? now);
  const lag = view.time - (reading?.time ?? view.time);
  fill("pulse", outage ? "Not live" : lag > FRESH_READING_SECONDS ? `${duration(age)} old` : "Live");
  document.body.classList.toggle("outage", outage !== null);
  drawCaption(view.caption);
  if (outage) drawVerdict(judgeOutage(outage));
  else if (reading) drawVerdict(judge(reading.status), reading.status.hints);
  drawFigures(outage ? undefined : reading?.status);
  byId("details").hidden = !reading;
  byId("stale").hidden = !(outage && reading);
  if (!reading) return;
  fill("stale", `Below is how the pool was ${duration(age)} ago.`);
  const { status, runs } = reading;
  drawStripes(status);
  drawCost(status.conversions, runs);
  drawDisks(status);
  drawEvents(runs, now);
  drawCharts(view, status.ladder, SPAN_SECONDS[span] ?? 0);
}

async function refresh() {
  const asked = span;
  try {
    const response = await fetch(`view.json?span=${asked}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!response.ok) throw new Error(await response.text());
    /** @type {View} */
    const fresh = await response.json();
    if (asked !== span) return;
    [view, receivedMs] = [fresh, Date.now()];
  } catch {
    view.outage = { kind: "disconnected", message: "the server does not answer", advice: SERVER_ADVICE };
  }
  draw();
}

/** A server that hangs fails no request for a long time, and neither does a device that slept. */
function checkAge() {
  if (Date.now() - receivedMs < FRESH_MS || view.outage?.kind === "disconnected") return;
  view.outage = { kind: "late", message: "the server's answer is late", advice: SERVER_ADVICE };
  draw();
}

async function poll() {
  try {
    await refresh();
  } finally {
    setTimeout(poll, INTERVAL_MS);
  }
}

const buttons = byId("spans").querySelectorAll("button");
for (const button of buttons) {
  button.addEventListener("click", () => {
    span = button.value;
    buttons.forEach((other) => other.setAttribute("aria-pressed", String(other === button)));
    void refresh();
  });
}
addEventListener("resize", draw);
document.addEventListener("visibilitychange", checkAge);
// A hidden tab's timers are slowed down, so there every view would be late.
setInterval(() => document.hidden || checkAge(), INTERVAL_MS / 2);
void poll();
