package datadir

import (
	"bytes"
	"fmt"
	"os"
	"strings"

	"github.com/libp2p/go-libp2p/core/pnet"

	"peerd/internal/text"
)

// KeyFile holds the key of a private network.
const KeyFile = "swarm.key"

const keyLayout = "expected the lines /key/swarm/psk/1.0.0/, /base16/ and 64 hexadecimal digits"

// keyState is what swarm.key and its spare say.
type keyState struct {
	raw []byte // the file's content; nil if it is missing
	// inFile and inSpare are nil where there is no sound key.
	inFile, inSpare []byte
}

func (d *Dir) readKeyState() (keyState, error) {
	raw, err := d.read(KeyFile)
	s := keyState{raw: raw, inFile: parseKey(raw), inSpare: parseKey(d.spare(KeyFile))}
	// The file has no checksum, and a flipped bit often turns one digit into another.
	// A key that was really replaced differs in about half of its bits.
	if s.inFile != nil && oneBitApart(formatKey(s.inFile), formatKey(s.inSpare)) {
		s.inFile = nil
	}
	return s, err
}

func (s keyState) missing() bool { return s.raw == nil }
func (s keyState) damaged() bool { return s.raw != nil && s.inFile == nil }
func (s keyState) replaced() bool {
	return s.inFile != nil && s.inSpare != nil && !bytes.Equal(s.inFile, s.inSpare)
}

// saveKey makes swarm.key hold key, or removes it for nil. It fails only if the
// next start would not find that key.
func (d *Dir) saveKey(key []byte) error {
	s, err := d.readKeyState()
	if err != nil {
		return err
	}
	inFile := key != nil && bytes.Equal(key, s.inFile)
	for _, old := range [][]byte{s.inSpare, s.inFile} {
		if old == nil || bytes.Equal(old, key) {
			continue
		}
		err := d.keepOld(KeyFile, formatKey(old))
		if err != nil && inFile {
			d.warn(KeyFile, "the network key was replaced, and the one before stays in the spare for now", "error", err)
			return nil
		}
		if err != nil {
			return fmt.Errorf("keep the network key that is being replaced: %w", err)
		}
	}
	spareHadAnother := s.inSpare != nil && !bytes.Equal(key, s.inSpare)
	fileHadAnother := s.inFile != nil && !inFile
	if spareHadAnother || fileHadAnother {
		d.warn(KeyFile, "the NETWORK KEY HAS CHANGED, so this peer cannot reach those that still have the one before; "+
			"if you did not mean that, start it once with --network-key and the file that is kept", "kept", d.Path(KeyFile+oldExt))
	}

	switch {
	case key == nil:
		return d.remove(KeyFile, KeyFile+spareExt)
	case inFile: // however an editor has saved it
	case s.inFile == nil && bytes.Equal(key, s.inSpare):
		d.repair(KeyFile, s.raw, formatKey(key))
	default:
		if err := d.write(KeyFile, formatKey(key)); err != nil {
			return err
		}
	}
	d.saveSpare(KeyFile, formatKey(key))
	return nil
}

func formatKey(key []byte) []byte {
	return fmt.Appendf(nil, "/key/swarm/psk/1.0.0/\n/base16/\n%x\n", key)
}

// ReadKey reads a file in the swarm.key format, however an editor saved it.
func ReadKey(path string) ([]byte, error) {
	raw, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	key := parseKey(raw)
	if key == nil {
		return nil, fmt.Errorf("%s is not a network key: %s", path, keyLayout)
	}
	return key, nil
}

// parseKey returns nil for anything but a key.
func parseKey(raw []byte) []byte {
	if key, err := pnet.DecodeV1PSK(bytes.NewReader(raw)); err == nil {
		return key
	}
	if s, err := text.Decode(raw); err == nil {
		if key, err := pnet.DecodeV1PSK(strings.NewReader(strings.Join(strings.Fields(s), "\n"))); err == nil {
			return key
		}
	}
	return nil
}
