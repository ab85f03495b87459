// The failure rate and the overhead over time, one above the other on the same time axis.

import { byId, fill, html, svg } from "./dom.js";
import { count, date, duration, rate, rung, times } from "./format.js";

/** @typedef {{ value: number, label: string }} Tick */
/** @typedef {{ style: string, read: (sample: Sample) => number | null }} Series */
/** @typedef {{ samples: Sample[], now: number, seconds: number, bands: Band[] }} Period */
/** @typedef {{ style: "gap" | "lost", since: number, time: number }} Band */

const MARGIN = { left: 46, right: 8, top: 8, bottom: 20 };
/** The axis grows through these until it reaches the chosen span, so that a short history fills it. */
const AXIS_SECONDS = [60, 120, 240, 360, 600, 1800, 3600, 14400, 43200, 86400, 345600, 864000, 2592000];
/** In pixels. An hour of a month would otherwise be too thin to see. */
const MIN_BAND_WIDTH = 4;

/**
 * Runs of points, which break where the pool gave no reading.
 * @param {Sample[]} samples
 * @param {Series} series
 */
function runsOf(samples, { read }) {
  /** @type {{ time: number, value: number }[][]} */
  const runs = [[]];
  for (const sample of samples) {
    const value = read(sample);
    if (sample.follows_gap || value === null) runs.push([]);
    if (value !== null) runs.at(-1)?.push({ time: sample.since, value }, { time: sample.time, value });
  }
  return runs;
}

/**
 * The times without a reading, and those in which disks were lost.
 * @param {Sample[]} samples
 * @param {number | null} outageUntil The present time, if there is no reading now.
 */
function bandsOf(samples, outageUntil) {
  /** @type {Band[]} */
  const bands = [];
  samples.forEach(({ since, time, follows_gap: followsGap, lost_disks: lost }, index) => {
    const [before, last] = [samples[index - 1], bands.at(-1)];
    if (before && followsGap) bands.push({ style: "gap", since: before.time, time: since });
    if (lost && last && before?.lost_disks && !followsGap) last.time = time;
    else if (lost) bands.push({ style: "lost", since, time });
  });
  const end = samples.at(-1);
  if (end && outageUntil !== null) bands.push({ style: "gap", since: end.time, time: outageUntil });
  return bands;
}

/**
 * @param {string} id
 * @param {Period} period
 * @param {Tick[]} ticks Lowest first. The first and the last bound the chart.
 * @param {Series[]} lines
 */
function drawChart(id, period, ticks, lines) {
  const { clientWidth: width, clientHeight: height } = byId(id);
  const [right, floor] = [width - MARGIN.right, height - MARGIN.bottom];
  const [low, high] = [ticks[0]?.value ?? 0, ticks.at(-1)?.value ?? 1];
  /** @param {number} time */
  const x = (time) => Math.round(right - Math.min((period.now - time) / period.seconds, 1) * (right - MARGIN.left));
  /** @param {number} value */
  const y = (value) => Math.round(floor - ((value - low) / (high - low)) * (floor - MARGIN.top));

  let labelled = Infinity;
  const grid = ticks.flatMap(({ value, label }) => {
    if (labelled - y(value) < 12) return [];
    labelled = y(value);
    return [
      svg("line", { x1: MARGIN.left, x2: right, y1: y(value), y2: y(value) }),
      svg("text", { x: MARGIN.left - 6, y: y(value) + 4, "text-anchor": "end" }, label),
    ];
  });
  const axis = ["end", "middle", "start"].map((anchor, halves) => {
    const ago = (period.seconds * halves) / 2;
    const place = { x: x(period.now - ago), y: height - 3, "text-anchor": anchor };
    return svg("text", place, ago ? `${duration(ago)} ago` : "now");
  });
  const curves = lines.flatMap((series) =>
    runsOf(period.samples, series).flatMap((run, index, runs) => {
      const [first, last] = [run[0], run.at(-1)];
      if (!first || !last) return [];
      const points = run.map(({ time, value }) => `${x(time)},${y(value)}`).join(" ");
      const base = `${x(last.time)},${floor} ${x(first.time)},${floor}`;
      const end = index === runs.length - 1 && svg("circle", { cx: x(last.time), cy: y(last.value), r: 3.5 });
      const area = svg("polygon", { points: `${points} ${base}` });
      return svg("g", { class: series.style }, area, svg("polyline", { points }), end);
    }),
  );
  // They lie over the curves, whose ends would otherwise meet across a thin gap.
  const bands = period.bands.map(({ style, since, time }) => {
    const wide = Math.max(x(time) - x(since), MIN_BAND_WIDTH);
    const [left, top] = [(x(since) + x(time) - wide) / 2, MARGIN.top - 1];
    const place = { x: left, y: top, width: wide, height: floor - top };
    return svg("rect", { class: style, ...place });
  });
  const label = byId(id).previousElementSibling?.textContent ?? "";
  fill(id, svg("svg", { width, height, role: "img", "aria-label": label }, ...grid, ...axis, ...curves, ...bands));
}

/**
 * @param {Period} period
 * @param {Sample | null} latest
 */
function drawRates(period, latest) {
  const { afr = null, highest_afr: highest = null } = latest ?? {};
  const differs = period.samples.some((sample) => sample.highest_afr !== sample.afr);
  fill(
    "afr-now",
    differs && highest !== null && html("small", {}, `worst disk (dashed) ${rate(highest)}, median `),
    afr !== null && rate(afr),
  );
  const most = Math.max(0.001, ...period.samples.map((sample) => sample.highest_afr ?? 0));
  const decade = 10 ** Math.floor(Math.log10(most / 3));
  const step = decade * ([1, 2, 5].find((factor) => 3 * factor * decade >= most) ?? 10);
  const steps = Array.from({ length: Math.ceil(most / step - 1e-9) + 1 }, (_, index) => index * step);
  /** @type {Series[]} */
  const lines = [{ style: "risk", read: (sample) => sample.afr }];
  if (differs) lines.unshift({ style: "risk worst", read: (sample) => sample.highest_afr });
  drawChart("afr-chart", period, steps.map((value) => ({ value, label: rate(value) })), lines);
}

/**
 * @param {Period} period
 * @param {Sample | null} latest
 * @param {string[]} ladder
 */
function drawOverhead(period, latest, ladder) {
  const overhead = latest?.overhead;
  fill("overhead-now", overhead ? times(overhead) : null);
  const levels = ladder.map(rung).map(({ k, r }) => (k + r) / k);
  const most = Math.max(...levels, ...period.samples.map((sample) => sample.overhead ?? 1));
  const ticks = [1, ...levels, most].sort((a, b) => a - b).map((value) => ({ value, label: times(value) }));
  drawChart("overhead-chart", period, ticks, [{ style: "space", read: (sample) => sample.overhead }]);
}

/**
 * Says in words what may be only a few pixels wide, and explains the bands.
 * @param {Period} period
 */
function drawRecord({ samples, bands }) {
  const peak = Math.max(0, ...samples.map((sample) => sample.highest_afr ?? 0));
  const lost = Math.max(0, ...samples.map((sample) => sample.lost_disks));
  const gaps = bands.filter((band) => band.style === "gap");
  const silence = gaps.reduce((sum, gap) => sum + gap.time - gap.since, 0);
  /**
   * @param {string} style
   * @param {string} text
   */
  const key = (style, text) => html("span", {}, html("i", { class: `key ${style}` }), text);
  const first = samples[0];
  fill(
    "record",
    html("span", {}, first ? `Recorded since ${date(first.since)}. The rate peaked at ${rate(peak)}.` : "No record."),
    lost > 0 && key("lost", `Up to ${count(lost, "disk")} lost.`),
    gaps.length > 0 && key("gap", `No reading for ${duration(silence)}, in ${count(gaps.length, "outage")}.`),
  );
}

/**
 * @param {View} view
 * @param {string[]} ladder
 * @param {number} spanSeconds
 */
export function drawCharts({ samples: all, latest, outage, time: now }, ladder, spanSeconds) {
  const samples = all.filter((sample) => now - sample.time <= spanSeconds);
  const covered = now - (samples[0]?.since ?? now);
  const least = Math.min(Math.max(covered, spanSeconds / 30), spanSeconds);
  const seconds = AXIS_SECONDS.find((it) => it >= least) ?? spanSeconds;
  // Only the server knows whether the pool is silent. The page's own outages say nothing of that.
  const isSilent = outage !== null && outage.kind !== "late" && outage.kind !== "disconnected";
  const period = { samples, now, seconds, bands: bandsOf(samples, isSilent ? now : null) };
  drawRecord(period);
  drawRates(period, latest);
  drawOverhead(period, latest, ladder);
}
