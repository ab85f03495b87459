// The disks by failure domain, those in trouble in words, and all of them in a table.

import { bar, fill, html, icon } from "./dom.js";
import { count, percent, rate, size } from "./format.js";
import { named } from "./names.js";

/** @typedef {ReturnType<typeof named>[number] & { trouble: Trouble | null }} Listed */
/** @typedef {{ tone: Tone, word: string }} Trouble */

/** More disks in trouble go by their short names, so that they all fit a phone's first screen. */
const MAX_LONG_NAMES = 4;

/**
 * What is wrong with a disk, in a word or two. Only its state and the list of problems decide.
 * @param {Disk} disk
 * @param {Problem[]} problems
 * @returns {Trouble | null}
 */
function troubleOf({ id, state, replaced_by: successor }, problems) {
  const tone = state === "draining" || state === "offline" ? "warning" : "bad";
  if (state !== "online") return { tone, word: typeof successor === "number" ? "being replaced" : state };
  const kind = problems.find((problem) => problem.disk_id === id)?.kind;
  return kind ? { tone: "warning", word: kind.replace(/^disk_|_disk$/, "").replaceAll("_", " ") } : null;
}

/**
 * @param {Status} status
 * @returns {Listed[]}
 */
function listed({ disks, problems }) {
  return named(disks).map((disk) => ({ ...disk, trouble: troubleOf(disk, problems) }));
}

/**
 * The disks in trouble by name, for the top of the page.
 * @param {Status} status
 */
export function troubledDisks(status) {
  const disks = listed(status).filter((disk) => disk.trouble);
  return disks.map(({ id, name, domain, trouble }) =>
    html(
      "li",
      { class: trouble?.tone ?? "" },
      html("b", {}, `#${id} ${disks.length > MAX_LONG_NAMES ? name.short : name.long}`),
      domain !== null && ` in ${domain}`,
      html("em", {}, ` ${trouble?.word}`),
    ),
  );
}

/** @param {Listed} disk */
function tile({ id, name, path, trouble, used_bytes: used, free_bytes: free }) {
  const full = used / (used + free) || 0;
  const title = `${path}\n${trouble?.word ?? `online, ${percent(full)} full`}`;
  return html(
    "li",
    { class: `disk ${trouble?.tone ?? ""}`, title },
    html("span", { class: "number" }, `#${id}`),
    html("b", { class: name.short.length > 5 ? "long" : "" }, name.short),
    html("small", {}, trouble?.word ?? size(used)),
    trouble?.tone !== "bad" && bar(full),
    trouble && icon(trouble.tone),
  );
}

/**
 * The path has a line of its own, so that a long one leaves the columns in view.
 * @param {Listed} disk
 */
function rows(disk) {
  const drive = [disk.model, disk.serial && `serial number ${disk.serial}`];
  const remarks = [...drive, `rate: ${disk.afr_source}`, disk.journal && "journal", disk.checkpoint && "checkpoint"];
  const cells = [
    disk.domain ?? "",
    disk.trouble?.word ?? disk.state,
    size(disk.used_bytes),
    size(disk.free_bytes),
    String(disk.errors),
    rate(disk.afr),
  ];
  const number = html("th", { rowspan: 2, scope: "row" }, `#${disk.id}`);
  const path = html("td", { colspan: cells.length }, html("code", {}, disk.path));
  path.append(" ", html("small", {}, remarks.filter(Boolean).join(", ")));
  return [html("tr", {}, number, ...cells.map((text) => html("td", {}, text))), html("tr", { class: "path" }, path)];
}

/** @param {Status} status */
export function drawDisks(status) {
  const disks = listed(status);
  /** @type {Map<string | null, HTMLElement[]>} */
  const domains = new Map();
  for (const disk of disks) domains.set(disk.domain, [...(domains.get(disk.domain) ?? []), tile(disk)]);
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
  const troubles = disks.map(({ id, path, errors, trouble }) => {
    const words = [trouble?.word, errors > 0 && count(errors, "past error")].filter(Boolean).join(", ");
    const parts = [html("b", {}, `#${id} ${words}`), html("code", {}, path)];
    return words !== "" && html("li", {}, trouble && icon(trouble.tone), ...parts);
  });
  fill("disk-troubles", ...troubles);
  fill("disk-rows", ...disks.flatMap(rows));
}
