// Chooses the view by the address, and keeps the overview fresh.

/** @import { Overview, Peer, Status } from './types.js' */

import { get, stored } from './api.js';
import { openDetails } from './details.js';
import { byId, icon, set } from './dom.js';
import { cause, shortID } from './format.js';
import { showHeld, showNames, showSearch } from './listings.js';
import { showOverview } from './overview.js';
import { acceptUploads } from './upload.js';

const refreshMillis = 1000;

/** Reads "#/view/argument". */
function place() {
  const [, view = '', argument = ''] = location.hash.match(/^#\/(names|search|held)\/?(.*)/s) ?? [];
  try {
    return { view, argument: decodeURIComponent(argument) };
  } catch {
    return { view, argument };
  }
}

function route() {
  const { view, argument } = place();
  byId('overview').hidden = view !== '';
  byId('files').hidden = view === '';
  for (const link of document.querySelectorAll('a')) {
    if (link.dataset.view) set(link, { 'aria-current': link.dataset.view === (view || 'overview') && 'page' });
  }
  if (view === 'names') showNames(argument);
  if (view === 'search') showSearch(argument);
  if (view === 'held') showHeld();
}

async function refresh() {
  const trouble = byId('trouble');
  try {
    /** @type {[Status, Peer[] | false, Overview | false]} */
    const [status, peers, overview] = await Promise.all([get('/v1/status'), !place().view && get('/v1/peers'), !place().view && get('/ui/overview')]);
    document.title = `peerd ${shortID(status.id)}`;
    if (peers && overview) showOverview(status, peers, overview);
    if (!trouble.hidden) route();
    trouble.hidden = true;
  } catch (error) {
    const message = `${cause(error)} This page keeps trying.`;
    if (trouble.textContent !== message) trouble.textContent = message;
    trouble.hidden = false;
  }
  document.body.classList.toggle('stale', !trouble.hidden);
}

async function keepFresh() {
  if (!document.hidden) await refresh();
  setTimeout(keepFresh, refreshMillis);
}

function offerSearch() {
  const input = /** @type {HTMLInputElement} */ (byId('search').querySelector('input'));
  byId('search').prepend(icon('search'));
  byId('search').addEventListener('submit', (event) => {
    event.preventDefault();
    const words = input.value.trim();
    const [, cid, path = ''] = words.match(/(?:^|\/)(baf[a-z2-7]{56}|Qm\w{44})(\/.*)?$/) ?? [];
    if (cid) openDetails({ cid: cid + path, name: '' });
    else if (words === place().argument && place().view === 'search') route();
    else if (words) location.hash = `#/search/${encodeURIComponent(words)}`;
  });
  document.addEventListener('keydown', (event) => {
    if (event.key !== '/' || event.target instanceof HTMLInputElement || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    input.focus();
    input.select();
  });
}

/** The system's scheme holds until the button is pressed, and again once they agree. */
function offerTheme() {
  const root = document.documentElement;
  root.dataset.theme = stored('theme') ?? 'system';
  byId('theme').append(icon('theme'));
  byId('theme').addEventListener('click', () => {
    const other = matchMedia('(prefers-color-scheme: dark)').matches ? 'light' : 'dark';
    root.dataset.theme = root.dataset.theme === other ? 'system' : other;
    stored('theme', root.dataset.theme);
  });
}

offerTheme();
offerSearch();
acceptUploads(() => (place().view === 'names' ? place().argument : ''));
addEventListener('hashchange', () => {
  route();
  refresh();
  if (place().view !== 'search') /** @type {HTMLElement} */ (document.querySelector('section:not([hidden]) h1')).focus();
});
document.addEventListener('fileschanged', route);
route();
keepFresh();
