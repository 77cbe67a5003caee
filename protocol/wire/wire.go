// Package wire defines the messages that peers exchange, their framing, and
// the limits on them. docs/internals/protocol.md is the specification.
package wire

//go:generate sh -c "protoc --go_out=. --go_opt=paths=source_relative *.proto"

import (
	"bufio"
	"errors"
	"fmt"
	"io"

	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// Protocol IDs of the streams between peers.
const (
	EnvelopeProtocol = "/peerd/envelope/1.0.0"
	LinkProtocol     = "/peerd/link/1.0.0"
	MessageProtocol  = "/peerd/message/1.0.0"
	TransferProtocol = "/peerd/transfer/1.0.0"
	KeyedTLSProtocol = "/peerd/tls/1.0.0" // a security protocol, negotiated under the network key
	DHTPrefix        = "/peerd"
)

// Limits on what a peer may send.
const (
	MaxMessageBytes   = 256 << 10
	MaxBlockBytes     = 2 << 20
	MaxInlineBytes    = 32 << 10 // a file that rides inside a Hit
	MaxIDBytes        = 128      // a key or a peer ID
	MaxAddrs          = 16       // in a Contact
	MaxAddrBytes      = 512
	MaxWalkers        = 64
	MaxTTL            = 1000   // also bounds a route and a trail
	MaxWants          = 1024   // in one Want
	MaxPatienceMillis = 15_000 // for a block that was referred
)

// Limits on a neighbour's filter.
const (
	MaxFilterChanges = 16 << 10  // in each list of one Filter
	MaxFilterSize    = 256 << 10 // fingerprints kept for one neighbour
)

// ErrMalformed marks a message that breaks the protocol.
var ErrMalformed = errors.New("malformed message")

// Write sends m with its length in front.
func Write(w io.Writer, m proto.Message) error {
	buf, err := Append(nil, m)
	if err == nil {
		_, err = w.Write(buf)
	}
	return err
}

// Append adds m, with its length in front, to buf.
func Append(buf []byte, m proto.Message) ([]byte, error) {
	buf = protowire.AppendVarint(buf, uint64(proto.Size(m)))
	return proto.MarshalOptions{UseCachedSize: true}.MarshalAppend(buf, m)
}

// Read fills m with the next message and checks it against the limits. The
// length is checked before anything is allocated.
func Read(r *bufio.Reader, m proto.Message) error {
	err := protodelim.UnmarshalOptions{MaxSize: MaxMessageBytes}.UnmarshalFrom(r, m)
	if errors.Is(err, proto.Error) {
		return fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	if _, large := errors.AsType[*protodelim.SizeTooLargeError](err); large {
		return fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	if err != nil {
		return err
	}
	if c, ok := m.(interface{ valid() bool }); ok && !c.valid() {
		return fmt.Errorf("%w: a field of %s is out of range", ErrMalformed, proto.MessageName(m).Name())
	}
	return nil
}
