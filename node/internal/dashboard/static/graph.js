// The neighbourhood: this peer, its neighbours coloured by load, and the latest walk.
// Gossip tells only a neighbour's load and degree, so the peers beyond are dots.

/** @import { Lookup, Peer } from './types.js' */

import { byId, fill, set, show, svg } from './dom.js';
import { count, decisions, percent, shortID } from './format.js';

/** @typedef {{x: number, y: number}} Point */

const maxStubs = 9;
/** A walk is drawn with its first maxSteps - 1 peers and its holder. */
const maxSteps = 4;

const links = svg('g');
const walk = svg('g', { class: 'walk' });
const nodes = svg('g');
const canvas = svg('svg', { role: 'group', 'aria-label': 'This peer and its neighbours' }, links, walk, nodes);
byId('graph').append(canvas);

/** @type {Map<string, SVGGElement>} */
const drawn = new Map();
/** @type {{self: Peer, peers: Peer[], lookups: Lookup[]} | undefined} */
let state;
/** @type {Lookup | undefined} */
let traced;
let pointed = '';

/**
 * @param {Peer} self
 * @param {Peer[]} peers
 * @param {Lookup[]} lookups
 */
export function showGraph(self, peers, lookups) {
  state = { self, peers, lookups };
  draw();
}

/** @param {Lookup | undefined} lookup Shows this walk in place of the latest. */
export function trace(lookup) {
  traced = lookup;
  draw();
}

/** @param {number} share From blue for 0, through green and yellow, to red for 1. */
function heat(share) {
  const t = Math.min(Math.max(share, 0), 1);
  return `oklch(${0.72 + 0.14 * Math.exp(-(((t - 0.6) / 0.22) ** 2))} 0.15 ${255 - 230 * t ** 0.85})`;
}

function draw() {
  if (!state) return;
  const { self, peers, lookups } = state;
  const { clientWidth: width, clientHeight: height } = byId('graph');
  if (!width) return;
  set(canvas, { viewBox: `${-width / 2} ${-height / 2} ${width} ${height}` });
  /** @type {(turn: number, distance: number) => Point} */
  const at = (turn, distance) => ({ x: Math.cos(turn) * distance * (width / 2 - 24), y: Math.sin(turn) * distance * (height / 2 - 14) });
  const slice = (2 * Math.PI) / Math.max(peers.length, 1);
  /** @param {number} i */
  const angle = (i) => slice * i + 0.3;
  const ids = new Set(peers.map((p) => p.id));
  const crowded = peers.length > 12;
  const places = peers.map((_, i) => at(angle(i), crowded && i % 2 ? 0.72 : crowded ? 0.48 : 0.6));

  show(links, [places, peers.map((p) => p.degree)], () => peers.flatMap((p, i) => {
    const stubs = Math.min(p.degree - 1, maxStubs);
    const ends = Array.from({ length: stubs }, (_, j) => at(angle(i) + ((j + 0.5) / stubs - 0.5) * Math.min(0.85 * slice, 0.16 * stubs), j % 2 ? 0.9 : 0.98));
    return [line({ x: 0, y: 0 }, places[i], 'link'), ...ends.flatMap((end) => [line(places[i], end, 'stub'), svg('circle', { class: 'beyond', cx: end.x, cy: end.y, r: 3 })])];
  }));

  const byAccess = byId('heat').querySelector('input:checked')?.getAttribute('value') === 'access';
  const busiest = Math.max(1, self.access, ...peers.map((p) => p.access));
  const radius = Math.max(11, Math.min(24, width / 18, (0.6 * Math.min(width, height)) / Math.max(peers.length, 1) ** 0.9));
  [self, ...peers].forEach((p, i) => {
    const label = byAccess ? p.access.toFixed(0) : percent(p.load);
    drawPeer(p, places[i - 1] ?? { x: 0, y: 0 }, i ? radius : radius * 1.3, heat(byAccess ? p.access / busiest : p.load), label, i === 0);
  });
  for (const [id, node] of drawn) {
    if (id === self.id || ids.has(id)) continue;
    node.remove();
    drawn.delete(id);
  }

  const path = (traced ?? lookups.find((l) => l.path.length > 0))?.path ?? [];
  const first = peers.findIndex((p) => p.id === path[0]?.id);
  const steps = path.length > maxSteps ? [...path.slice(0, maxSteps - 1), ...path.slice(-1)] : path;
  const points = first < 0 ? [] : steps.map((hop, i) =>
    places[peers.findIndex((p) => p.id === hop.id)] ?? at(angle(first) + 0.32 * i, 0.95));
  show(walk, [points, steps], () => drawWalk(points, steps.map((hop) => (ids.has(hop.id) ? undefined : hop))));

  byId('cold').textContent = byAccess ? 'idle' : 'empty';
  byId('hot').textContent = byAccess ? 'busiest' : 'full';
  const told = [self, ...peers].find((p) => p.id === pointed);
  byId('pointed').textContent = told ? describe(told, told === self) : count(peers.length, 'neighbour') + (points.length ? '; the dashes follow a walk' : '');
}

/**
 * @param {Point} from
 * @param {Point} to
 * @param {string} kind
 */
const line = (from, to, kind) => svg('line', { class: kind, x1: from.x, y1: from.y, x2: to.x, y2: to.y });

/**
 * @param {Point[]} points
 * @param {(Lookup['path'][number] | undefined)[]} strangers The peers at those points that are no neighbours.
 */
const drawWalk = (points, strangers) => [
  svg('polyline', { points: ['0,0', ...points.map((p) => `${p.x},${p.y}`)].join(' ') }),
  ...points.map((p, i) => {
    const hop = strangers[i];
    return hop && svg('circle', { class: hop.decision, cx: p.x, cy: p.y, r: 7 }, svg('title', {}, `${shortID(hop.id)} ${decisions[hop.decision]}`));
  }),
];

/**
 * @param {Peer} p
 * @param {boolean} self
 */
const describe = (p, self) =>
  `${self ? 'This peer' : shortID(p.id)}: ${percent(p.load)} full, ${count(Math.round(p.access), 'recent request')}, ${count(p.degree, 'neighbour')}` +
  (p.rtt_ms ? `, ${p.rtt_ms.toFixed(1)} ms away` : '');

/**
 * A peer's element lasts, so that its place and colour can glide.
 * @param {Peer} p
 * @param {Point} place
 * @param {number} radius
 * @param {string} colour
 * @param {string} label
 * @param {boolean} self
 */
function drawPeer(p, place, radius, colour, label, self) {
  let node = drawn.get(p.id);
  if (!node) {
    /** @param {string} id */
    const point = (id) => () => {
      pointed = id;
      draw();
    };
    node = svg('g', { class: self ? 'peer self' : 'peer', tabindex: 0, role: 'img', onmouseenter: point(p.id), onmouseleave: point(''), onfocus: point(p.id), onblur: point('') },
      svg('circle', { class: 'glow' }), svg('circle', { class: 'body' }), svg('text', { class: 'value' }),
      svg('text', { class: 'id' }, self ? 'this peer' : shortID(p.id)));
    drawn.set(p.id, nodes.appendChild(node));
  }
  const [glow, body, value, id] = /** @type {SVGElement[]} */ ([...node.children]);
  set(node, { '--x': `${place.x}px`, '--y': `${place.y}px`, '--heat': colour, 'aria-label': describe(p, self) });
  set(glow, { r: radius * 1.7 });
  set(body, { r: radius });
  set(id, { y: radius + 15 });
  fill(set(value, { 'font-size': radius * 0.52 }), label);
}

byId('heat').addEventListener('change', draw);
new ResizeObserver(draw).observe(byId('graph'));
