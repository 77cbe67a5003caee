package config

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/spf13/pflag"

	"peerd/internal/lab/testkit"
)

const somePeer = "/ip4/127.0.0.1/tcp/1/p2p/12D3KooWLigLXxgNwGP5x5pTFxffiianiJ2n8LdYsCAFdPoR2SmS"

func load(t *testing.T, file string, env []string, args ...string) (Config, []string, error) {
	t.Helper()
	dir := t.TempDir()
	testkit.Check(t, os.WriteFile(filepath.Join(dir, "config.toml"), []byte(file), 0o600))
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	AddFlags(flags)
	testkit.Check(t, flags.Parse(args))
	return Load(flags, append(env, "PEERD_DATA="+dir))
}

func TestAnAddressFilterTakesNetworksAsPeopleWriteThem(t *testing.T) {
	for input, want := range map[string]string{
		"172.17.0.0/16": "172.17.0.0/16", "192.168.1.7/24": "192.168.1.0/24", "10.0.0.1": "10.0.0.1/32", " FD00::/8": "fd00::/8",
		"/ip4/10.0.0.0/ipcidr/8": "10.0.0.0/8", "/ip6/fe80::/ipcidr/10": "fe80::/10",
		"10.0.0.0/33": "", "10.*": "", "docker0": "", "::ffff:10.0.0.0/104": "", "": "",
	} {
		c := Default()
		err := c.Set("address-filter", input)
		if got := strings.Join(c.AddressFilter, ","); got != want || errors.Is(err, ErrInvalid) != (want == "") {
			t.Errorf("%q gave %q and %v", input, got, err)
		}
	}
	c := Default()
	c.AddressFilter, c.Announce = []string{"10.0.0.0/8"}, []string{"/dns4/home.example/tcp/4700"}
	if err := c.Validate(); err != nil {
		t.Error(err)
	}
	c.Announce = []string{"10.1.2.3:4700"}
	if err := c.Validate(); !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), "10.0.0.0/8") {
		t.Errorf("an address that is both announced and filtered gave %v", err)
	}
}

func TestFlagsBeatTheEnvironmentWhichBeatsTheFile(t *testing.T) {
	c, warnings, err := load(t, "walkers = 1\nttl = 1\ndegree = 1\ndht_fallback = false\nlisten = ['127.0.0.1:1', '/ip4/127.0.0.1/tcp/2']",
		[]string{"PEERD_TTL=2", "PEERD_WALKERS=2", "PEERD_UPLOAD_LIMIT=20MiB/s", "PEERD_POLICY=", "PEERD_CAPACTY=1GB", "HOME=/x"},
		"--walkers", "3", "--neighbor", somePeer, "--capacity", "10 gib")
	testkit.Check(t, err)
	want := Default()
	want.Data, want.Walkers, want.TTL, want.Degree, want.DHTFallback, want.UploadLimit = c.Data, 3, 2, 1, false, 20<<20
	want.Neighbours, want.Listen = []string{somePeer}, []string{"/ip4/127.0.0.1/tcp/1", "/ip4/127.0.0.1/tcp/2"}
	if !reflect.DeepEqual(c, want) {
		t.Errorf("got  %+v\nwant %+v", c, want)
	}
	if len(warnings) != 1 || !strings.Contains(warnings[0], `"capacity"`) {
		t.Errorf("warnings: %q", warnings)
	}
}

func TestAFileSavedOnWindowsIsRead(t *testing.T) {
	const file = "\ufeff# für mich\r\ncapacity = \"10GB\"\r\n"
	var wide []byte
	for _, u := range utf16.Encode([]rune(file)) {
		wide = append(wide, byte(u), byte(u>>8))
	}
	for _, raw := range []string{file, string(wide)} {
		if c, _, err := load(t, raw, nil); err != nil || c.Capacity != 10e9 {
			t.Errorf("%q: capacity %d, %v", raw, c.Capacity, err)
		}
	}
}

func TestAMistakeIsNamedWithItsCure(t *testing.T) {
	for file, want := range map[string]string{
		"capacty = '1GB'":                      `did you mean "capacity"`,
		"ttl = 1\ncapacity = 10GB":             `line 2 (capacity = 10GB)`,
		"policy = thermal":                     `policy = "thermal"`,
		"policy = “path”":                      "straight quotes",
		"capacity: 1GB":                        "key = value",
		"capacity = '1,5GB'":                   "ambiguous",
		"[peerd]\nttl = 1":                     "no sections",
		"walkers = 0":                          "from 1 to 64",
		"ttl = [1, 2]":                         "one value",
		"policy = 'termal'":                    "thermal",
		"bootstrap = '/ip4/127.0.0.1/tcp/1'":   "/p2p/ID",
		"http = 'localhost'":                   "HOST:PORT",
		"open = true\nnetwork-key = 'k'":       "exclude each other",
		"log-level = 'info'\nlog_level = 'x'":  "same setting",
		"# caf\xe9":                            "save the file as UTF-8",
		"join = peerd1secretsecretsecretsecre": "join = ...",
	} {
		if _, _, err := load(t, file, nil); !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v, want %q", file, err, want)
		}
	}
	if _, _, err := load(t, "", nil, "--config", "no-such.toml"); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a named file that is missing: %v", err)
	}
}

func TestOnlyLiveSettingsChange(t *testing.T) {
	c := Default()
	if name, now, err := c.Change("Upload_Limit", "1 mib"); err != nil || name != "upload-limit" || now != "1MiB" || c.UploadLimit != 1<<20 {
		t.Errorf("got %s = %s, %v", name, now, err)
	}
	if _, _, err := c.Change("http", "off"); !errors.Is(err, ErrInvalid) || c.HTTP == "" {
		t.Errorf("got %v", err)
	}
}

func TestEverySettingIsDocumented(t *testing.T) {
	doc, err := os.ReadFile("../../docs/reference/configuration.md")
	testkit.Check(t, err)
	for _, s := range settings {
		if !strings.Contains(string(doc), "| `--"+s.name) {
			t.Errorf("docs/reference/configuration.md lacks --%s", s.name)
		}
	}
}

func FuzzFile(f *testing.F) {
	f.Add([]byte("capacity = '1GB'\nlisten = ['127.0.0.1:0']\nopen = true\nttl = 5.0\npolicy = 'thermal:mu=1'"))
	f.Add([]byte("a = \n[b"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		c := Default()
		if l, err := parseFile("f", raw); err != nil || l.apply(&c) != nil {
			return
		}
		for _, s := range settings {
			if err := s.value(&c).set(s.value(&c).get()); err != nil {
				t.Fatalf("%s cannot be read back: %v", s.name, err)
			}
		}
	})
}
