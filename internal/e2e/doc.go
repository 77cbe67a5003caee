// Package e2e tests the built binaries as people use them: real processes,
// sockets, terminals, Prometheus and Docker.
package e2e
