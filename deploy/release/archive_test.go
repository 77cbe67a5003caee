package main

import (
	"archive/zip"
	"bytes"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"peerd/internal/lab/testkit"
)

func TestAZipHasItsFilesInOneFolder(t *testing.T) {
	raw, err := zipped(under("top", executable([]entry{{name: "peerd.exe", content: []byte("MZ")}})), time.Unix(1e9, 0))
	testkit.Check(t, err)
	archive, err := zip.NewReader(bytes.NewReader(raw), int64(len(raw)))
	testkit.Check(t, err)
	if got, err := fs.ReadFile(archive, "top/peerd.exe"); string(got) != "MZ" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestDpkgReadsAPackageThatIsTheSameEachTime(t *testing.T) {
	testkit.Need(t, "dpkg-deb")
	t.Chdir("../..")
	r, programs := release{version: "1.2.0-rc1", date: time.Unix(1e9, 0)}, []entry{{"peerd", 0o755, []byte("odd")}}
	deb, err := r.debian("arm64", programs, nil)
	testkit.Check(t, err)
	if again, _ := r.debian("arm64", programs, nil); !bytes.Equal(deb, again) {
		t.Error("a second build differs")
	}
	path := filepath.Join(t.TempDir(), "peerd.deb")
	testkit.Check(t, os.WriteFile(path, deb, 0o600))
	for flag, phrases := range map[string][]string{
		"--info":     {"Version: 1.2.0~rc1", "Architecture: arm64", "postinst", "conffiles"},
		"--contents": {"-rwxr-xr-x root/root         3", "./usr/bin/peerd", "./lib/systemd/system/peerd.service", "./etc/peerd/\n"},
	} {
		out, err := exec.Command("dpkg-deb", flag, path).CombinedOutput()
		for _, phrase := range phrases {
			if err != nil || !strings.Contains(string(out), phrase) {
				t.Errorf("%s lacks %q: %v\n%s", flag, phrase, err, out)
			}
		}
	}
}

func TestBadFlagsAreNamed(t *testing.T) {
	for phrase, r := range map[string]release{
		"not a version": {version: "1 -X main.x=y"}, "no target": {version: "1", targets: []string{"plan9/386"}}, "top of the checkout": {version: "1"},
	} {
		if err := r.check(nil); err == nil || !strings.Contains(err.Error(), phrase) {
			t.Errorf("got %v, want %q", err, phrase)
		}
	}
}
