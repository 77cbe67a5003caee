package kv

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
)

// A frame of the journal is, with numbers in big-endian order:
//
//	magic (4 bytes), CRC-32C (4), length of the rows (4), kind (1), state (24), rows
//
// A row is the key's length as a varint, the key, the value's length plus one as
// a varint, and the value; a zero there deletes the key. The CRC covers all that
// follows it, and starts from the frame's offset in the file. So the bytes of a
// frame inside some user's file do not pass for one when a reader searches past damage.
const (
	frameMagic  = "\xf0pdj"
	crcAt       = 4
	lengthAt    = 8
	kindAt      = 12
	stateAt     = 13
	headerBytes = stateAt + stateBytes
)

type frameKind byte

const (
	// snapshotFrame has some of the rows that the journal begins with. Of its state, only the sequence is set.
	snapshotFrame frameKind = 1
	// baseFrame ends the snapshot, and has its state.
	baseFrame frameKind = 2
	// commitFrame has the rows of one commit, and the state after it.
	commitFrame frameKind = 3
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

type frame struct {
	kind  frameKind
	state state
	rows  []byte
}

// appendTo encodes the frame for an offset in the journal.
func (f frame) appendTo(buf []byte, offset int64) []byte {
	start := len(buf)
	buf = append(buf, frameMagic...)
	buf = binary.BigEndian.AppendUint32(buf, 0)
	buf = binary.BigEndian.AppendUint32(buf, uint32(len(f.rows)))
	buf = append(buf, byte(f.kind))
	buf = f.state.appendTo(buf)
	buf = append(buf, f.rows...)
	binary.BigEndian.PutUint32(buf[start+crcAt:], frameCRC(buf[start:], offset))
	return buf
}

func frameCRC(encoded []byte, offset int64) uint32 {
	return crc32.Update(uint32(offset), castagnoli, encoded[lengthAt:])
}

func appendRow(buf []byte, r row) []byte {
	buf = binary.AppendUvarint(buf, uint64(len(r.key)))
	buf = append(buf, r.key...)
	if r.value == nil {
		return append(buf, 0)
	}
	buf = binary.AppendUvarint(buf, uint64(len(r.value))+1)
	return append(buf, r.value...)
}

var errBadRows = errors.New("a frame of the journal passes its checksum, but its rows are malformed")

// decodeRows returns rows that share the memory of raw.
func decodeRows(raw []byte) (rows []row, err error) {
	for len(raw) > 0 {
		keyLength, n := binary.Uvarint(raw)
		keyFits := n > 0 && keyLength > 0 && keyLength <= uint64(len(raw)-n)
		if !keyFits {
			return nil, errBadRows
		}
		r := row{key: raw[n:][:keyLength]}
		raw = raw[n:][keyLength:]
		valueTag, n := binary.Uvarint(raw)
		if n <= 0 || valueTag > uint64(len(raw)-n)+1 {
			return nil, errBadRows
		}
		raw = raw[n:]
		if valueTag > 0 {
			r.value, raw = raw[:valueTag-1], raw[valueTag-1:]
		}
		rows = append(rows, r)
	}
	return rows, nil
}

// readAheadBytes is how much a frameReader reads at once.
const readAheadBytes = 256 << 10

// frameReader finds the intact frames of a journal, also those after damage.
type frameReader struct {
	file io.ReaderAt
	size int64
	// offset is where the last frame ended.
	offset int64
	// err is the first read that failed. Its bytes count as zeros, and so as damage.
	err error

	buffer   []byte
	bufferAt int64
}

// next returns the next intact frame, whose rows last until the following call,
// and whether bytes were skipped to reach it.
func (r *frameReader) next() (f frame, skipped, found bool) {
	for at := r.offset; at+headerBytes <= r.size; at = r.findMagic(at + 1) {
		f, intact := r.frameAt(at)
		if intact {
			skipped = at != r.offset
			r.offset = at + headerBytes + int64(len(f.rows))
			return f, skipped, true
		}
	}
	return frame{}, false, false
}

func (r *frameReader) frameAt(at int64) (f frame, intact bool) {
	header := r.read(at, headerBytes)
	length := headerBytes + int64(binary.BigEndian.Uint32(header[lengthAt:]))
	if string(header[:crcAt]) != frameMagic || at+length > r.size {
		return frame{}, false
	}
	raw := r.read(at, length)[:length]
	if binary.BigEndian.Uint32(raw[crcAt:]) != frameCRC(raw, at) {
		return frame{}, false
	}
	return frame{kind: frameKind(raw[kindAt]), state: decodeState(raw[stateAt:]), rows: raw[headerBytes:]}, true
}

// findMagic returns the next offset at which a frame may begin, or the file's size.
func (r *frameReader) findMagic(at int64) int64 {
	for at+headerBytes <= r.size {
		window := r.read(at, headerBytes)
		if i := bytes.Index(window, []byte(frameMagic)); i >= 0 {
			return at + int64(i)
		}
		at += int64(len(window) - len(frameMagic) + 1)
	}
	return r.size
}

// read returns at least n bytes from an offset. The file must have that many.
func (r *frameReader) read(at, n int64) []byte {
	if at < r.bufferAt || at+n > r.bufferAt+int64(len(r.buffer)) {
		length := min(max(n, readAheadBytes), r.size-at)
		if int64(cap(r.buffer)) < length {
			r.buffer = make([]byte, length)
		}
		r.buffer, r.bufferAt = r.buffer[:length], at
		filled, err := r.file.ReadAt(r.buffer, at)
		if filled < len(r.buffer) {
			clear(r.buffer[filled:])
			r.err = cmp.Or(r.err, err)
		}
	}
	return r.buffer[at-r.bufferAt:]
}
