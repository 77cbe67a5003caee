package disk

import (
	"errors"
	"os"
)

// descriptor finds none: no path names a descriptor here.
func descriptor(string) (fd int, ok bool) { return 0, false }

func duplicate(int, string) (*os.File, error) { return nil, errors.ErrUnsupported }
