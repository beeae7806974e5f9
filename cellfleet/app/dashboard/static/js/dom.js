// Builds markup in which every value is text, and changes the page in place so that focus stays put.

class Markup {
  constructor(source) {
    this.source = source;
  }
}

function source(value) {
  if (value instanceof Markup) return value.source;
  if (Array.isArray(value)) return value.map(source).join("");
  if (value == null || value === false) return "";
  return String(value).replace(/[&<>"']/g, (mark) => `&#${mark.charCodeAt(0)};`);
}

/** A template tag. It escapes each value unless that came from `html` itself. Quote every attribute. */
export function html(parts, ...values) {
  return new Markup(parts.reduce((all, part, place) => all + source(values[place - 1]) + part));
}

export const $ = (selector) => document.querySelector(selector);

/** Make an element's content equal the markup. Rows with a `data-key` keep their identity. */
export function render(selector, markup) {
  const template = document.createElement("template");
  template.innerHTML = source(markup);
  patchChildren($(selector), template.content);
}

const keyOf = (node) => node.dataset?.key;

function patchChildren(parent, wanted) {
  const keys = new Set([...wanted.children].map(keyOf));
  const keyed = new Map();
  for (const child of [...parent.children].filter(keyOf)) {
    if (keys.has(keyOf(child))) keyed.set(keyOf(child), child);
    else child.remove();
  }
  let here = parent.firstChild;
  for (const node of [...wanted.childNodes]) {
    const fits = here?.nodeName === node.nodeName && !keyOf(here);
    const old = keyOf(node) ? keyed.get(keyOf(node)) : fits && here;
    if (old) patch(old, node);
    if (old && old === here) here = here.nextSibling;
    else parent.insertBefore(old || node, here);
  }
  while (here) {
    const stale = here;
    here = here.nextSibling;
    stale.remove();
  }
}

function patch(old, node) {
  if (old.isEqualNode(node)) return;
  if (node.nodeType !== Node.ELEMENT_NODE) {
    old.nodeValue = node.nodeValue;
    return;
  }
  for (const name of old.getAttributeNames()) {
    // Whether a <details> is open is the reader's choice.
    if (name !== "open" && !node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) {
    if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  if (old.type === "checkbox") old.checked = node.checked;
  patchChildren(old, node);
}
