package main

import (
	"errors"
	"fmt"
	"syscall"

	"peerd/node/control"
)

var errInterrupted = errors.New("interrupted")

// usageError is a mistake on the command line.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// partialError ends a command that did only a part of what was asked.
type partialError struct{ error }

// exitCode is the one place where an error becomes an exit code.
func exitCode(err error) int {
	var code control.Code
	if failure, ok := errors.AsType[*control.Error](err); ok {
		code = failure.Code
	}
	switch {
	case err == nil:
		return 0
	case errors.Is(err, errInterrupted):
		return 130
	case code == control.Invalid, errors.As(err, new(usageError)):
		return 2
	case code == control.NotFound:
		return 3
	case code == control.NoDaemon:
		return 4
	case code == control.NoSpace, errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		return 5
	case code == control.Partial, errors.As(err, new(partialError)):
		return 6
	}
	return 1
}
