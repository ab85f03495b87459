// The ladder, and the pool's stripes as tiles. A tile holds the data of one widest stripe. Its data
// shards never move, as on the disks; its parities slide together in a merge, and apart in a split.

import { bar, byId, fill, html, svg } from "./dom.js";
import { capital, codes, count, duration, percent, rung, times } from "./format.js";

/** @typedef {{ name: string, k: number, r: number, stripes: number }} Rung */

const MAX_TILES = 18;
/** A tile's drawing, in the units of its view box. */
const WIDTH = 240;
const HEIGHT = 42;

/**
 * Narrowest first. A rung that has left the ladder is there while it has stripes.
 * @param {Status} status
 * @returns {Rung[]}
 */
function rungsOf(status) {
  const all = Object.entries(status.stripes).map(([name, stripes]) => ({ ...rung(name), stripes }));
  return all.sort((a, b) => a.k - b.k || a.r - b.r);
}

/**
 * The rung of each tile, widest first: one tile for every rung in use, and the rest in proportion
 * to the data.
 * @param {Rung[]} rungs
 * @param {number} tiles
 */
function apportion(rungs, tiles) {
  const shares = rungs.filter((it) => it.stripes > 0).map((it) => ({ rung: it, tiles: 1 }));
  /** @param {{ rung: Rung, tiles: number }} share */
  const claim = (share) => (share.rung.stripes * share.rung.k) / (share.tiles + 0.5);
  for (let given = shares.length; given < tiles; given++) {
    shares.reduce((best, next) => (claim(next) > claim(best) ? next : best)).tiles++;
  }
  return shares.reverse().flatMap((share) => Array.from({ length: share.tiles }, () => share.rung));
}

class Tile {
  /**
   * @param {Rung[]} rungs
   * @param {number} shards How many data shards it holds.
   */
  constructor(rungs, shards) {
    this.shards = shards;
    const pitch = WIDTH / shards;
    const side = Math.min(0.7 * pitch, 12);
    const data = Array.from({ length: shards }, (_, index) =>
      svg("rect", { class: "data", x: (index + 0.5) * pitch - side / 2, y: 6, width: side, height: 13, rx: 1.5 }),
    );
    this.outlines = new Map(rungs.map((it) => [it.name, this.outline(it)]));
    this.reach = Math.min(5.5, ...rungs.map((it) => WIDTH / this.stripesOn(it) / it.r / 2.6));
    const points = `0,${-this.reach} ${this.reach},0 0,${this.reach} ${-this.reach},0`;
    const most = Math.max(...rungs.map((it) => this.stripesOn(it) * it.r));
    this.parities = Array.from({ length: most }, () => svg("polygon", { class: "parity", points }));
    this.label = html("span");
    const viewBox = `-3 0 ${WIDTH + 6} ${HEIGHT}`;
    const drawing = svg("svg", { viewBox }, ...this.outlines.values(), ...data, ...this.parities);
    this.element = html("div", { class: "tile" }, drawing, this.label);
  }

  /** @param {Rung} on */
  stripesOn(on) {
    return Math.max(1, Math.round(this.shards / on.k));
  }

  /** @param {Rung} on */
  outline(on) {
    const width = WIDTH / this.stripesOn(on);
    const boxes = Array.from({ length: this.stripesOn(on) }, (_, index) =>
      svg("rect", { x: index * width, y: 1, width, height: HEIGHT - 2, rx: 4 }),
    );
    return svg("g", { class: "outline" }, ...boxes);
  }

  /** @param {Rung} on */
  show(on) {
    const stripes = this.stripesOn(on);
    this.outlines.forEach((outline, name) => outline.classList.toggle("shown", name === on.name));
    // Parities that the rung has no place for lie on top of the others.
    this.parities.forEach((parity, index) => {
      const stripe = Math.floor((index * stripes) / this.parities.length);
      const offset = ((index % on.r) - (on.r - 1) / 2) * 2.4 * this.reach;
      parity.style.transform = `translate(${((stripe + 0.5) * WIDTH) / stripes + offset}px, 30px)`;
    });
    this.label.textContent = `${stripes} × ${on.name}`;
  }
}

/** The tiles outlive an update, so that a change of rung is a movement. */
const mosaic = { ladder: "", tiles: /** @type {Tile[]} */ ([]) };

/**
 * @param {Rung[]} rungs
 * @param {number} dataShards
 */
function drawTiles(rungs, dataShards) {
  const widest = Math.max(...rungs.map((it) => it.k));
  const ladder = rungs.map((it) => it.name).join();
  const wanted = apportion(rungs, Math.min(MAX_TILES, Math.ceil(dataShards / widest)));
  const kept = ladder === mosaic.ladder ? wanted.length : 0;
  mosaic.tiles.splice(kept).forEach((tile) => tile.element.remove());
  mosaic.ladder = ladder;
  wanted.forEach((on, index) => {
    const tile = (mosaic.tiles[index] ??= new Tile(rungs, widest));
    tile.show(on);
    if (!tile.element.isConnected) byId("tiles").append(tile.element);
  });
  const summary = rungs.map((it) => `${count(it.stripes, "stripe")} on ${it.name}`).join(", ");
  byId("tiles").setAttribute("aria-label", summary);
  const scale = wanted.length > 1 ? `Each tile stands for about 1/${wanted.length} of the data. ` : "";
  const lesson =
    "A box is a stripe, with each shard on a different disk. In a merge the data stays where it is, " +
    "and more of it shares one set of parities.";
  fill("scale", wanted.length > 0 ? scale + lesson : "There are no stripes yet. Copy some files in.");
}

/** @param {Status} status */
function drawTuner({ tuner, ladder_change: change }) {
  const { paused, pinned, target_rung: target, reason, work } = tuner;
  const aim = pinned
    ? ["The pool is pinned to ", html("b", {}, pinned), "."]
    : ["The tuner aims for ", html("b", {}, target), `, because ${reason}.`];
  const moved = change && percent(change.done_bytes / change.total_bytes || 0);
  fill("tuner", ...aim, moved && ` The ladder has changed, and ${moved} of the data has followed.`);
  const left = work?.seconds_left ? `, about ${duration(work.seconds_left)} left` : "";
  const task = work?.task ? ` (${codes(work.task)})` : "";
  const doing = work && `${capital(work.activity)}${task}: ${work.done} of ${work.total}${left}`;
  byId("work").classList.toggle("busy", work !== null);
  fill(
    "work",
    html("span", {}, doing ?? (paused ? "Paused" : "No work is under way")),
    work ? bar(work.done / work.total) : html("hr"),
  );
}

/** @param {Status} status */
export function drawStripes(status) {
  const rungs = rungsOf(status);
  const dataShards = rungs.reduce((sum, it) => sum + it.k * it.stripes, 0);
  /** @param {Rung} it */
  const card = ({ name, k, r, stripes }) => {
    const share = dataShards ? (k * stripes) / dataShards : 0;
    const isAim = name === status.tuner.target_rung;
    return html(
      "li",
      { class: isAim ? "aim" : "", "data-rung": name },
      isAim && html("em", {}, "aim"),
      html("b", {}, name),
      html("span", { class: "price" }, `${times((k + r) / k)} space`),
      bar(share),
      html("span", { class: "held" }, count(stripes, "stripe")),
      html("span", { class: "share" }, `${percent(share)} of data`),
    );
  };
  fill("rungs", ...rungs.map(card));
  drawTuner(status);
  drawTiles(rungs, dataShards);
}
