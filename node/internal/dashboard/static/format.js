// Writes figures and names as peerctl does.

/** @import { Named } from './types.js' */

/** @param {number} bytes */
export function size(bytes) {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  const value = bytes / 1024 ** power;
  return `${value.toFixed(power > 0 && value < 10 ? 1 : 0)} ${units[power]}`;
}

/** @param {number} share */
export const percent = (share) => (share > 0 && share < 0.005 ? '<1%' : `${Math.round(100 * share)}%`);

/**
 * @param {number} n
 * @param {string} noun
 */
export const count = (n, noun) => `${n.toLocaleString('en')} ${n === 1 ? noun : noun.replace(/y$/, 'ie') + 's'}`;

/** @param {string} at */
export const clock = (at) => new Date(at).toLocaleTimeString([], { hour12: false });

/** @param {string} id All peer IDs begin alike. */
export const shortID = (id) => id.slice(-6);

/** @param {string} text Shows the characters that would hide or reorder the others. */
export const printable = (text) =>
  text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, '0')}`);

/** @param {Named} file */
export const title = (file) => printable(file.name) || `${file.cid.slice(0, 7)}…${file.cid.slice(-8)}`;

/** @param {string} text */
export const sentence = (text) => printable(text).replace(/^./, (c) => c.toUpperCase()).replace(/(?<![.?])$/, '.');

/** @param {unknown} error */
export const cause = (error) => sentence(error instanceof Error ? error.message : String(error));

/** @type {Record<string, string>} */
export const decisions = {
  kept: 'kept a replica',
  declined: 'declined a replica',
  held: 'held it already',
  no_room: 'had no room',
  unspecified: 'passed the search on',
  passed: 'offered it to another',
  referred: 'referred the read',
  served: 'served it',
};

/**
 * How a peer holds a file.
 * @param {{kind?: string, parts?: number, of_parts?: number}} held
 */
export const holding = ({ kind, parts, of_parts: all }) => (kind === 'part' ? `${parts} of ${count(all ?? 0, 'part')}` : kind);
