// This peer at a glance.

/** @import { Decision, Kind, Lookup, Named, Overview, Peer, Status, Transfer } from './types.js' */

import { openDetails } from './details.js';
import { button, byId, h, show, svg } from './dom.js';
import { clock, count, decisions, sentence, shortID, size, title } from './format.js';
import { showGraph, trace } from './graph.js';
import { drawRing } from './ring.js';

/**
 * @param {Status} status
 * @param {Peer[]} peers
 * @param {Overview} o
 */
export function showOverview(status, peers, o) {
  const chips = [`${status.network} network`, `${count(status.connections, 'peer')} connected`, `policy ${status.policy}`];
  show(byId('identity'), chips, () => [h('code', { title: status.id }, shortID(status.id)), ...chips.map((chip) => h('span', {}, chip))]);
  show(byId('space'), { space: o.space, used: status.used_bytes, capacity: status.capacity_bytes }, space);
  show(byId('traffic'), rates(o), traffic);
  show(byId('found'), { found: o.found, hops: o.hops, mean: o.mean_hops }, found);
  show(byId('copies'), { short: o.short, total: status.short_files, damaged: status.damaged_files, kept: o.space.pinned.files + o.space.copy.files }, copies);
  show(byId('transfers'), o.transfers, (list) => feed(list.map(transfer), 'Nothing is on its way here.'));
  show(byId('lookups'), o.lookups, (list) => feed(list.map(lookup), 'Get a file that another peer holds, and the way to it appears here.'));
  show(byId('decisions'), o.decisions, (list) => feed(list.map(decision), 'No file has passed through this peer on its way to another.'));
  show(byId('ring'), status.ring, drawRing);
  show(byId('alone'), { alone: peers.length === 0, problem: status.problem }, alone);
  showGraph({ id: status.id, load: o.load, access: o.access, degree: peers.length, rtt_ms: 0 }, peers, o.lookups);
}

/**
 * @param {string} figure
 * @param {string} rest
 */
const headline = (figure, rest) => h('p', { class: 'figure' }, h('strong', {}, figure), ` ${rest}`);

/** @param {[key: string, label: string, value: string][]} rows */
const legend = (rows) => h('ul', { class: 'legend' }, rows.map(([key, label, value]) => h('li', { class: key }, label, ' ', h('b', {}, value))));

/** @param {{space: Overview['space'], used: number, capacity: number}} data */
function space({ space, used, capacity }) {
  const kinds = /** @type {Kind[]} */ (['pinned', 'copy', 'cache']);
  const parts = kinds.filter((kind) => space[kind].bytes > 0);
  return [
    headline(size(used), `of ${size(capacity)}`),
    h('div', { class: 'stack' }, parts.map((kind) => h('i', { class: kind, '--share': space[kind].bytes / Math.max(capacity, used) }))),
    legend(kinds.map((kind) => [kind, `${{ pinned: 'pinned', copy: 'copies', cache: 'cache' }[kind]} (${space[kind].files})`, size(space[kind].bytes)])),
  ];
}

const maxSamples = 40;
/** @type {{received: number, sent: number}[]} */
let samples = [];
/** @type {{at: number, received: number, sent: number} | undefined} */
let last;

/** @param {Overview} o Returns the bytes per second between this page's readings. */
function rates(o) {
  const now = { at: performance.now() / 1000, received: o.received, sent: o.sent };
  if (last && now.at - last.at > 0.5) {
    const seconds = now.at - last.at;
    const rate = { received: Math.max(now.received - last.received, 0) / seconds, sent: Math.max(now.sent - last.sent, 0) / seconds };
    samples = [...samples.slice(1 - maxSamples), rate];
    last = now;
  }
  last ??= now;
  return { samples, received: o.received, sent: o.sent };
}

/** @param {ReturnType<typeof rates>} data */
function traffic({ samples, received, sent }) {
  const most = Math.max(1024, ...samples.flatMap((s) => [s.received, s.sent]));
  const now = samples.at(-1) ?? { received: 0, sent: 0 };
  /** @param {'received' | 'sent'} way */
  const area = (way) => {
    const first = maxSamples - samples.length;
    const line = samples.map((s, i) => `L${first + i + 1} ${(30 - (28 * s[way]) / most).toFixed(1)}`).join('');
    return svg('path', { class: way, d: `M-1 34V30H${first}${line}h1V34` });
  };
  return [
    headline(`${size(now.received + now.sent)}/s`, 'just now'),
    svg('svg', { class: 'spark', viewBox: `0 0 ${maxSamples} 31`, preserveAspectRatio: 'none', 'aria-hidden': 'true' }, area('sent'), area('received')),
    legend([['received', 'received', size(received)], ['sent', 'sent', size(sent)]]),
  ];
}

/** @param {{found: Overview['found'], hops: Overview['hops'], mean: number}} data */
function found({ found, hops, mean }) {
  const most = Math.max(1, ...hops.map((b) => b.walks));
  const ways = [[found.walk, 'by walkers'], [found.dht, 'by DHT'], [found.local, 'local'], [found.miss, 'missed']];
  const label = hops.filter((b) => b.walks > 0).map((b) => `${count(b.walks, 'walk')} of up to ${count(b.most, 'hop')}`);
  return [
    headline((found.local + found.walk + found.dht + found.miss).toLocaleString('en'), mean ? `with ${mean.toFixed(1)} hops a walk` : 'since the start'),
    h('div', { class: 'bars', role: 'img', 'aria-label': label.join(', ') || 'no walks' }, hops.map((b) => h('span', { '--share': b.walks / most }, String(b.most)))),
    h('p', { class: 'dim' }, ways.filter(([n]) => n).map((way) => way.join('\u00a0')).join(', ') || 'The bars count walks by their hops.'),
  ];
}

/** @param {{short: Overview['short'], total: number, damaged: number, kept: number}} data */
function copies({ short, total, damaged, kept }) {
  const repairing = damaged > 0 && h('p', { class: 'bad' }, `${count(damaged, 'damaged file')} being repaired`);
  if (short.length === 0) {
    const note = kept ? `This peer keeps ${count(kept, 'file')} for good, pinned or as a durable copy.` : 'This peer keeps no file for good yet.';
    return [headline('No file', 'short of copies'), repairing, h('p', { class: 'dim' }, note)];
  }
  const rows = short.map((f) =>
    h('li', {}, fileButton(f, 'short'), h('span', { class: 'pips', role: 'img', 'aria-label': `${f.copies} of ${f.wanted} copies`, title: `${f.copies} of ${f.wanted} copies` },
      Array.from({ length: f.wanted }, (_, i) => h('i', { class: i < f.copies && 'on' })))));
  return [headline(count(total, 'file'), 'short of copies'), repairing, h('ul', { class: 'short' }, rows)];
}

/**
 * @param {Named} file
 * @param {string} key
 */
const fileButton = (file, key) =>
  button(title(file), () => openDetails({ cid: file.cid, name: file.name }), { class: file.name ? 'link' : 'link mono', 'data-key': key + file.cid });

/**
 * @param {HTMLElement[]} rows
 * @param {string} none
 */
const feed = (rows, none) => (rows.length ? h('ul', {}, rows) : h('p', { class: 'none' }, none));

/** @param {Transfer} t */
function transfer(t) {
  const amount = t.received === 0 ? 'searching' : size(t.received) + (t.total ? ` of ${size(t.total)}` : '');
  return h('li', {},
    fileButton(t, ''), t.background && h('span', { class: 'badge' }, 'background'), h('span', { class: 'dim end' }, amount),
    h('progress', { 'aria-label': title(t), value: t.total ? t.received / t.total : undefined }));
}

/** @param {Lookup} l */
function lookup(l) {
  const outcome = { walk: count(l.path.length, 'hop'), dht: 'through the DHT', miss: 'not found' }[l.result];
  const point = () => trace(l);
  const leave = () => trace(undefined);
  return h('li', { onmouseenter: point, onfocusin: point, onmouseleave: leave, onfocusout: leave },
    h('time', {}, clock(l.at)), fileButton(l, l.at),
    h('ol', { class: 'trail' }, l.path.map((hop) =>
      h('li', { class: hop.decision, title: decisions[hop.decision] }, shortID(hop.id), h('span', { class: 'unseen' }, ` ${decisions[hop.decision]}`)))),
    h('span', { class: l.result === 'miss' ? 'bad end' : 'dim end' }, outcome));
}

/** @param {Decision} d */
const decision = (d) =>
  h('li', {}, h('time', {}, clock(d.at)), fileButton(d, d.at), h('span', { class: `badge end ${d.decision}`, title: decisions[d.decision] }, d.decision.replace('_', ' ')));

/** @param {{alone: boolean, problem?: string}} data */
const alone = ({ alone, problem }) =>
  alone && h('p', { class: 'none' }, problem ? sentence(problem) : ['No neighbours yet. Run ', h('code', {}, 'peerctl invite'), ' here, and ', h('code', {}, 'peerd --join INVITE'), ' on another machine.']);
