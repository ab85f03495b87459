// Asks the server for its view once a second, and draws it.

import { drawCost, drawEvents } from "./activity.js";
import { drawCharts } from "./charts.js";
import { drawDisks } from "./disks.js";
import { byId, fill, html } from "./dom.js";
import { duration } from "./format.js";
import { drawStripes } from "./stripes.js";
import { drawFigures, drawVerdict, judge, judgeOutage } from "./verdict.js";

const INTERVAL_MS = 1000;
const PATIENCE_MS = 12000;
/** @type {Record<string, number>} */
const SPAN_SECONDS = { "10m": 600, "24h": 86400, "30d": 2592000 };

let span = "10m";
/** @type {View} */
let view = { pool_dir: "", time: 0, outage: null, reading: null, samples: [], caption: null };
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
  fill("pulse", outage ? "Not live" : "Live");
  document.body.classList.toggle("outage", outage !== null);
  drawCaption(view.caption);
  if (outage) drawVerdict(judgeOutage(outage));
  else if (reading) drawVerdict(judge(reading));
  drawFigures(outage ? undefined : reading?.status);
  byId("details").hidden = !reading;
  byId("stale").hidden = !(outage && reading);
  if (!reading) return;
  fill("stale", `Below is how the pool was ${duration(now - reading.time)} ago.`);
  const { status, events } = reading;
  drawStripes(status);
  drawCost(status.conversions, events);
  drawDisks(status.disks);
  drawEvents(events, now);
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
    const message = "check that `ebbfs serve` is still running, and that this device can reach it";
    view.outage = { kind: "disconnected", message };
  }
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
void poll();
