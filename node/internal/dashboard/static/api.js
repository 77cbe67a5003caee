// Talks to the daemon. The token leaves the address bar at once, and travels only in a header.

/** @import { Item, Listing, PutResult } from './types.js' */

const linked = new URLSearchParams(location.search).get('token');
if (linked) history.replaceState(null, '', `/${location.hash}`);

/**
 * Reads a stored value, or stores one. A browser may forbid storage.
 * @param {string} key
 * @param {string | null} [value]
 */
export function stored(key, value) {
  try {
    if (value) localStorage.setItem(key, value);
    return localStorage.getItem(key);
  } catch {
    return value ?? null;
  }
}

const authorization = `Bearer ${stored('token', linked) ?? ''}`;
const unreachable = 'the daemon does not answer; check that peerd is running';

export class Failure extends Error {
  /** @param {{code?: string, error?: string}} body */
  constructor(body) {
    super(body.error ?? 'the daemon gave an answer that this page cannot read; reload it');
    this.code = body.code ?? 'failed';
  }
}

/**
 * @param {string} method
 * @param {string} route
 * @param {Record<string, string>} query
 */
async function request(method, route, query) {
  const response = await fetch(`${route}?${new URLSearchParams(query)}`, { method, headers: { authorization } }).catch(() => {
    throw new Failure({ code: 'no_daemon', error: unreachable });
  });
  if (!response.ok) throw new Failure(await response.json().catch(() => ({})));
  return response;
}

/**
 * @template T
 * @param {string} route
 * @param {Record<string, string>} query
 * @returns {Promise<T>}
 */
export const get = async (route, query = {}) => (await request('GET', route, query)).json();

/**
 * @template T
 * @param {string} route
 * @param {Record<string, string>} query
 * @returns {Promise<T>}
 */
export const post = async (route, query) => (await request('POST', route, query)).json();

/**
 * Reads a listing: a line of JSON for each page, and last its end or an error.
 * @param {string} route
 * @param {Record<string, string>} query
 * @returns {Promise<Listing>}
 */
export async function list(route, query) {
  const text = await (await request('GET', route, query)).text();
  /** @type {{entries?: Item[], end?: boolean, error?: {code: string, error: string}}[]} */
  const pages = text.trim().split('\n').map((line) => JSON.parse(line));
  const { end, error } = pages[pages.length - 1];
  if (!end && error?.code !== 'partial') throw new Failure(error ?? {});
  return { items: pages.flatMap((page) => page.entries ?? []), partial: error?.error };
}

/**
 * Pins a file. The answer is a tree stream of notes alone: a kind, a length, and JSON.
 * @param {Item} item
 * @param {(share: number) => void} progress
 */
export async function pin({ cid, name }, progress) {
  const reader = /** @type {ReadableStream<Uint8Array>} */ ((await request('POST', '/v1/pin', { ref: cid, name })).body).getReader();
  let unread = new Uint8Array();
  let total = 1;
  for (;;) {
    const end = unread.length < 5 ? Infinity : 5 + new DataView(unread.buffer).getUint32(1);
    if (unread.length < end) {
      const { value } = await reader.read().catch(() => ({ value: undefined }));
      if (!value) throw new Failure({ error: 'the daemon stopped before it had finished' });
      unread = new Uint8Array([...unread, ...value]);
      continue;
    }
    /** @type {{start?: {size: number}, passed?: number, result?: object, error?: {code: string, error: string}}} */
    const note = JSON.parse(new TextDecoder().decode(unread.subarray(5, end)));
    unread = unread.slice(end);
    if (note.error) throw new Failure(note.error);
    if (note.result) return;
    total = note.start?.size || total;
    progress(Math.min((note.passed ?? 0) / total, 1));
  }
}

/**
 * Puts a tree stream. Only XMLHttpRequest tells of an upload's progress.
 * @param {Blob} stream
 * @param {Record<string, string>} query
 * @param {(share: number) => void} progress
 * @param {AbortSignal} signal
 * @returns {Promise<PutResult>}
 */
export const put = (stream, query, progress, signal) =>
  new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const xhr = new XMLHttpRequest();
    xhr.open('POST', `/v1/put?${new URLSearchParams(query)}`);
    xhr.setRequestHeader('authorization', authorization);
    xhr.responseType = 'json';
    xhr.upload.onprogress = (event) => progress(event.loaded / stream.size);
    xhr.onload = () => (xhr.status === 200 ? resolve(xhr.response) : reject(new Failure(xhr.response ?? {})));
    xhr.onerror = xhr.onabort = () => reject(new Failure({ code: 'broken', error: 'the upload broke off: a file could not be read, or peerd has stopped' }));
    signal.onabort = () => xhr.abort();
    xhr.send(stream);
  });

/** Tells the views that this page has changed what the peer holds. */
export const changed = () => void document.dispatchEvent(new Event('fileschanged'));
