// The failure rate and the overhead over time, one above the other on the same time axis.

import { byId, fill, html, svg } from "./dom.js";
import { duration, rate, rung, times } from "./format.js";

/** @typedef {{ value: number, label: string }} Tick */
/** @typedef {{ style: string, read: (sample: Sample) => number | null }} Series */
/** @typedef {{ samples: Sample[], now: number, seconds: number, longestGap: number }} Period */

const MARGIN = { left: 46, right: 8, top: 8, bottom: 20 };
/** The axis grows through these until it reaches the chosen span, so that a short history fills it. */
const AXIS_SECONDS = [60, 120, 240, 360, 600, 1800, 3600, 14400, 43200, 86400, 345600, 864000, 2592000];

/**
 * Runs of points, which break where the pool was not mounted.
 * @param {Period} period
 * @param {Series} series
 */
function runsOf({ samples, longestGap }, { read }) {
  /** @type {{ time: number, value: number }[][]} */
  const runs = [];
  let last = -Infinity;
  for (const sample of samples) {
    const value = read(sample);
    if (value === null) continue;
    if (sample.time - last > longestGap) runs.push([]);
    runs.at(-1)?.push({ time: sample.time, value });
    last = sample.time;
  }
  return runs;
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
  const x = (time) => Math.round(right - ((period.now - time) / period.seconds) * (right - MARGIN.left));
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
    runsOf(period, series).flatMap((run) => {
      const [first, last] = [run[0], run.at(-1)];
      if (!first || !last) return [];
      const points = run.map(({ time, value }) => `${x(time)},${y(value)}`).join(" ");
      const base = `${x(last.time)},${floor} ${x(first.time)},${floor}`;
      const end = svg("circle", { cx: x(last.time), cy: y(last.value), r: 3.5 });
      const area = svg("polygon", { points: `${points} ${base}` });
      return svg("g", { class: series.style }, area, svg("polyline", { points }), end);
    }),
  );
  const label = byId(id).previousElementSibling?.textContent ?? "";
  fill(id, svg("svg", { width, height, role: "img", "aria-label": label }, ...grid, ...axis, ...curves));
}

/** @param {Period} period */
function drawRates(period) {
  const { afr = null, highest_afr: highest = null } = period.samples.at(-1) ?? {};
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
 * @param {string[]} ladder
 */
function drawOverhead(period, ladder) {
  const overhead = period.samples.at(-1)?.overhead;
  fill("overhead-now", overhead ? times(overhead) : null);
  const levels = ladder.map(rung).map(({ k, r }) => (k + r) / k);
  const most = Math.max(...levels, ...period.samples.map((sample) => sample.overhead ?? 1));
  const ticks = [1, ...levels, most].sort((a, b) => a - b).map((value) => ({ value, label: times(value) }));
  drawChart("overhead-chart", period, ticks, [{ style: "space", read: (sample) => sample.overhead }]);
}

/**
 * @param {View} view
 * @param {string[]} ladder
 * @param {number} spanSeconds
 */
export function drawCharts({ samples: all, time: now }, ladder, spanSeconds) {
  const samples = all.filter((sample) => now - sample.time <= spanSeconds);
  const covered = now - (samples[0]?.time ?? now);
  const least = Math.max(covered, spanSeconds / 30);
  const seconds = AXIS_SECONDS.find((it) => it >= least) ?? spanSeconds;
  const period = { samples, now, seconds, longestGap: Math.max(6, spanSeconds / 200) };
  drawRates(period);
  drawOverhead(period, ladder);
}
