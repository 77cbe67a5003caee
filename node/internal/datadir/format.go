package datadir

import (
	"fmt"
	"strconv"
	"strings"

	"peerd/internal/disk"
)

// formatVersion covers every file in the folder, the store included.
const formatVersion = 2

const formatFile = "format"

func (d *Dir) checkFormat() error {
	raw, err := d.read(formatFile)
	if err != nil {
		return err
	}
	if raw == nil {
		return d.Upgrade()
	}
	version, err := strconv.Atoi(strings.TrimSpace(string(raw)))
	switch {
	case err != nil || version < 1:
		return fmt.Errorf("%s does not hold a format version; is %s a data folder of peerd?", d.Path(formatFile), d.path)
	case version > formatVersion:
		return fmt.Errorf("the data folder %s has format version %d, from a newer peerd; this one reads up to version %d, so upgrade it",
			d.path, version, formatVersion)
	}
	d.version = version
	return nil
}

// Upgrade durably records the current format version, if the folder has an older
// one. It must return before anything is written in the current format, so that
// an older peerd refuses the folder and does not misread it.
func (d *Dir) Upgrade() error {
	if d.version == formatVersion {
		return nil
	}
	if err := disk.WriteFile(d.Path(formatFile), fmt.Appendln(nil, formatVersion)); err != nil {
		return fmt.Errorf("record the data folder's format: %w", err)
	}
	d.version = formatVersion
	return nil
}
