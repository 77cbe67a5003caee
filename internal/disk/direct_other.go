//go:build !linux

package disk

const direct = 0

func mapHuge(size int) (memory []byte, unmap func()) { return make([]byte, size), func() {} }
