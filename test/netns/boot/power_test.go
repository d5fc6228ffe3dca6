package boot_test

import (
	"bufio"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
	"epe-agent/test/netns"
	"epe-agent/test/netns/machine"
)

var promised = flag.String("promised", "", "in the guest: the labels that had the P flag before the power was cut, as JSON")

// The host notes each label that the guest's agent has advertised with the P
// flag, and kills the guest while more are being handed out.
func TestLabelsOutliveAPowerCut(t *testing.T) {
	if machine.Inside() {
		inGuest(t)
		return
	}
	args, disk := again(t), filepath.Join(t.TempDir(), "disk")
	if out, err := exec.Command("/sbin/mke2fs", "-q", "-t", "ext4", disk, "64M").CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
	ctx, cutPower := context.WithCancel(t.Context())
	defer cutPower()
	console, w := io.Pipe()
	go func() { _ = w.CloseWithError(machine.Job{Args: args, Stdout: w, Disk: disk}.Run(ctx)) }()
	owners := map[string]sr.Label{}
	for lines := bufio.NewScanner(console); lines.Scan(); {
		var set string
		var label sr.Label
		if _, err := fmt.Sscanf(lines.Text(), "advertised %s %d;", &set, &label); err != nil {
			t.Log(lines.Text())
		} else if owners[set] = label; len(owners) >= 40 {
			cutPower()
		}
	}
	if ctx.Err() == nil {
		t.Fatal("the guest ended before its power was cut")
	}
	text, _ := json.Marshal(owners)
	if err := (machine.Job{Args: append(args, "-promised", string(text)), Stdout: os.Stdout, Disk: disk}).Run(t.Context()); err != nil {
		t.Fatal(err)
	}
}

func inGuest(t *testing.T) {
	lab := netns.New(t)
	c, d, x := lab.Node("C"), lab.Node("D"), lab.Node("X")
	lab.Link(c.Port("d", "10.1.0.1/30"), d.Port("c", "10.1.0.2/30"))
	lab.Link(c.Port("x", "10.0.3.3/24"), x.Port("c", "10.0.3.100/24"))
	d.FRR(netns.BGP(2, "192.0.2.4") + netns.Neighbor("10.1.0.1", 1))
	c.FRR(netns.BGP(1, "192.0.2.3") + netns.Passive("10.1.0.2", 2))
	x.GoBGP(1, "192.0.2.100", netns.GoBGPNeighbor("10.0.3.3", 1, "", "ls"))
	config := "[[controller]]\naddress = \"10.0.3.100\"\n"
	set := func(name string) string { return fmt.Sprintf("[[set]]\nname = %q\nmembers = [{}]\n", name) }
	agent := c.Agent(config)
	agent.StateDir = "/mnt/state"
	c.Run("mount", "/dev/vdb", "/mnt")

	if *promised != "" {
		var owners map[string]sr.Label
		lab.Must(json.Unmarshal([]byte(*promised), &owners))
		config += set("newcomer") // first in line for any label that was forgotten
		for name := range owners {
			config += set(name)
		}
		agent.Rewrite(config)
		agent.Launch()
		for name, want := range owners {
			if got := agent.Label(name); got != want {
				t.Errorf("%s had label %d, and now has %d", name, want, got)
			}
		}
		t.Logf("%d labels have the owners that they had", len(owners))
		return
	}

	agent.Rewrite(config)
	agent.Launch()
	for n := range 300 {
		name := fmt.Sprint("set", n)
		config += set(name)
		agent.Rewrite(config)
		agent.Process.Signal(syscall.SIGHUP)
		agent.Await(name+" is advertised with the P flag", func(r *status.Report) bool {
			for _, sid := range r.SIDs {
				if sid.Peer == name && sid.Persistent && len(sid.Told) > 0 {
					fmt.Printf("advertised %s %d;\n", name, sid.Label)
					return true
				}
			}
			return false
		})
	}
}
