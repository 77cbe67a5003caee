package testbed

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

func lookPath(name string) (string, error) {
	path, err := exec.LookPath(name)
	if err != nil {
		return "", err
	}
	return filepath.Abs(path)
}

func command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.SysProcAttr, cmd.WaitDelay = attached(), time.Second
	return cmd
}

// output runs a command. Its error has the command's own last words.
func output(cmd *exec.Cmd) (string, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %s", strings.Join(cmd.Args[:min(2, len(cmd.Args))], " "), cmp.Or(errorLine(stderr.String()), err.Error()))
	}
	return strings.TrimSpace(string(out)), nil
}

func docker(ctx context.Context, args ...string) (string, error) {
	return output(command(ctx, append([]string{"docker"}, args...)...))
}

// errorLine picks the line that names the cause out of a tool's progress notes.
func errorLine(stderr string) string {
	for line := range strings.Lines(stderr) {
		if strings.HasPrefix(line, "ERROR") || strings.HasPrefix(line, "Error") {
			return strings.TrimSpace(line)
		}
	}
	return lastLine(stderr)
}

func lastLine(s string) string {
	s = strings.TrimSpace(s)
	return s[strings.LastIndexByte(s, '\n')+1:]
}
