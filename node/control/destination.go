package control

import (
	"errors"
	"io"
	"os"
	"path/filepath"

	"peerd/internal/tree"
)

// destination is the sink of a get to disk. Its path may depend on the name and
// the kind of what arrives, and then it is opened at the first entry.
type destination struct {
	opts GetOptions
	// folderPath is where a folder goes. If that is empty, or what arrives is no
	// folder, it goes inside dir, under name.
	folderPath string
	dir, name  string

	path   string
	target *tree.Target // nil until path is known
}

func (d *destination) open(path string) (err error) {
	if d.target != nil {
		return nil
	}
	if path == "" {
		path, err = d.pathInside()
		if err != nil {
			return err
		}
	}
	d.path = path
	d.target, err = tree.NewTarget(path, d.opts.Force)
	return err
}

// pathInside makes dir, and returns the path of the content in it.
func (d *destination) pathInside() (string, error) {
	name := d.name
	if d.opts.CAR {
		name += ".car"
	}
	if err := tree.CheckName(name); err != nil {
		return "", err
	}
	return filepath.Join(d.dir, name), os.MkdirAll(filepath.Clean(d.dir), 0o777)
}

func (d *destination) File(name string, meta tree.Meta, content io.Reader) error {
	if err := d.open(""); err != nil {
		return err
	}
	return d.target.File(name, meta, content)
}

func (d *destination) Symlink(name string, meta tree.Meta, target string) error {
	if err := d.open(""); err != nil {
		return err
	}
	return d.target.Symlink(name, meta, target)
}

func (d *destination) Enter(name string, meta tree.Meta) error {
	if err := d.open(d.folderPath); err != nil {
		return err
	}
	return d.target.Enter(name, meta)
}

func (d *destination) Leave() error { return d.target.Leave() }

// commit gives the finished content its name, once any loss has been confirmed.
func (d *destination) commit() error {
	if d.target == nil {
		return errors.New("the daemon sent no content")
	}
	if d.opts.ConfirmLoss == nil {
		return d.target.Commit()
	}
	if lost := d.target.Lost(); len(lost) > 0 {
		if err := d.opts.ConfirmLoss(d.path, lost); err != nil {
			return err
		}
	}
	return d.target.Commit()
}

func (d *destination) close() error {
	if d.target == nil {
		return nil
	}
	return d.target.Close()
}
