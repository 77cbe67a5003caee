package disk

import "syscall"

// direct is the flag that writes past the page cache.
const direct = syscall.O_DIRECT
