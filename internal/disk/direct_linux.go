package disk

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// direct is the flag that writes past the page cache.
const direct = unix.O_DIRECT

const hugePage = 2 << 20

// mapHuge returns memory outside Go's heap, in huge pages if the system has them.
func mapHuge(size int) (memory []byte, unmap func()) {
	mapped, err := unix.Mmap(-1, 0, size+hugePage, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return make([]byte, size), func() {}
	}
	skip := -uintptr(unsafe.Pointer(&mapped[0])) % hugePage
	memory = mapped[skip:][:size]
	_ = unix.Madvise(memory, unix.MADV_HUGEPAGE)      // small pages work too
	return memory, func() { _ = unix.Munmap(mapped) } // it was mapped above
}
