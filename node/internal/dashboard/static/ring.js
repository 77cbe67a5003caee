// This peer's place on the name ring, drawn on a dial of the alphabet.

/** @import { Ring } from './types.js' */

import { h, svg } from './dom.js';
import { count, printable, shortID } from './format.js';

/** Runs of characters in order, and the share of the dial that each gets. */
const runs = [
  { first: 0, length: 48, share: 0.02 },
  { first: 48, length: 17, share: 0.08 },
  { first: 65, length: 32, share: 0.16 },
  { first: 97, length: 26, share: 0.68 },
  { first: 123, length: 0x3000, share: 0.06 },
];

/** @param {string} name Returns its place from 0 to 1, which keeps the order of names. */
function place(name) {
  let [at, scale] = [0, 1];
  for (const character of [...name].slice(0, 4)) {
    const code = character.codePointAt(0) ?? 0;
    for (const run of runs) at += scale * run.share * Math.min(Math.max((code - run.first) / run.length, 0), 1);
    const own = runs.findLast((run) => run.first <= code) ?? runs[0];
    scale *= own.share / own.length;
  }
  return at;
}

/** @param {Ring} ring */
export function drawRing(ring) {
  if (!ring.joined) return h('p', { class: 'none' }, 'This peer has not joined the ring yet, so it lists no names.');
  const alone = !ring.successor;
  const [from, to] = [place(ring.from), place(ring.to)];
  const length = alone ? 1 : Math.max(to - from + (to < from || (to === from && ring.to <= ring.from) ? 1 : 0), 0.004);
  const letters = [...'0Aaeimquy'].map((letter) => {
    const angle = 2 * Math.PI * place(letter);
    return svg('text', { class: 'letter', x: 66 * Math.sin(angle), y: -66 * Math.cos(angle) }, letter);
  });
  /** @param {string} key */
  const bound = (key) => h('code', { title: printable(key) }, printable(key) || 'the start');
  const rows = alone ? [['Owns', 'every name']] : [
    ['From', bound(ring.from)], ['To', bound(ring.to)],
    ['Follows', h('code', { title: ring.predecessor }, shortID(ring.predecessor))],
    ['Precedes', h('code', { title: ring.successor }, shortID(ring.successor))],
  ];
  return [
    svg('svg', { viewBox: '-74 -74 148 148', role: 'img', 'aria-label': `This peer owns ${count(ring.records, 'name')}` },
      svg('circle', { class: 'track', r: 50 }),
      svg('circle', { class: 'owned', r: 50, pathLength: 1, 'stroke-dasharray': `${length} 1`, transform: `rotate(${360 * from - 90})` }),
      letters, svg('text', { class: 'total', y: -5 }, ring.records.toLocaleString('en')), svg('text', { y: 15 }, ring.records === 1 ? 'name' : 'names')),
    h('dl', {},
      [...rows, ['Keeps', count(ring.kept, 'record')]].flatMap(([term, value]) => [h('dt', {}, term), h('dd', {}, value)]),
      !ring.whole && [h('dt', {}, 'Lacks'), h('dd', { class: 'bad' }, 'some records')],
      ring.unlisted > 0 && [h('dt', {}, 'Sending'), h('dd', {}, count(ring.unlisted, 'name'))]),
  ];
}
