// Numbers and phrases, written as the command line writes them.

/**
 * Three significant digits, or all the whole ones.
 * @param {number} value
 */
function threeDigits(value) {
  return String(value >= 1000 ? Math.round(value) : Number(value.toPrecision(3)));
}

/** @param {number} bytes */
export function size(bytes) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
  let [value, unit] = [bytes, 0];
  while (value >= 1023.5) [value, unit] = [value / 1024, unit + 1];
  return `${threeDigits(value)} ${units[unit]}`;
}

/** @param {number} fraction */
export function rate(fraction) {
  return `${threeDigits(100 * fraction)}%`;
}

/** @param {number} fraction */
export function percent(fraction) {
  return `${Math.round(100 * fraction)}%`;
}

/**
 * @param {number} ratio
 * @param {number} decimals
 */
export function times(ratio, decimals = 3) {
  return `${Number(ratio.toFixed(decimals))}×`;
}

/**
 * In the reader's own time zone.
 * @param {number} time Seconds since the Unix epoch.
 */
export function date(time) {
  return new Date(1000 * time).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "short" });
}

/**
 * "1 disk", "3 disks".
 * @param {number} number
 * @param {string} noun
 */
export function count(number, noun) {
  return `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
}

/**
 * In the largest unit of which there are at least two.
 * @param {number} seconds
 */
export function duration(seconds) {
  if (seconds < 120) return `${Math.max(0, Math.round(seconds))} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  if (seconds < 172800) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

/** @param {string} text */
export function capital(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/**
 * Typesets a conversion such as "4 x 6+3 -> 24+3".
 * @param {string} text
 */
export function codes(text) {
  return text.replaceAll(" x ", " × ").replace("->", "→");
}

/**
 * A rung such as "6+3" as its numbers of data and parity shards.
 * @param {string} name
 */
export function rung(name) {
  const [k = 1, r = 0] = name.split("+").map(Number);
  return { name, k, r };
}
