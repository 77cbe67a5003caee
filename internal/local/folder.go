package local

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// The entries of a data folder that a client has to know by name.
const (
	identityKey = "identity.key"
	networkKey  = "swarm.key"
	token       = "dashboard.token"
	format      = "format"
	store       = "store"
)

// IsDataDir reports whether a folder is the data folder of some peer, or a
// backup of its keys. has reports whether the folder has an entry of that name.
//
// One name alone proves nothing: an IPFS repository has a swarm.key too.
func IsDataDir(has func(name string) bool) bool {
	identity, network := has(identityKey), has(networkKey)
	if identity && network {
		return true
	}
	hasKey := identity || network
	return hasKey && has(format) && has(store)
}

// IsDataDirAt is [IsDataDir] for the folder at path.
func IsDataDirAt(path string) bool {
	return IsDataDir(func(name string) bool { return exists(path, name) })
}

func exists(dir, name string) bool {
	_, err := os.Lstat(filepath.Join(dir, name))
	return err == nil
}

// DataDirAround returns the data folder that path lies in, at any depth, and
// the entry of that folder which leads to path. Both are empty if there is
// none. A symlink is followed unless it is the last element of path.
func DataDirAround(path string) (dir, entry string) {
	dir, entry = filepath.Split(path)
	dir, err := RealPath(dir)
	if err != nil {
		return "", ""
	}
	for !IsDataDirAt(dir) {
		if dir == filepath.Dir(dir) {
			return "", ""
		}
		dir, entry = filepath.Dir(dir), filepath.Base(dir)
	}
	return dir, entry
}

// RealPath returns the absolute form of path, with no symlink in it. An empty
// path is the current folder.
func RealPath(path string) (string, error) {
	if !filepath.IsAbs(path) {
		current, err := os.Getwd()
		if err != nil {
			return "", err
		}
		// filepath.Join would cancel a ".." against a symlink before it.
		path = current + string(filepath.Separator) + path
	}
	return filepath.EvalSymlinks(path)
}

// IsSecret reports whether an entry of a data folder holds a key or a token.
// That includes copies such as swarm.key.tmp and identity.key.bak.
func IsSecret(entry string) bool {
	return slices.ContainsFunc([]string{identityKey, networkKey, token}, func(secret string) bool {
		return strings.HasPrefix(entry, secret)
	})
}

// IsVital reports whether a peer loses a key, a setting or its files when this
// entry of its data folder is replaced. That includes the spares and earlier keys.
func IsVital(entry string) bool {
	vital := []string{format, store, socketName, "lock", "network.json", "config.toml"}
	return IsSecret(entry) || slices.Contains(vital, strings.TrimSuffix(entry, ".spare"))
}
