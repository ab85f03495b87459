// What the page calls each disk: the part of its path that tells it from the others.

/** @typedef {{ long: string, short: string }} Name */

const MAX_SHORT_LENGTH = 8;
const SEGMENTER = new Intl.Segmenter();

/**
 * The characters that a reader sees, so that no emoji or accent is cut in two.
 * @param {string} text
 */
function charactersOf(text) {
  return Array.from(SEGMENTER.segment(text), (it) => it.segment);
}

/**
 * The last component in which the paths differ. A lost disk and its replacement may share a path.
 * @param {string[]} paths
 */
function components(paths) {
  const split = paths.map((path) => path.replace(/^(s3:[^?]*)\?.*/, "$1").split("/"));
  const at = (/** @type {number} */ depth) => split.map((parts) => parts.at(-depth) ?? "");
  const depth = [1, 2, 3].find((it) => new Set(at(it)).size === new Set(paths).size);
  return depth ? at(depth) : split.map((parts) => parts.slice(-2).join("/"));
}

/**
 * Serial numbers differ at their ends, so a long name loses its start. It also loses "-part1", and
 * any further words that all the long names end in.
 * @param {string[]} names
 */
function shorten(names) {
  const isLong = (/** @type {string} */ name) => charactersOf(name).length > MAX_SHORT_LENGTH;
  const words = names.map((name) => name.replace(/-part\d+$/, "").split(/(?=[-_./ ])/));
  const long = words.filter((_, index) => isLong(names[index] ?? ""));
  while (long.length > 1 && long.every((it) => it.length > 1 && it.at(-1) === long[0]?.at(-1))) {
    long.forEach((it) => it.pop());
  }
  return names.map((name, index) => {
    const stem = isLong(name) ? (words[index] ?? []).join("") : name;
    return isLong(stem) ? `…${charactersOf(stem).slice(1 - MAX_SHORT_LENGTH).join("")}` : stem;
  });
}

/**
 * @param {Disk[]} disks
 * @returns {(Disk & { name: Name })[]}
 */
export function named(disks) {
  const long = components(disks.map((disk) => disk.path));
  const short = shorten(long);
  return disks.map((disk, index) => ({ ...disk, name: { long: long[index] ?? "", short: short[index] ?? "" } }));
}
