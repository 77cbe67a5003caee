//go:build linux

package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/procfs"

	"peerd/internal/lab/testkit"
	"peerd/internal/lab/workload"
)

// bed runs `peerctl testbed` on one folder, and takes it down at the test's end.
type bed struct {
	t   *testing.T
	dir string
}

func newBed(t *testing.T) bed {
	b := bed{t, filepath.Join(t.TempDir(), "a $bed")}
	t.Cleanup(func() { b.run("down").want(0) })
	return b
}

func (b bed) command(args ...string) *exec.Cmd {
	return exec.Command(binaries.Peerctl, append([]string{"testbed", "--dir", b.dir}, args...)...)
}

func (b bed) run(args ...string) outcome {
	b.t.Helper()
	return run(b.t, b.command(args...))
}

// column returns one field of each peer's status.
func (b bed) column(field string) string {
	b.t.Helper()
	var cells []string
	for _, peer := range b.run("status", "--json").want(0).objects(field) {
		cells = append(cells, fmt.Sprint(peer[field]))
	}
	return strings.Join(cells, " ")
}

func (b bed) results(o outcome) (results []workload.Result) {
	b.t.Helper()
	for line := range strings.Lines(o.stdout) {
		var r workload.Result
		testkit.Check(b.t, json.Unmarshal([]byte(line), &r))
		results = append(results, r)
	}
	return results
}

// processes counts those whose arguments name the testbed's folder.
func (b bed) processes() (n int) {
	all, err := procfs.AllProcs()
	testkit.Check(b.t, err)
	for _, p := range all {
		if args, _ := p.CmdLine(); strings.Contains(strings.Join(args, " "), b.dir) {
			n++
		}
	}
	return n
}

func same[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func (b bed) wantGone() {
	b.t.Helper()
	if _, err := os.Stat(b.dir); !errors.Is(err, fs.ErrNotExist) {
		b.t.Errorf("the folder is left: %v", err)
	}
	same(b.t, "processes left", b.processes(), 0)
}

func edgeList(t *testing.T, links string) string {
	return filepath.Join(testkit.Folder(t, map[string]string{"links.csv": links}), "links.csv")
}

// exercise wants a testbed whose links are 0-1, 1-2 and 1-3.
func (b bed) exercise() {
	t := b.t
	same(t, "neighbours", b.column("neighbours"), "1 3 1 1")
	file := testkit.File(t, 1, 100<<10)
	cid := strings.TrimSpace(b.run("exec", "0", "--", "peerctl", "put", file, "--copies", "1").want(0).stdout)
	b.run("stop", "0").want(0)
	same(t, "states", b.column("state"), "stopped ready ready ready")
	b.run("exec", "0", "--", "status").want(4)
	b.run("run").want(4, "peer 0", "start")
	b.run("start", "0").want(0)
	same(t, "what peer 3 got", b.run("exec", "3", "--", "get", cid, "-o", "-").want(0).stdout == string(testkit.Bytes(1, 100<<10)), true)
	b.run("exec", "2", "--", "sh", "-c", `test -S "$PEERD_DATA/control.sock" && exit 42`).want(42)

	r := b.results(b.run("run", "--json", "--files", "6", "--gets", "60", "--searches", "10", "--churn", "0.25").want(0))[0]
	same(t, "gets, searches and restarts", []int{r.Gets.Count, r.Searches.Count, r.Restarts}, []int{60, 10, 1})
	same(t, "checks", []int{r.Listings, r.FinalSearches}, []int{4, 40})
	// Each get is a read somewhere, unless the DHT found it, and a restart loses no count.
	reads := 0
	for _, p := range r.Peers {
		reads += p.Reads
	}
	if reads < r.FoundBy["local"] || r.Writes < r.FoundBy["walk"]+r.FoundBy["dht"] || r.Messages == 0 || r.TransferBytes == 0 {
		t.Errorf("%d reads do not fit %+v", reads, r)
	}
}

func TestATestbedOfProcesses(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	b.run("up", "--driver", "process", "--prometheus", "off", "--topology", edgeList(t, "from,to\n0,1\n1,2\n1,3\n")).want(0)
	b.run("up", "--driver", "process").want(2, "already")
	b.exercise()
	for _, peer := range b.run("status", "--json", "--over", "100ms").want(0).objects("cores", "traffic_bytes_per_second") {
		if memory, _ := peer["memory_bytes"].(float64); memory < 1<<20 {
			t.Errorf("a peer has %v bytes of memory", memory)
		}
	}
	b.run("stop", "4").want(2, "0 to 3")
	b.run("run", "--size", "1GiB").want(5, "--capacity")

	testkit.Check(t, os.WriteFile(filepath.Join(b.dir, "notes"), nil, 0o600))
	b.run("down").want(0)
	same(t, "what is left", succeed(t, b.dir, "ls", "-A"), "notes")
	same(t, "processes left", b.processes(), 0)
}

func TestATestbedComparesPoliciesWithTheSimulator(t *testing.T) {
	slow(t)
	t.Parallel()
	b, page := newBed(t), filepath.Join(t.TempDir(), "report.html")
	b.run("up", "--driver", "process", "--prometheus", "off", "--set", "dht-fallback=false", "--topology", edgeList(t, "0 1\n1 2\n2 3\n3 4\n")).want(0)
	results := b.results(b.run("run", "--json", "--html", page, "--policy", "owner", "--policy", "path",
		"--files", "12", "--gets", "20", "--searches", "0", "--copies", "1", "--zipf", "0", "--parallel", "1").want(0))
	owner, path := results[0], results[1]
	same(t, "policies", []string{owner.Policy, path.Policy}, []string{"owner", "path"})
	// With no replicas on the way, chance has no part in what is written.
	same(t, "owner's writes", owner.Writes, owner.Predicted.Writes)
	if path.Writes <= owner.Writes || path.Predicted.Writes <= owner.Writes {
		t.Errorf("path wrote %d (predicted: %d), and owner %d", path.Writes, path.Predicted.Writes, owner.Writes)
	}
	if html := succeed(t, "", "cat", page); strings.Count(html, `<img src="data:image/svg`) != 4 {
		t.Errorf("the page lacks plots: %.2000s", html)
	}
}

func TestAPartitionFailsGetsAndThenHeals(t *testing.T) {
	slow(t)
	t.Parallel()
	b := newBed(t)
	b.run("up", "--driver", "process", "--prometheus", "off", "--peers", "4").want(0)
	o := b.run("run", "--json", "--partition", "0.5", "--files", "30", "--copies", "1", "--zipf", "0", "--gets", "30", "--searches", "0", "--timeout", "3s")
	r := b.results(o)[0]
	if r.Gets.FailedInPartition == 0 || r.FilesLost+r.WrongListings+r.WrongSearches > 0 {
		t.Errorf("the result is %s%s", o.stdout, o.stderr)
	}
}

func TestATestbedRefusesBeforeItMakesAnything(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	for cause, args := range map[string][]string{
		"from 2 to":   {"--peers", "1"},
		"thermal":     {"--policy", "termal"},
		"compose or":  {"--driver", "podman"},
		"glp, ba":     {"--topology", "star"},
		"2 parts":     {"--topology", edgeList(t, "0 1\n2 3\n")},
		"sets listen": {"--set", "listen=/ip4/127.0.0.1/tcp/1"},
		"KEY=VALUE":   {"--set", "ttl"},
		"cannot run":  {"--driver", "process", "--peerd", filepath.Join(b.dir, "peerd")},
	} {
		b.run(append([]string{"up"}, args...)...).want(2, cause)
	}
	bare := b.command("up")
	bare.Env = []string{"PATH=" + t.TempDir()}
	run(t, bare).want(1, "no docker", "--driver process")
	if _, err := exec.LookPath("docker"); err == nil {
		stopped := b.command("up")
		stopped.Env = append(os.Environ(), "DOCKER_HOST=unix://"+filepath.Join(t.TempDir(), "none"))
		run(t, stopped).want(1, "does not answer", "--driver process")
	}
	b.run("status").want(4, "no testbed")
	b.run("run", "--churn", "20").want(2, "--churn")
	b.wantGone()

	used := bed{t, testkit.Folder(t, map[string]string{"peers/mine": "x"})}
	used.run("up", "--driver", "process").want(2, "not empty")
	used.run("down").want(0, "nothing to remove")
	same(t, "the folder's own file", succeed(t, used.dir, "cat", "peers/mine"), "x")

	b.run("up", "--driver", "process", "--prometheus", "off", "--peers", "2", "--set", "walker=3").want(1, `did you mean "walkers"`, "down")
}

// killDuringUp kills the command as soon as it has made something.
func (b bed) killDuringUp(made func() bool, flags ...string) {
	up := b.command(append([]string{"up", "--prometheus", "off", "--peers", "12"}, flags...)...)
	wait := begin(b.t, up)
	testkit.Eventually(b.t, func() error {
		if !made() {
			return errors.New("nothing was made")
		}
		return nil
	})
	testkit.Check(b.t, up.Process.Kill())
	wait()
	b.run("down").want(0)
	b.wantGone()
}

func TestDownAfterAKilledUp(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	b.killDuringUp(func() bool { return b.processes() > 1 }, "--driver", "process")
}

// inEngine lists what the engine has of the testbed with this name.
func inEngine(t *testing.T, name string) (found []string) {
	for _, listing := range [][]string{{"ps", "--all"}, {"network", "ls"}, {"image", "ls"}, {"volume", "ls"}} {
		for line := range strings.Lines(docker(t, listing...)) {
			if strings.Contains(line, name) {
				found = append(found, line)
			}
		}
	}
	return found
}

// name is empty until the testbed has one.
func (b bed) name() string {
	var plan struct{ Name string }
	raw, _ := os.ReadFile(filepath.Join(b.dir, "testbed.json"))
	_ = json.Unmarshal(raw, &plan)
	return plan.Name
}

func TestATestbedOfContainers(t *testing.T) {
	tool := composeCommand(t)
	testkit.Need(t, "prometheus")
	t.Parallel()
	prometheus, err := exec.LookPath("prometheus")
	testkit.Check(t, err)
	b := newBed(t)
	up := b.run("up", "--json", "--prometheus", prometheus, "--topology", edgeList(t, "0 1\n1 2\n1 3\n")).want(0)
	name := b.name()
	same(t, "the network is internal", docker(t, "network", "inspect", "--format", "{{.Internal}}", name), "true")
	b.exercise()
	checkMonitoring(t, fmt.Sprint(up.objects("prometheus")[0]["prometheus"]), 4)

	// Another testbed's end, however untidy, leaves this one alone.
	other, otherName := newBed(t), ""
	other.killDuringUp(func() bool {
		otherName = other.name()
		return otherName != "" && slices.ContainsFunc(inEngine(t, otherName), func(line string) bool { return strings.Contains(line, "-peer") })
	})
	same(t, "states", b.column("state"), "ready ready ready ready")

	byHand := newBed(t)
	note := "without Prometheus"
	if exec.Command("docker", "image", "inspect", "prom/prometheus").Run() == nil {
		note = ""
	}
	byHand.run("up", "--peers", "2", "--no-start", "--image", name+":testbed").want(0, note)
	succeed(t, byHand.dir, append(tool, "up", "-d")...)
	testkit.Eventually(t, func() error {
		if got := byHand.column("neighbours"); got != "1 1" {
			return fmt.Errorf("the peers have %s neighbours", got)
		}
		return nil
	})
	byHand.run("down").want(0)
	docker(t, "image", "inspect", name+":testbed")

	b.run("down").want(0)
	b.wantGone()
	same(t, "left in the engine", slices.Concat(inEngine(t, name), inEngine(t, otherName)), nil)
}
