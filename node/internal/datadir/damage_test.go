package datadir

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"peerd/internal/lab/testkit"
)

// folder is the content of a data folder's files, by name.
type folder map[string][]byte

func (f folder) create(t *testing.T) string {
	dir := t.TempDir()
	for name, content := range f {
		if content != nil {
			testkit.Check(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
		}
	}
	return dir
}

func readFolder(t *testing.T, dir string) folder {
	entries, err := os.ReadDir(dir)
	testkit.Check(t, err)
	f := folder{}
	for _, e := range entries {
		if !e.IsDir() {
			f[e.Name()], err = os.ReadFile(filepath.Join(dir, e.Name()))
			testkit.Check(t, err)
		}
	}
	return f
}

// state is what a start takes from a folder.
type state struct {
	ID      peer.ID
	Network Network
	Version int
	Token   string
}

// start makes the calls that a daemon does, and then any others.
func start(dir string, more ...func(*Dir) error) (s state, logged string, err error) {
	var log strings.Builder
	d, err := Open(dir, slog.New(slog.NewTextHandler(&log, nil)))
	if err != nil {
		return s, "", err
	}
	defer d.Close()
	s.Network, err = d.Network()
	if err != nil {
		return s, log.String(), err
	}
	s.Network.KeyMissing = false
	key, err := d.Identity()
	if err != nil {
		return s, log.String(), err
	}
	s.ID, err = peer.IDFromPrivateKey(key)
	err = errors.Join(err, d.Upgrade())
	for _, step := range more {
		err = errors.Join(err, step(d))
	}
	if len(more) == 0 {
		err = errors.Join(err, d.SaveNetwork(s.Network))
	}
	s.Version, s.Token = d.version, d.Token()
	return s, log.String(), err
}

// member returns the folder of a peer that has met another, and what a start finds in it.
func member(t *testing.T, seed uint64) (folder, state) {
	other, err := peer.AddrInfoFromString(fmt.Sprintf("/ip4/127.0.0.1/tcp/%d/p2p/12D3KooWLigLXxgNwGP5x5pTFxffiianiJ2n8LdYsCAFdPoR2SmS", 4700+11*seed))
	testkit.Check(t, err)
	dir := t.TempDir()
	_, logged, err := start(dir,
		func(d *Dir) error {
			return d.SaveNetwork(Network{Key: testkit.Bytes(seed, 32), Met: true, Peers: []peer.AddrInfo{*other}})
		},
		func(d *Dir) error { return d.SaveToken(strings.Repeat(tokenAlphabet[seed:][:2], 13)) },
	)
	testkit.Check(t, err)
	s, again, err := start(dir)
	if err != nil || logged+again != "" {
		t.Fatalf("a sound folder gave %v and the warnings %q", err, logged+again)
	}
	return readFolder(t, dir), s
}

var (
	ownFiles = []string{identityFile, KeyFile, networkFile, formatFile, tokenFile}
	damages  = []string{"empty", "cut", "flipped", "zeroed", "partly zeroed"}
)

func damage(content []byte, how string, random *rand.Rand) []byte {
	content = bytes.Clone(content)
	at := random.IntN(len(content) - 1) // a text's last line break is no loss
	switch how {
	case "empty":
		return content[:0]
	case "cut":
		return content[:at]
	case "flipped":
		content[at] ^= 1 << random.IntN(8)
	case "zeroed":
		clear(content)
	case "partly zeroed":
		clear(content[at/2:])
	}
	return content
}

// eachDamage runs check on seeded cases of every damage to every file.
func eachDamage(t *testing.T, check func(t *testing.T, name string, f folder, want state)) {
	sound, want := member(t, 1)
	for _, name := range ownFiles {
		for _, how := range damages {
			seeds := testkit.Size(3, 40)
			if how == "flipped" {
				seeds = testkit.Size(12, 400)
			}
			for seed := range uint64(seeds) {
				t.Run(fmt.Sprint(name, " ", how, " ", seed), func(t *testing.T) {
					f := maps.Clone(sound)
					f[name] = damage(f[name], how, rand.New(rand.NewPCG(seed, 1)))
					check(t, name, f, want)
				})
			}
		}
	}
}

func TestDamageIsRepairedFromTheSpare(t *testing.T) {
	t.Parallel()
	eachDamage(t, func(t *testing.T, name string, f folder, want state) {
		dir := f.create(t)
		got, logged, err := start(dir)
		if name == formatFile && parseVersion(f[name]) > formatVersion { // it cannot be told from a newer folder
			wantRefusal(t, err, dir, f, name, "remove it")
			return
		}
		if name == tokenFile {
			want.Token = ""
		}
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("with %q: got %+v (%v), want %+v", f[name], got, err, want)
		}
		sameKey := name == KeyFile && bytes.Equal(parseKey(f[name]), want.Network.Key) // a digit's letter case means nothing
		if !sameKey && !strings.Contains(logged, name) {
			t.Errorf("with %q: the log says %q", f[name], logged)
		}
		if name == tokenFile {
			return
		}
		// The repair is on disk.
		testkit.Check(t, os.Remove(filepath.Join(dir, name+spareExt)))
		if got, logged, err := start(dir); err != nil || logged != "" || !reflect.DeepEqual(got, want) {
			t.Errorf("the next start got %+v, %v and the warnings %q", got, err, logged)
		}
	})
}

// wantRefusal checks that an error names a file and a next step, and that the start left the file as it was.
func wantRefusal(t *testing.T, err error, dir string, before folder, name, step string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), filepath.Join(dir, name)) || !strings.Contains(err.Error(), step) {
		t.Errorf("with %q: got %v, want an error that names %s and says %q", before[name], err, name, step)
	}
	if !bytes.Equal(readFolder(t, dir)[name], before[name]) {
		t.Errorf("the refused start changed %s", name)
	}
}

// A folder of release 1 has no spares yet.
func TestDamageWithoutASpareStopsTheStart(t *testing.T) {
	t.Parallel()
	eachDamage(t, func(t *testing.T, name string, f folder, want state) {
		f[name+spareExt] = nil
		dir := f.create(t)
		got, _, err := start(dir)
		_, malformedList := parseNetwork(f[networkFile])
		version := parseVersion(f[formatFile])
		switch {
		case name == identityFile, parseKey(f[KeyFile]) == nil, malformedList != nil, version == 0, version > formatVersion:
			wantRefusal(t, err, dir, f, name, "remove")
		case err != nil || got.ID != want.ID || got.Network.Open || got.Network.Key == nil:
			// Nothing can tell a text that is still well-formed from a sound one, but it costs no more than itself.
			t.Errorf("with %q: got %+v, %v", f[name], got, err)
		}
	})
}

func TestADamagedSpareIsNeverBelieved(t *testing.T) {
	t.Parallel()
	sound, want := member(t, 1)
	random := rand.New(rand.NewPCG(1, 2))
	for _, how := range damages {
		f := maps.Clone(sound)
		for _, name := range ownFiles {
			f[name+spareExt] = damage(f[name+spareExt], how, random)
		}
		dir := f.create(t)
		if got, _, err := start(dir); err != nil || !reflect.DeepEqual(got, want) || !reflect.DeepEqual(readFolder(t, dir), sound) {
			t.Errorf("%s: got %+v (%v), or the spares were not made again", how, got, err)
		}
	}
}

func TestAMissingOrOlderFileIsNeverSilent(t *testing.T) {
	t.Parallel()
	sound, before := member(t, 1)
	older, earlier := member(t, 2)
	older[formatFile] = formatLine(1)
	older[networkFile] = []byte(`{"open": true, "met": false, "peers": null}`)
	for _, c := range []struct {
		name    string
		content []byte
		change  func(want *state, got state)
		keeps   bool // what it held before, as NAME.old
	}{
		{name: formatFile},
		{name: formatFile, content: older[formatFile]},
		{name: KeyFile},
		{name: KeyFile, content: older[KeyFile], keeps: true, change: func(want *state, _ state) { want.Network.Key = earlier.Network.Key }},
		{name: networkFile},
		{name: networkFile, content: older[networkFile]},
		{name: identityFile, keeps: true, change: func(want *state, got state) { want.ID = got.ID }},
		{name: identityFile, content: older[identityFile], keeps: true, change: func(want *state, _ state) { want.ID = earlier.ID }},
		{name: tokenFile, change: func(want *state, _ state) { want.Token = "" }},
		{name: tokenFile, content: older[tokenFile], change: func(want *state, _ state) { want.Token = earlier.Token }},
	} {
		f := maps.Clone(sound)
		f[c.name] = c.content
		dir := f.create(t)
		got, logged, err := start(dir)
		want := before
		if c.change != nil {
			c.change(&want, got)
		}
		if err != nil || !reflect.DeepEqual(got, want) || !strings.Contains(logged, c.name) {
			t.Errorf("%s with %q: got %+v (%v), want %+v; the log says %q", c.name, c.content, got, err, want, logged)
		}
		after := readFolder(t, dir)
		if c.keeps && (!bytes.Equal(after[c.name+oldExt], sound[c.name]) || bytes.Equal(after[c.name], sound[c.name])) {
			t.Errorf("%s with %q: it was not replaced, or the one before was not kept", c.name, c.content)
		}
		if c.change == nil && !reflect.DeepEqual(after[c.name], sound[c.name]) {
			t.Errorf("%s with %q: it now holds %q", c.name, c.content, after[c.name])
		}
	}
}

func TestEveryEarlierIdentityIsKept(t *testing.T) {
	t.Parallel()
	sound, _ := member(t, 1)
	dir := sound.create(t)
	var keys [][]byte
	for range 3 {
		keys = append(keys, readFolder(t, dir)[identityFile])
		testkit.Check(t, os.Remove(filepath.Join(dir, identityFile)))
		_, _, err := start(dir)
		testkit.Check(t, err)
	}
	f := readFolder(t, dir)
	if kept := [][]byte{f["identity.key.old.1"], f["identity.key.old.2"], f["identity.key.old"]}; !reflect.DeepEqual(kept, keys) {
		t.Errorf("kept %x, want %x", kept, keys)
	}
}

func TestAKeyThatCannotBeReadIsNotTakenForMissing(t *testing.T) {
	t.Parallel()
	sound, _ := member(t, 1)
	for _, name := range []string{identityFile, KeyFile} {
		for step, obstruct := range map[string]func(path string) error{
			"mount or restore": func(path string) error { return os.Symlink("unmounted/key", path) },
			"check the file's": func(path string) error { return os.Mkdir(path, 0o700) },
		} {
			f := maps.Clone(sound)
			f[name] = nil
			dir := f.create(t)
			testkit.Check(t, obstruct(filepath.Join(dir, name)))
			if _, _, err := start(dir); err == nil || !strings.Contains(err.Error(), name) || !strings.Contains(err.Error(), step) {
				t.Errorf("%s: got %v, want %q", name, err, step)
			}
		}
	}
}

func TestAStartRewritesNothingThatIsRight(t *testing.T) {
	t.Parallel()
	sound, _ := member(t, 1)
	dir := sound.create(t)
	long := time.Unix(1, 0)
	for name := range sound {
		testkit.Check(t, os.Chtimes(filepath.Join(dir, name), long, long))
	}
	_, _, err := start(dir)
	testkit.Check(t, err)
	for name := range readFolder(t, dir) {
		if info, err := os.Stat(filepath.Join(dir, name)); err != nil || !info.ModTime().Equal(long) {
			t.Errorf("%s was written (%v)", name, err)
		}
	}
}

// FuzzParse reads any content as each of the files. What passes as sound must survive being saved.
func FuzzParse(f *testing.F) {
	f.Add([]byte(`{"open": true, "peers": [{"ID": "12D3KooWLigLXxgNwGP5x5pTFxffiianiJ2n8LdYsCAFdPoR2SmS", "Addrs": ["/ip4/127.0.0.1/tcp/1"]}]}`))
	f.Add([]byte(`{"peers": [null, {"ID": "", "Addrs": [null]}]}`))
	f.Add(formatKey(make([]byte, 32)))
	f.Add(append([]byte("\x08\x01\x12\x40"), ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))...))
	f.Fuzz(func(t *testing.T, content []byte) {
		if key := parseKey(content); key != nil && !bytes.Equal(parseKey(formatKey(key)), key) {
			t.Errorf("the key %x does not read back", key)
		}
		if key, err := parseIdentity(content); err == nil {
			_, err := peer.IDFromPrivateKey(key)
			testkit.Check(t, err)
		}
		if n, err := parseNetwork(content); err == nil {
			saved, err := json.Marshal(n)
			testkit.Check(t, err)
			_, err = parseNetwork(saved)
			testkit.Check(t, err)
		}
	})
}
