// Builds elements. A string only ever becomes a text node or an attribute's value.

/** @typedef {Node | string | false | null | undefined | (Node | string | false | undefined)[]} Child */
/** @typedef {Record<string, string | number | boolean | undefined | ((event: Event) => void)>} Attributes */

/**
 * Sets attributes. "onclick" and the like add listeners, and "--name" sets a CSS variable.
 * @template {HTMLElement | SVGElement} E
 * @param {E} element
 * @param {Attributes} attributes
 */
export function set(element, attributes) {
  for (const [key, value] of Object.entries(attributes)) {
    if (typeof value === 'function') element.addEventListener(key.slice(2), value);
    else if (key.startsWith('--')) element.style.setProperty(key, String(value));
    else if (value === false || value === undefined) element.removeAttribute(key);
    else element.setAttribute(key, value === true ? '' : String(value));
  }
  return element;
}

/**
 * @template {Element} E
 * @param {E} element
 * @param {...(Child | Child[])} children
 */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(2).flatMap((child) => child || []));
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} T
 * @param {T} tag
 * @param {Attributes} attributes
 * @param {...(Child | Child[])} children
 */
export const h = (tag, attributes = {}, ...children) => fill(set(document.createElement(tag), attributes), ...children);

/**
 * @template {keyof SVGElementTagNameMap} T
 * @param {T} tag
 * @param {Attributes} attributes
 * @param {...(Child | Child[])} children
 */
export const svg = (tag, attributes = {}, ...children) =>
  fill(set(document.createElementNS('http://www.w3.org/2000/svg', tag), attributes), ...children);

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @type {WeakMap<Element, string>} */
const shown = new WeakMap();

/**
 * Draws again only if the data has changed, and keeps the focus on the element with the same data-key.
 * @template T
 * @param {Element} element
 * @param {T} data
 * @param {(data: T) => Child | Child[]} draw
 */
export function show(element, data, draw) {
  const next = JSON.stringify(data);
  if (shown.get(element) === next) return;
  shown.set(element, next);
  keepFocus(element, () => fill(element, draw(data)));
}

/**
 * @param {Element} element
 * @param {() => void} redraw
 */
export function keepFocus(element, redraw) {
  const key = element.contains(document.activeElement) && document.activeElement?.getAttribute('data-key');
  redraw();
  if (key) focusKey(element, key);
}

/**
 * @param {Element} within
 * @param {string} key
 */
export function focusKey(within, key) {
  const element = within.querySelector(`[data-key="${CSS.escape(key)}"]`);
  if (element instanceof HTMLElement) element.focus({ preventScroll: true });
}

const icons = {
  file: 'M6 3h8l5 5v13H6zM14 3v5h5',
  folder: 'M3 6h6l2 2.5h10V19H3z',
  down: 'M12 4v11m-5-4 5 5 5-5M5 20h14',
  up: 'M12 17V6m-5 4 5-5 5 5M5 20h14',
  info: 'M12 3.5a8.5 8.5 0 1 0 0 17 8.5 8.5 0 0 0 0-17M12 11.5V16m0-8v.1',
  close: 'M6 6l12 12M18 6 6 18',
  theme: 'M12 4a8 8 0 1 0 0 16 8 8 0 0 0 0-16v16M12 8h6M12 12h8M12 16h6',
  search: 'M11 4a6 6 0 1 0 0 12 6 6 0 0 0 0-12M15.5 14.5 20 19',
  warning: 'M12 4 3 20h18zM12 10v4m0 3v.1',
};

/** @param {keyof typeof icons} name */
export const icon = (name) => svg('svg', { class: `icon ${name}`, viewBox: '0 0 24 24', 'aria-hidden': 'true' }, svg('path', { d: icons[name] }));

/**
 * @param {Child | Child[]} label
 * @param {(event: Event) => void} onclick
 * @param {Attributes} attributes
 */
export const button = (label, onclick, attributes = {}) => h('button', { type: 'button', onclick, ...attributes }, label);

/**
 * What stands in place of an empty list, or of one that could not be read.
 * @param {keyof typeof icons} picture
 * @param {string} title
 * @param {...Child} rest
 */
export const notice = (picture, title, ...rest) => h('div', { class: 'notice' }, icon(picture), h('h2', {}, title), rest);
