package datadir

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
)

// formatVersion covers every file in the folder, the store included.
const formatVersion = 2

const formatFile = "format"

func formatLine(version int) []byte { return fmt.Appendln(nil, version) }

// parseVersion returns 0 for anything but a version.
func parseVersion(raw []byte) int {
	version, err := strconv.Atoi(strings.TrimSpace(string(raw)))
	if err != nil {
		return 0
	}
	return max(version, 0)
}

// checkFormat believes the higher of the file and its spare, since a version that
// is too low would let in a peerd that misreads the store.
func (d *Dir) checkFormat() error {
	raw, err := d.read(formatFile)
	if err != nil {
		return err
	}
	inFile, inSpare := parseVersion(raw), parseVersion(d.spare(formatFile))
	d.version = max(inFile, inSpare)
	switch {
	case d.version > formatVersion:
		return d.newerFormat(inFile, inSpare)
	case d.version == 0 && raw != nil:
		return fmt.Errorf("%s does not hold a format version; if %s is a data folder of peerd, remove that file and start again", d.Path(formatFile), d.path)
	case d.version == 0:
		if d.used {
			d.warn(formatFile, "the format version is missing, so the folder is taken to have one that this peerd reads")
		}
		return d.Upgrade()
	case inFile < inSpare:
		d.warn(formatFile, "the format version is missing, damaged or out of date, and is restored from its spare")
		d.repair(formatFile, raw, formatLine(d.version))
	}
	d.saveSpare(formatFile, formatLine(d.version))
	return nil
}

func (d *Dir) newerFormat(inFile, inSpare int) error {
	err := fmt.Errorf("the data folder %s has format version %d, from a newer peerd; this one reads up to version %d, so upgrade it",
		d.path, d.version, formatVersion)
	switch {
	case inFile <= formatVersion:
		return fmt.Errorf("%w. If you have restored an earlier backup, remove %s", err, d.Path(formatFile+spareExt))
	case inSpare <= formatVersion:
		return fmt.Errorf("%w. If no newer peerd has run here, %s is damaged: remove it and start again", err, d.Path(formatFile))
	}
	return err
}

// Upgrade durably records the current format version, if the folder has an older
// one. It must return before anything is written in the current format, so that
// an older peerd refuses the folder and does not misread it.
func (d *Dir) Upgrade() error {
	if d.version == formatVersion {
		return nil
	}
	line := formatLine(formatVersion)
	err := d.write(formatFile, line)
	if err != nil && overwrite(d.Path(formatFile), line) != nil {
		return fmt.Errorf("record the data folder's format: %w", err)
	}
	d.version = formatVersion
	d.saveSpare(formatFile, line)
	return nil
}

// overwrite changes a file in place, which needs no room on the disk. It is atomic
// only for a few bytes, since a disk writes a sector whole or not at all.
func overwrite(path string, data []byte) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, f.Truncate(int64(len(data))), f.Sync(), f.Close())
}
