package main

import (
	"bytes"
	"crypto/md5"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"text/template"
)

// debian makes a package without dpkg, so that any system can make a release.
// The format is an ar archive of a version, the control files and the data.
func (r *release) debian(arch string, programs, manual []entry) ([]byte, error) {
	sources := os.DirFS("deploy/debian")
	config, configErr := gather(sources, "config.toml")
	scripts, scriptsErr := gather(sources, "postinst", "prerm", "postrm")
	unit, unitErr := gather(os.DirFS("deploy/systemd"), "peerd.service")
	licence, licenceErr := os.ReadFile("LICENSE")
	if err := errors.Join(configErr, scriptsErr, unitErr, licenceErr); err != nil {
		return nil, err
	}
	files := slices.Concat(under("usr/bin", programs), under("lib/systemd/system", unit), under("etc/peerd", config),
		under("usr/share/doc/peerd", manual), []entry{{"usr/share/doc/peerd/copyright", 0o644, licence}})
	described, err := r.describe(arch, files)
	if err != nil {
		return nil, err
	}
	control, controlErr := tarball(under(".", slices.Concat(described, executable(scripts))), r.date)
	data, dataErr := tarball(under(".", files), r.date)
	deb := []byte("!<arch>\n")
	for _, e := range []entry{{"debian-binary", 0o644, []byte("2.0\n")}, {"control.tar.gz", 0o644, control}, {"data.tar.gz", 0o644, data}} {
		deb = fmt.Appendf(deb, "%-16s%-12d%-6d%-6d%-8o%-10d`\n%s", e.name, r.date.Unix(), 0, 0, 0o100000|uint32(e.mode), len(e.content), e.content)
		if len(deb)%2 == 1 {
			deb = append(deb, '\n')
		}
	}
	return deb, errors.Join(controlErr, dataErr)
}

// describe returns the control files that depend on what is packed.
func (r *release) describe(arch string, files []entry) ([]entry, error) {
	var sums, conffiles []byte
	kib := 0
	for _, f := range files {
		kib += len(f.content)/1024 + 1
		if strings.HasPrefix(f.name, "etc/") {
			conffiles = fmt.Appendf(conffiles, "/%s\n", f.name)
		} else {
			sums = fmt.Appendf(sums, "%x  %s\n", md5.Sum(f.content), f.name)
		}
	}
	form, err := template.ParseFiles("deploy/debian/control")
	if err != nil {
		return nil, err
	}
	var control bytes.Buffer
	err = form.Execute(&control, struct {
		Version, Arch string
		KiB           int
	}{strings.ReplaceAll(r.version, "-", "~"), arch, kib}) // to dpkg, 1.0~rc1 comes before 1.0
	return []entry{{"control", 0o644, control.Bytes()}, {"conffiles", 0o644, conffiles}, {"md5sums", 0o644, sums}}, err
}
