// Uploads files and folders, dropped or picked, as the control API's tree stream.
// A Blob of slices reads each file from disk only as it is sent.

/** @import { PutResult, Status } from './types.js' */

import { Failure, changed, get, put } from './api.js';
import { byId, icon } from './dom.js';
import { cause, count, printable, size } from './format.js';
import { task } from './tray.js';

/** @typedef {File | Map<string, Tree>} Tree */

const frameBytes = 4 << 20;
const metaBytes = 17;

/**
 * @param {string} kind
 * @param {number} length
 */
function header(kind, length) {
  const view = new DataView(new ArrayBuffer(5));
  view.setUint8(0, kind.charCodeAt(0));
  view.setUint32(1, length);
  return view;
}

/**
 * @param {string} name
 * @param {Tree} tree
 * @returns {Generator<BlobPart>}
 */
function* frames(name, tree) {
  const bytes = new TextEncoder().encode(name);
  yield* [header(tree instanceof File ? 'F' : 'E', metaBytes + bytes.length), new Uint8Array(metaBytes), bytes];
  if (tree instanceof File) {
    for (let at = 0; at < tree.size; at += frameBytes) yield* [header('D', Math.min(frameBytes, tree.size - at)), tree.slice(at, at + frameBytes)];
    yield header('D', 0);
    return;
  }
  for (const [inner, subtree] of tree) yield* frames(inner, subtree);
  yield header('L', 0);
}

/**
 * @param {FileSystemEntry} entry
 * @returns {Promise<Tree>}
 */
async function dropped(entry) {
  if (entry.isFile) return new Promise((resolve, reject) => /** @type {FileSystemFileEntry} */ (entry).file(resolve, reject));
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  const folder = new Map();
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const batch = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (batch.length === 0) return folder;
    for (const inner of batch) folder.set(inner.name, await dropped(inner));
  }
}

/** @param {File[]} files Returns the trees at the top, by name. */
function picked(files) {
  /** @type {Map<string, Tree>} */
  const top = new Map();
  for (const file of files) {
    let folder = top;
    for (const name of file.webkitRelativePath.split('/').slice(0, -1)) {
      if (!folder.has(name)) folder.set(name, new Map());
      folder = /** @type {Map<string, Tree>} */ (folder.get(name));
    }
    folder.set(file.name, file);
  }
  return top;
}

/** @param {PutResult} r */
function outcome(r) {
  const unlisted = r.unlisted ? ` Other peers do not see its name yet: ${r.unlisted}.` : '';
  if (r.copies >= r.wanted) return `Shared, with ${count(r.copies, 'copy')}.${unlisted}`;
  const why = r.refused ? `Peers refused the rest: ${r.refused}.` : 'The rest are made as peers join.';
  return `Shared, with ${r.copies} of ${count(r.wanted, 'copy')}. ${why}${unlisted}`;
}

/**
 * A browser may lose a refusal that comes while it is still sending.
 * @param {unknown} error
 * @param {number} bytes
 */
async function explain(error, bytes) {
  /** @type {Status | false} */
  const status = error instanceof Failure && error.code === 'broken' && (await get('/v1/status').catch(() => false));
  const room = status ? Math.max(status.capacity_bytes - status.kept_bytes, 0) : Infinity;
  return bytes > room ? `No space: this peer has room for ${size(room)}.` : cause(error);
}

// One upload at a time leaves the browser's other connections to the page.
let queue = Promise.resolve();
let pending = 0;

/**
 * @param {string} name
 * @param {() => Promise<Tree>} read
 */
function upload(name, read) {
  const abort = new AbortController();
  const shown = task(printable(name), 'Waiting', () => abort.abort());
  pending++;
  queue = queue.then(async () => {
    let stream = new Blob();
    try {
      stream = new Blob([...frames('', await read())]);
      /** @param {number} share */
      const progress = (share) => (share < 1 ? shown.progress(`Sending ${size(stream.size)}`, share) : shown.progress('Making copies'));
      const result = await put(stream, { name, size: String(stream.size) }, progress, abort.signal);
      shown.end(outcome(result), result.refused ? 'bad' : 'good');
    } catch (error) {
      shown.end(await explain(error, stream.size), 'bad');
    }
    pending--;
    changed();
  });
}

/** @param {() => string} prefix Returns what the names begin with. */
export function acceptUploads(prefix) {
  for (const input of /** @type {HTMLInputElement[]} */ ([byId('pick-files'), byId('pick-folder')])) {
    input.addEventListener('change', () => {
      for (const [name, tree] of picked([...(input.files ?? [])])) upload(prefix() + name, async () => tree);
      input.value = '';
    });
  }
  byId('upload').prepend(icon('up'));
  byId('upload').addEventListener('click', () => byId('pick-files').click());

  const overlay = byId('drop');
  document.addEventListener('dragenter', (event) => {
    if (!event.dataTransfer?.types.includes('Files')) return;
    overlay.children[0].textContent = prefix() ? `Drop to share in ${printable(prefix())}` : 'Drop to share with the network';
    overlay.hidden = false;
  });
  overlay.addEventListener('dragleave', () => (overlay.hidden = true));
  document.addEventListener('dragover', (event) => event.preventDefault());
  document.addEventListener('drop', (event) => {
    event.preventDefault();
    overlay.hidden = true;
    for (const item of event.dataTransfer?.items ?? []) {
      const [entry, file] = [item.webkitGetAsEntry(), item.getAsFile()];
      if (entry?.isDirectory) upload(prefix() + entry.name, () => dropped(entry));
      else if (file) upload(prefix() + file.name, async () => file);
    }
  });
  addEventListener('beforeunload', (event) => pending > 0 && event.preventDefault());
}
