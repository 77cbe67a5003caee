// One file: who holds it, and what can be done with it.

/** @import { HeldFile, Holder, Item, Removal, Status } from './types.js' */

import { Failure, changed, get, pin, post } from './api.js';
import { button, byId, fill, focusKey, h, icon, keepFocus, set } from './dom.js';
import { cause, count, holding, percent, printable, shortID, size, title } from './format.js';
import { task } from './tray.js';

const dialog = /** @type {HTMLDialogElement} */ (byId('details'));
dialog.addEventListener('mousedown', (event) => event.target === dialog && dialog.close());

/** The data-key of what opened the dialog. That element may have been drawn again since. */
let opener = '';
dialog.addEventListener('close', () => {
  if (document.activeElement === document.body || dialog.contains(document.activeElement)) focusKey(document.body, opener);
});

/**
 * @param {Item} item
 * @param {(text: string, outcome: 'good' | 'bad') => void} [end] Is told the outcome, in place of the tray.
 */
export async function download(item, end = task(title(item), 'Finding it').end) {
  try {
    /** @type {{url: string}} */
    const { url } = await post('/ui/download', { ref: item.cid, name: item.name });
    h('a', { href: url, download: '' }).click();
    end('The download has begun.', 'good');
  } catch (error) {
    end(cause(error), 'bad');
  }
}

/** @param {Item} item */
export function openDetails(item) {
  opener = document.activeElement?.getAttribute('data-key') ?? '';
  const panel = new Panel(item);
  fill(dialog, panel.element);
  if (!dialog.open) dialog.showModal();
  panel.refresh();
}

class Panel {
  holders = h('dd', {}, h('span', { class: 'dim' }, 'Asking the network…'));
  message = h('p', { role: 'status' });
  actions = h('div', { class: 'actions' });
  busy = false;

  /** @param {Item} item */
  constructor(item) {
    this.item = item;
    /** @type {[string, string | Node | undefined][]} */
    const facts = [
      ['CID', h('code', {}, printable(item.cid))],
      ['Size', item.size === undefined ? undefined : size(item.size)],
      ['Tags', item.tags && h('span', { class: 'chips' }, item.tags.map((tag) => h('span', {}, printable(tag))))],
      ['Publisher', item.publisher && h('code', { title: item.publisher }, shortID(item.publisher))],
    ];
    this.element = h('div', {},
      h('header', {}, h('h2', { id: 'details-title' }, title(item)), button(icon('close'), () => dialog.close(), { class: 'quiet', 'aria-label': 'Close' })),
      this.actions, this.message, // above the holders, which come late and would move them
      h('dl', {}, facts.flatMap(([term, value]) => (value ? [h('dt', {}, term), h('dd', {}, value)] : [])), h('dt', {}, 'Holders'), this.holders));
  }

  /**
   * @param {string} text
   * @param {'good' | 'bad' | 'dim'} tone
   */
  say(text, tone) {
    fill(set(this.message, { class: tone }), text);
  }

  async refresh() {
    this.findHolders();
    try {
      /** @type {[Status, HeldFile[]]} */
      const [status, [held]] = await Promise.all([get('/v1/status'), get('/ui/files', { ref: this.item.cid })]);
      keepFocus(this.actions, () => fill(this.actions, this.buttons(status, held)));
    } catch (error) {
      this.say(cause(error), 'bad');
    }
  }

  async findHolders() {
    const { cid, name, publisher } = this.item;
    try {
      /** @type {Holder[]} Only its name tells which folder a file lies in. */
      const holders = await get('/v1/where', { ref: cid }).catch((error) => {
        if (!(error instanceof Failure && error.code === 'not_found' && publisher)) throw error;
        return get('/v1/where', { ref: `./${name}` });
      });
      fill(this.holders, h('ul', { class: 'holders' }, holders.map((p) =>
        h('li', {}, h('code', { title: p.id }, shortID(p.id)), h('span', { class: `badge ${p.kind}` }, holding(p)), p.self && h('span', { class: 'dim' }, 'this peer')))),
      wholeness(holders[0]));
    } catch (error) {
      fill(this.holders, h('span', { class: 'bad' }, cause(error)));
    }
  }

  /**
   * @param {Status} status
   * @param {HeldFile | undefined} held
   */
  buttons(status, held) {
    const { item } = this;
    const pinned = held?.kind === 'pinned';
    const mine = item.publisher ? item.publisher === status.id : held?.published;
    return [
      button([icon('down'), item.folder ? 'Download as ZIP' : 'Download'], () => {
        this.say('Finding it…', 'dim');
        download(item, (text, outcome) => this.say(text, outcome));
      }, { class: 'primary', 'data-key': 'download' }),
      button(pinned ? 'Unpin' : 'Pin', () => this.act(() => (pinned ? this.unpin() : this.pin())), { 'data-key': 'pin' }),
      status.gateway !== '' && h('a', { class: 'button', href: gatewayLink(status.gateway, item), target: '_blank', rel: 'noreferrer' }, 'Open in the gateway'),
      mine && button('Remove', () => this.confirmRemoval(), { class: 'danger end', 'data-key': 'remove' }),
    ];
  }

  /** @param {() => Promise<string>} work Returns what to say of its success. */
  async act(work) {
    if (this.busy) return;
    this.busy = true;
    try {
      this.say(await work(), 'good');
    } catch (error) {
      this.say(cause(error), 'bad');
    }
    this.busy = false;
    if (!dialog.open || !this.element.isConnected) task(title(this.item), '').end(this.message.textContent ?? '', this.message.className === 'bad' ? 'bad' : 'good');
    else this.refresh();
    changed();
  }

  async pin() {
    this.say('Finding it…', 'dim');
    await pin(this.item, (share) => this.say(`Pinning, ${percent(share)}`, 'dim'));
    return 'Pinned: it stays on this peer.';
  }

  async unpin() {
    /** @type {HeldFile} */
    const file = await post('/v1/unpin', { ref: this.item.cid });
    return file.kind === 'copy' ? 'Unpinned. It stays as one of the durable copies.' : 'Unpinned: it stays as cache until its room is needed.';
  }

  confirmRemoval() {
    const keep = button('Keep it', () => this.refresh(), { 'data-key': 'remove' });
    fill(this.actions,
      h('p', {}, 'Remove it from the network? Its copies on all peers are released, and that cannot be undone.'),
      keep, button('Remove everywhere', () => this.act(() => this.remove()), { class: 'danger', 'data-key': 'download' }));
    keep.focus();
  }

  async remove() {
    const { cid, name, publisher } = this.item;
    this.say('Removing…', 'dim');
    /** @type {Removal} */
    const removal = await post('/v1/rm', { ref: publisher ? `./${name}` : cid });
    if (this.element.isConnected) dialog.close();
    if (removal.needed_by) return `Removed the name. The content stays, since ${printable(removal.needed_by)} needs it.`;
    return removal.away ? `Removed; ${count(removal.away, 'holder')} will hear of it when back.` : 'Removed.';
  }
}

/**
 * The gateway has another port, so what it shows runs in another origin.
 * @param {string} bound
 * @param {Item} item
 */
function gatewayLink(bound, item) {
  const url = new URL(`http://${bound}/ipfs/${item.cid.split('/').map(encodeURIComponent).join('/')}`);
  if (['0.0.0.0', '[::]'].includes(url.hostname)) url.hostname = location.hostname;
  if (item.name && !item.folder) url.searchParams.set('filename', item.name.split('/').at(-1) ?? '');
  return url.href;
}

/**
 * Says whether a file that is held in parts is whole in the network.
 * @param {Holder} holder Each one has the same figures of the file.
 */
function wholeness({ of_parts: parts, whole, missing_parts: missing, copies }) {
  if (!parts) return false;
  if (!missing) return h('p', { class: 'dim' }, `Whole, with at least ${count(copies ?? 0, 'copy')} of every part.`);
  const lack = `${missing} of its ${count(parts, 'part')}`;
  return h('p', { class: 'bad' }, whole ? `No durable copy of ${lack} answers.` : `Not whole: no peer that answers has ${lack}.`);
}
