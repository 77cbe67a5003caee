// Package local says where on this machine a daemon and its client meet: the
// data folder, and the control socket in it.
package local

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
)

const (
	socketName = "control.sock"
	// placeholderName is an empty file that keeps the socket's inode while the
	// daemon is stopped, so that it can start on a disk that has none left. A socket
	// left in place would do that too, but scripts take it for a running daemon.
	placeholderName = "control.slot"
	// sendBufferBytes is the send buffer that each end of the socket asks for.
	sendBufferBytes = 2 << 20
	// MaxUnreadBytes bounds what one end can have written that the other has not
	// read. Linux grants twice the buffer asked for, and lets one packet exceed it.
	MaxUnreadBytes = 2*sendBufferBytes + 256<<10
)

// DataDir returns dir with a leading ~ expanded or, if dir is empty, the
// default data folder.
func DataDir(dir string) (string, error) {
	if dir != "" {
		return ExpandHome(dir), nil
	}
	base := os.Getenv("XDG_DATA_HOME")
	var err error
	switch {
	case filepath.IsAbs(base):
	case runtime.GOOS == "windows":
		base, err = os.UserCacheDir() // %LocalAppData%, which does not roam
	case runtime.GOOS == "darwin":
		base, err = os.UserConfigDir()
	default:
		base, err = os.UserHomeDir()
		base = filepath.Join(base, ".local", "share")
	}
	if err != nil {
		return "", fmt.Errorf("there is no default data folder (%w); pass --data or set PEERD_DATA", err)
	}
	return filepath.Join(base, "peerd"), nil
}

// ExpandHome does for a leading ~ what a shell would have done.
func ExpandHome(path string) string {
	rest, hasTilde := strings.CutPrefix(path, "~")
	tildeIsAlone := rest == "" || os.IsPathSeparator(rest[0])
	if hasTilde && tildeIsAlone {
		if home, err := os.UserHomeDir(); err == nil {
			return home + rest
		}
	}
	return path
}

// Listen opens the control socket for its owner alone. The caller holds the
// data folder's lock, so a socket that is there already is stale.
func Listen(dir string) (net.Listener, error) {
	socket := filepath.Join(dir, socketName)
	if err := os.Remove(socket); err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	l, err := withShortPath(dir, func(path string) (*net.UnixListener, error) {
		_ = os.Remove(filepath.Join(dir, placeholderName)) // a killed daemon leaves its socket instead
		return net.ListenUnix("unix", &net.UnixAddr{Name: path})
	})
	if err != nil {
		return nil, fmt.Errorf("open the control socket: %w", err)
	}
	l.SetUnlinkOnClose(false)
	if err := os.Chmod(socket, 0o600); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return listener{l, socket}, nil
}

type listener struct {
	*net.UnixListener
	socket string
}

func (l listener) Accept() (net.Conn, error) { return widen(l.UnixListener.Accept()) }

// widen asks for a send buffer that holds a few blocks, so that the two
// processes need not take turns. The system may grant less.
func widen(conn net.Conn, err error) (net.Conn, error) {
	if socket, ok := conn.(*net.UnixConn); ok {
		_ = socket.SetWriteBuffer(sendBufferBytes)
	}
	return conn, err
}

func (l listener) Close() error {
	placeholder := filepath.Join(filepath.Dir(l.socket), placeholderName)
	if os.WriteFile(placeholder, nil, 0o600) != nil {
		_ = os.Rename(l.socket, placeholder) // the disk is full already, so the socket's own inode has to serve
	}
	_ = os.Remove(l.socket) // the next Listen clears it otherwise
	return l.UnixListener.Close()
}

// Dial connects to the control socket.
func Dial(ctx context.Context, dir string) (net.Conn, error) {
	return withShortPath(dir, func(path string) (net.Conn, error) {
		return widen(new(net.Dialer).DialContext(ctx, "unix", path))
	})
}
