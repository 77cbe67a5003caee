// What the daemon answers. This file holds only types, and is never loaded.

/**
 * @typedef {'pinned' | 'copy' | 'cache'} Kind
 *
 * @typedef {object} Status
 * @property {string} id
 * @property {string} version
 * @property {string} network
 * @property {string} gateway
 * @property {string} policy
 * @property {string} [problem]
 * @property {number} connections
 * @property {number} downloads
 * @property {number} used_bytes
 * @property {number} kept_bytes
 * @property {number} capacity_bytes
 * @property {number} short_files
 * @property {number} damaged_files
 * @property {Ring} ring
 *
 * @typedef {object} Ring
 * @property {boolean} joined
 * @property {string} from
 * @property {string} to
 * @property {string} predecessor
 * @property {string} successor
 * @property {number} records
 * @property {number} kept
 * @property {boolean} whole
 * @property {number} unlisted
 *
 * @typedef {{id: string, load: number, access: number, degree: number, rtt_ms: number}} Peer
 * @typedef {{cid: string, name: string}} Named
 * @typedef {{id: string, decision: string}} Hop
 * @typedef {Named & {at: string, result: 'walk' | 'dht' | 'miss', path: Hop[]}} Lookup
 * @typedef {Named & {at: string, decision: string}} Decision
 * @typedef {Named & {background: boolean, received: number, total: number}} Transfer
 *
 * @typedef {object} Overview
 * @property {number} load
 * @property {number} access
 * @property {Record<Kind, {files: number, bytes: number}>} space
 * @property {number} sent
 * @property {number} received
 * @property {Record<'local' | 'walk' | 'dht' | 'miss', number>} found
 * @property {{most: number, walks: number}[]} hops
 * @property {number} mean_hops
 * @property {(Named & {copies: number, wanted: number})[]} short
 * @property {Transfer[]} transfers
 * @property {Lookup[]} lookups
 * @property {Decision[]} decisions
 *
 * What one peer keeps of a file that is held in parts.
 * @typedef {{parts?: number, of_parts?: number, part_bytes?: number}} Share
 *
 * @typedef {Named & Share & {size: number, kind: Kind | 'part', damaged: boolean, published: boolean}} HeldFile
 * @typedef {Share & {id: string, kind: Kind | 'part', self: boolean, whole: boolean, missing_parts?: number, copies?: number}} Holder
 * @typedef {{cid: string, copies: number, wanted: number, refused?: string, unlisted?: string}} PutResult
 * @typedef {{away: number, needed_by?: string}} Removal
 *
 * Something that can be got: a name on the ring, a file on this peer, or a pasted CID.
 * @typedef {Named & {size?: number, folder?: boolean, publisher?: string, tags?: string[]}} Item
 * @typedef {{items: Item[], partial?: string}} Listing
 */

export {};
