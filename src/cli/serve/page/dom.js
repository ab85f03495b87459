// Builds elements. A string only ever becomes a text node or an attribute's value, so nothing that
// the pool reports can become markup.

/**
 * @template {Element} T
 * @param {T} element
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, String(value));
  }
  element.append(...children.filter((child) => child !== null && child !== false));
  return element;
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
export function html(tag, attributes = {}, ...children) {
  return build(document.createElement(tag), attributes, children);
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
export function svg(tag, attributes = {}, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no element ${id}`);
  return element;
}

/**
 * Replaces only the nodes that differ, at any depth. A command that is selected then stays selected
 * while the words around it change, and a screen reader announces only changes.
 * @param {Node} parent
 * @param {Node} model
 */
function patch(parent, model) {
  const [old, fresh] = [[...parent.childNodes], [...model.childNodes]];
  fresh.forEach((node, index) => {
    const present = old[index];
    if (!present) parent.appendChild(node);
    else if (present.isEqualNode(node)) return;
    else if (present.cloneNode().isEqualNode(node.cloneNode())) patch(present, node);
    else present.replaceWith(node);
  });
  old.slice(fresh.length).forEach((node) => node.remove());
}

/**
 * @param {string} id
 * @param {Child[]} children
 */
export function fill(id, ...children) {
  patch(byId(id), html("div", {}, ...children));
}

/** @param {Tone} tone */
export function icon(tone) {
  return svg("svg", { class: `icon ${tone}`, "aria-hidden": "true" }, svg("use", { href: `#${tone}` }));
}

/**
 * @param {number} share From 0 to 1.
 * @param {string} style
 */
export function bar(share, style = "") {
  const filled = html("i");
  filled.style.width = `${(100 * Math.min(share || 0, 1)).toFixed(1)}%`;
  return html("span", { class: `bar ${style}` }, filled);
}
