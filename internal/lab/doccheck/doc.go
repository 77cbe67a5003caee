// Package doccheck has only tests. They check that the docs' links lead somewhere,
// and that the pages which the code names exist.
package doccheck
