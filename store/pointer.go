package store

import (
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"hash/crc32"
	"strconv"
	"strings"
)

const (
	// maxBlockBytes keeps a damaged pointer from asking for much memory.
	maxBlockBytes = 16 << 20
	// A folder holds the files of 1<<folderBits consecutive serial numbers.
	folderBits = 12
	folderMask = 1<<folderBits - 1
	packExt    = ".pack"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// pointer says where a block's bytes are. A serial number is never used twice,
// so removing an old file cannot hit a newer one.
type pointer struct {
	serial    uint64
	size, crc uint32
	packed    bool
	offset    uint32
}

func pointerTo(serial uint64, data []byte) pointer {
	return pointer{serial: serial, size: uint32(len(data)), crc: crc32.Checksum(data, castagnoli)}
}

func pointerInPack(serial uint64, offset uint32, data []byte) pointer {
	p := pointerTo(serial, data)
	p.packed, p.offset = true, offset
	return p
}

func (p pointer) encode() []byte {
	raw := binary.BigEndian.AppendUint64(make([]byte, 0, 20), p.serial)
	raw = binary.BigEndian.AppendUint32(raw, p.size)
	raw = binary.BigEndian.AppendUint32(raw, p.crc)
	if p.packed {
		raw = binary.BigEndian.AppendUint32(raw, p.offset)
	}
	return raw
}

func decodePointer(raw []byte) (p pointer, valid bool) {
	if len(raw) != 16 && len(raw) != 20 {
		return p, false
	}
	p = pointer{serial: binary.BigEndian.Uint64(raw), size: binary.BigEndian.Uint32(raw[8:]), crc: binary.BigEndian.Uint32(raw[12:])}
	if len(raw) == 20 {
		p.packed, p.offset = true, binary.BigEndian.Uint32(raw[16:])
	}
	return p, p.size <= maxBlockBytes
}

// nextFolder returns the first serial number of the folder after that of a serial.
func nextFolder(serial uint64) uint64 { return (serial | folderMask) + 1 }

func folderName(serial uint64) string { return fmt.Sprintf("%04x", serial>>folderBits) }

// parseFolderName returns a folder's first serial number.
func parseFolderName(name string) (serial uint64, ours bool) {
	number, err := strconv.ParseUint(name, 16, 63-folderBits)
	return number << folderBits, err == nil && name == folderName(number<<folderBits)
}

// name returns the path of the block's file below the folder of large blocks, with a slash.
func (p pointer) name(hash []byte) string {
	if p.packed {
		return packName(p.serial)
	}
	return fmt.Sprintf("%s/%03x-%x", folderName(p.serial), p.serial&folderMask, hash)
}

func packName(serial uint64) string {
	return fmt.Sprintf("%s/%03x%s", folderName(serial), serial&folderMask, packExt)
}

// parseFileName reads the last element of a name. It returns the low bits of
// the serial number, and the block's hash, which is nil for a pack.
func parseFileName(name string) (low uint64, hash []byte, ours bool) {
	digits, isPack := strings.CutSuffix(name, packExt)
	if !isPack {
		var hashDigits string
		digits, hashDigits, _ = strings.Cut(name, "-")
		var err error
		hash, err = hex.DecodeString(hashDigits)
		if err != nil || len(hash) == 0 {
			return 0, nil, false
		}
	}
	low, err := strconv.ParseUint(digits, 16, folderBits)
	return low, hash, err == nil
}
