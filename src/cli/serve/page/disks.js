// The disks by failure domain, those in trouble in words, and all of them in a table.

import { bar, fill, html, icon } from "./dom.js";
import { count, percent, rate, size } from "./format.js";

/** A longer name loses its start, since serial numbers differ at their ends. */
const MAX_NAME_LENGTH = 6;

/**
 * What is wrong with a disk, in a word or two.
 * @param {Disk} disk
 * @returns {{ tone: Tone, word: string } | null}
 */
function trouble({ state, slow, errors }) {
  if (state !== "online") return { tone: state === "draining" ? "warning" : "bad", word: state };
  if (slow) return { tone: "warning", word: "slow" };
  return errors > 0 ? { tone: "warning", word: count(errors, "error") } : null;
}

/**
 * Each disk's name: the last part of its path that tells the disks apart, or else its number.
 * @param {Disk[]} disks
 */
function shortNames(disks) {
  const paths = disks.map((disk) => disk.path.replace(/^(s3:[^?]*)\?.*/, "$1").split("/"));
  for (const depth of [1, 2, 3]) {
    const names = paths.map((parts) => parts.at(-depth) ?? "");
    if (new Set(names).size === names.length) return names;
  }
  return disks.map((disk) => `#${disk.id}`);
}

/**
 * @param {Disk} disk
 * @param {string} name
 */
function tile(disk, name) {
  const wrong = trouble(disk);
  const full = disk.used_bytes / (disk.used_bytes + disk.free_bytes) || 0;
  const title = `${disk.path}\n${wrong?.word ?? `online, ${percent(full)} full`}`;
  return html(
    "li",
    { class: `disk ${wrong?.tone ?? ""}`, title },
    html("b", {}, name.length > MAX_NAME_LENGTH ? `…${name.slice(2 - MAX_NAME_LENGTH)}` : name),
    html("small", {}, wrong?.word ?? size(disk.used_bytes)),
    wrong?.tone !== "bad" && bar(full),
    wrong && icon(wrong.tone),
  );
}

/** @param {Disk} disk */
function row(disk) {
  const holds = [disk.journal && "journal", disk.checkpoint && "checkpoint"].filter(Boolean);
  const cells = [
    disk.path,
    disk.slow ? `${disk.state}, slow` : disk.state,
    size(disk.used_bytes),
    size(disk.free_bytes),
    String(disk.errors),
    `${rate(disk.afr)} (${disk.afr_source})`,
    holds.join(", "),
  ];
  return html("tr", {}, ...cells.map((text) => html("td", {}, text)));
}

/** @param {Disk[]} disks */
export function drawDisks(disks) {
  const names = shortNames(disks);
  /** @type {Map<string | null, HTMLElement[]>} */
  const domains = new Map();
  disks.forEach((disk, index) => {
    domains.set(disk.domain, [...(domains.get(disk.domain) ?? []), tile(disk, names[index] ?? "")]);
  });
  const areNamed = disks.some((disk) => disk.domain !== null);
  const groups = [...domains].map(([name, tiles]) => {
    const group = html(
      "section",
      { class: areNamed ? "domain" : "" },
      areNamed && html("h3", {}, name ?? "no domain"),
      html("ul", {}, ...tiles),
    );
    group.style.setProperty("--disks", String(tiles.length));
    return group;
  });
  fill("domains", ...groups);

  const states = [...new Set(disks.map((disk) => disk.state))];
  const counts = states.map((state) => `${disks.filter((disk) => disk.state === state).length} ${state}`);
  fill("disk-counts", counts.join(", "));
  const troubles = disks.map((disk) => {
    const wrong = trouble(disk);
    return wrong && html("li", {}, icon(wrong.tone), html("b", {}, wrong.word), html("code", {}, disk.path));
  });
  fill("disk-troubles", ...troubles);
  fill("disk-rows", ...disks.map(row));
}
