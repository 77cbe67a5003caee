package main

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"strings"

	"peerd/internal/cli"
)

// namesShown is how many of the entries that would be deleted a message names.
const namesShown = 3

// adviseOnExisting says what can be done about a path that is in the way of a get.
func adviseOnExisting(path string, flags getFlags) string {
	advice := "choose another path with -o"
	if flags.into != "" {
		advice = "choose another folder with --into"
	}
	info, err := os.Stat(path)
	isFolder := err == nil && info.IsDir()
	if isFolder && flags.output == path {
		advice = "to write inside that folder, use --into " + cli.Quote(path)
	}
	if names := entriesOf(path); len(names) > 0 {
		return fmt.Sprintf("%s; --force would replace the folder, and delete all that is in it: %s", advice, listSome(names))
	}
	return advice + ", or replace it with --force"
}

// entriesOf lists a folder. A symlink has no entries, since only the link would be replaced.
func entriesOf(path string) (names []string) {
	if info, err := os.Lstat(strings.TrimRight(path, "/")); err == nil && !info.IsDir() {
		return nil
	}
	entries, _ := os.ReadDir(path)
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names
}

// listSome writes "5 entries (a, b, c, ...)".
func listSome(names []string) string {
	shown := strings.Join(names[:min(len(names), namesShown)], ", ")
	if len(names) > namesShown {
		shown += ", ..."
	}
	return fmt.Sprintf("%s (%s)", count(len(names), "entry"), shown)
}

// confirmLoss asks the person at the terminal whether a folder is to be replaced.
func confirmLoss(ctx context.Context, folder string, lost []string) error {
	note("Replacing %s deletes %s that the new folder does not have.", folder, listSome(lost))
	fmt.Fprint(os.Stderr, "Replace it? [y/N] ")
	answered := make(chan string, 1)
	go func() { // a read of the terminal cannot be interrupted, so it may last until the process ends
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n') // no answer is a no
		answered <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case answer := <-answered:
		if answer == "y" || answer == "yes" {
			return nil
		}
		return fmt.Errorf("%s was left as it is; to write inside it, use --into %s", folder, cli.Quote(folder))
	}
}
