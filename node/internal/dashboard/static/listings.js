// The three lists of files: names, search results, and what this peer holds.

/** @import { HeldFile, Item, Listing } from './types.js' */
/** @import { Child } from './dom.js' */

import { changed, get, list } from './api.js';
import { download, openDetails } from './details.js';
import { button, byId, fill, h, icon, notice, set, show } from './dom.js';
import { cause, count, holding, printable, sentence, size, title } from './format.js';

const pageRows = 200;
const refreshMillis = 4000;
const listing = byId('listing');

/** @typedef {{key: string, limit: number, filter: string}} Asked */

/** @type {Asked} What is being shown. An answer for anything else has come too late. */
let current = { key: '', limit: pageRows, filter: '' };

/**
 * @typedef {object} View
 * @property {string} key Tells a refresh of this view from a move to another.
 * @property {Child[]} heading
 * @property {Child[]} [tools]
 * @property {(limit: number) => Promise<Listing>} read Returns more than limit items if there are more.
 * @property {() => Child} empty
 * @property {string} [prefix] Is left out of the names.
 * @property {boolean} [once] Is not read again unasked.
 */

/** @param {View} view */
function present(view) {
  if (current.key !== view.key) {
    current = { key: view.key, limit: pageRows, filter: '' };
    fill(byId('title'), view.heading);
    fill(byId('tools'), view.tools ?? []);
    show(listing, view.key, () => h('p', { class: 'none' }, 'Looking…'));
  }
  current = { ...current };
  set(listing, { 'aria-busy': 'true' });
  follow(view, current);
}

/**
 * Reads a list, and again every few seconds while it is in sight.
 * @param {View} view
 * @param {Asked} asked
 */
async function follow(view, asked) {
  /** @type {Listing | string} */
  const found = await Promise.all([view.read(asked.limit), view.key === 'held' ? [] : heldFiles()]).then(([{ items, partial }, held]) => {
    const here = new Map(held.map((f) => [f.cid, f]));
    return { items: items.slice(0, asked.limit + 1).map((item) => ({ ...here.get(item.cid), ...item })), partial };
  }, cause);
  if (asked !== current) return;
  set(listing, { 'aria-busy': false });
  show(listing, [asked, found], () =>
    typeof found === 'string' ? notice('warning', 'This list could not be read', h('p', {}, found), button('Try again', changed)) : rows(view, found));
  do await new Promise((resolve) => setTimeout(resolve, refreshMillis));
  while (asked === current && (document.hidden || byId('files').hidden));
  if (asked === current && !view.once) follow(view, asked);
}

/** @returns {Promise<HeldFile[]>} */
const heldFiles = () => get('/ui/files');

/**
 * @param {View} view
 * @param {Listing} found
 */
function rows(view, { items, partial }) {
  const more = () => {
    current.limit *= 2;
    present(view);
  };
  return [
    partial ? h('p', { class: 'banner' }, sentence(partial)) : items.length === 0 && view.empty(),
    h('ul', { class: 'rows' }, items.slice(0, current.limit).map((item) => row(item, view.prefix ?? ''))),
    items.length > current.limit && h('p', { class: 'more' }, button('Show more', more, { 'data-key': 'more' })),
  ];
}

/** @param {string} prefix */
const namesLink = (prefix) => `#/names/${prefix.split('/').map(encodeURIComponent).join('/')}`;

/**
 * @param {Item & Partial<HeldFile>} item
 * @param {string} prefix
 */
function row(item, prefix) {
  const label = title({ cid: item.cid, name: item.name.slice(item.name.startsWith(prefix) ? prefix.length : 0).replace(/\/$/, '') });
  const key = item.name + item.cid;
  const details = () => openDetails(item);
  return h('li', {},
    icon(item.folder ? 'folder' : 'file'),
    item.folder
      ? h('a', { class: 'name', href: namesLink(item.name.replace(/\/?$/, '/')), 'data-key': key }, label)
      : button(label, details, { class: item.name ? 'link name' : 'link name mono', 'data-key': key }),
    item.tags && h('span', { class: 'chips' }, item.tags.map((tag) => h('span', {}, printable(tag)))),
    item.damaged && h('span', { class: 'badge bad' }, 'damaged'),
    item.kind && h('span', { class: `badge ${item.kind}` }, holding(item)),
    item.cid !== '' && [
      h('span', { class: 'size' }, size(item.size ?? 0)),
      button(icon('down'), () => download(item), { class: 'quiet', 'aria-label': `Download ${label}`, title: 'Download', 'data-key': `get ${key}` }),
      button(icon('info'), details, { class: 'quiet', 'aria-label': `Details of ${label}`, title: 'Details', 'data-key': `see ${key}` }),
    ]);
}

const chooseFiles = () => button('Choose files', () => byId('pick-files').click(), { class: 'primary' });

/** @param {string} prefix Is empty, or ends in a slash. */
export function showNames(prefix) {
  const parts = prefix.split('/').filter(Boolean);
  const crumbs = ['Names', ...parts].map((part, i) =>
    i === parts.length ? printable(part) : [h('a', { href: namesLink(parts.slice(0, i).map((p) => `${p}/`).join('')) }, printable(part)), h('span', { class: 'slash' }, '/')]);
  present({
    key: `names ${prefix}`, prefix, heading: crumbs,
    tools: [button([icon('folder'), 'Upload a folder'], () => byId('pick-folder').click())],
    read: (limit) => list('/v1/ls', { prefix, limit: String(limit + 1) }),
    empty: () => notice('up', prefix ? 'No names here' : 'Nothing is shared yet',
      h('p', {}, 'Drop files or folders anywhere on this page, or run ', h('code', {}, 'peerctl put'), '.'), chooseFiles()),
  });
}

/** @param {string} words */
export function showSearch(words) {
  present({
    key: `search ${words}`, once: true, heading: [`Results for “${printable(words)}”`],
    async read(limit) {
      /** @type {{entries: Item[], whole: boolean}} */
      const { entries, whole } = await get('/v1/search', { q: words, limit: String(limit + 1) });
      return { items: entries, partial: whole ? undefined : 'matches may be missing, since some peers did not answer' };
    },
    empty: () => notice('search', 'No name matches', h('p', {}, 'A name matches if it or its tags have every word, whole. Try fewer words.')),
  });
}

export function showHeld() {
  /** @param {Event} event */
  const oninput = (event) => {
    current.filter = /** @type {HTMLInputElement} */ (event.target).value.trim().toLowerCase();
    showHeld();
  };
  let total = 0;
  present({
    key: 'held', heading: ['On this peer'],
    tools: [h('input', { type: 'search', placeholder: 'Filter', 'aria-label': 'Filter by name, CID or kind', oninput })],
    async read() {
      const files = await heldFiles();
      total = files.length;
      return { items: files.filter((f) => `${f.name} ${f.cid} ${f.kind}`.toLowerCase().includes(current.filter)) };
    },
    empty: () => (total
      ? notice('search', 'Nothing matches', h('p', {}, `This peer holds ${count(total, 'file')}. One that came from another peer may have only its CID here.`))
      : notice('up', 'This peer holds nothing yet', h('p', {}, 'What you upload, pin or download appears here, and so do the copies that it keeps for others.'), chooseFiles())),
  });
}
