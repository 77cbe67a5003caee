//go:build !linux

package testbed

import "syscall"

func detached() *syscall.SysProcAttr { return nil }
func attached() *syscall.SysProcAttr { return nil }
