package netns

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

func TestDriftIsRepaired(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	net.StartController()
	net.C.Sysctl("mpls/platform_labels", 200000)
	net.C.Shell("ip -M route add 80000 dev lo proto static")
	agent := net.C.Agent(EgressConfig).Launch()
	x := awaitExits(agent)
	if slices.Contains(x.all(), 80000) || net.C.Setting("mpls/platform_labels") != "200000" {
		t.Fatalf("the labels are %+v, and platform_labels is %s", x, net.C.Setting("mpls/platform_labels"))
	}
	awaitRoute(net.C, 80000, "proto static")

	for _, drift := range []string{
		fmt.Sprint("ip -M route del ", x.e),
		fmt.Sprintf("ip -M route replace %d via inet6 %s dev d proto 209", x.e, PeerD),
		"sysctl net.mpls.platform_labels=100",
		"sysctl net.mpls.conf.core.input=0",
	} {
		step(t, drift)
		repairs := agent.Report().Repairs
		net.C.Shell(drift)
		agent.Await("it is repaired", func(r *status.Report) bool { return r.Repairs > repairs })
		awaitRoute(net.C, x.e, "dev e")
		net.Send(net.Labelled(x.e)).Expect("E/c")
	}

	step(t, "the event that a route was deleted is lost in an overflow")
	agent.Process.Signal(syscall.SIGSTOP)
	net.C.Shell(fmt.Sprint("seq 20000 24000 | sed 's/.*/route add & dev lo/' | ip -M -batch -; ip -M route del ", x.e,
		"; awk 'NR > 1 && $9 > 0 {dropped = 1} END {exit !dropped}' /proc/net/netlink; ip -M route flush proto boot"))
	agent.Process.Signal(syscall.SIGCONT)
	awaitRoute(net.C, x.e, "dev e")

	step(t, "an interface is made again, with another index")
	net.C.IP("link del dev e")
	agent.SID(PeerE, status.Backup)
	net.Send(net.Labelled(x.e)).Expect("F/c1", "F/c2")
	relinkE(net, agent)
	if again := awaitExits(agent); again != x {
		t.Fatalf("the labels were %+v, and are %+v", x, again)
	}
	net.Send(net.Labelled(x.e)).Expect("E/c")

	step(t, "another program overwrites a label: it is withdrawn and reported, and not fought over")
	written := watchRoutes(net.C)
	net.C.Shell(fmt.Sprintf("ip -M route replace %d dev lo proto static", x.d))
	agent.AwaitProblem("another program holds the label")
	net.X.AwaitLabels(x.e, x.f, x.f1, x.f2, x.set)
	net.D.IP("link set dev c down")
	agent.Await("D is lost", func(r *status.Report) bool {
		return r.Peers[slices.IndexFunc(r.Peers, isD)].Reason != find(r, x.d).Reason
	})
	if routes := written(); len(routes) != 0 {
		t.Fatalf("these routes were written: %q", routes)
	}
	awaitRoute(net.C, x.d, "proto static")
}

func isD(p status.Peer) bool { return p.Neighbor == PeerD }

func TestFRRInTrouble(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	net.StartController()
	agent := net.C.Agent(EgressConfig + "[frr]\nstale-time = \"1h\"\n").Launch()
	x := awaitExits(agent)
	stream := net.Stream(net.Labelled(x.e))

	step(t, "bgpd is stopped: its last state stands, and the agent says so")
	net.C.Daemon("bgpd").Signal(syscall.SIGSTOP)
	agent.AwaitProblem("its last state stands for up to 1h")
	net.X.AwaitLabels(x.all()...)
	stream().Expect("E/c")
	if out, err := net.C.Try("curl", "-s", "--fail-with-body", "127.0.0.1:9986/healthz"); err == nil || !strings.Contains(out, "bgpd does not answer") {
		t.Fatalf("/healthz says %q, %v", out, err)
	}

	step(t, "after stale-time its sessions count as down")
	agent.Reload(EgressConfig + "[frr]\nstale-time = \"1s\"\n")
	net.X.AwaitLabels()
	net.Send(net.Labelled(x.e)).Expect("D/c")

	step(t, "bgpd restarts, and its peers have their old labels")
	net.C.Daemon("bgpd").Stop(syscall.SIGKILL)
	net.C.StartBGP()
	if again := awaitExits(agent); again != x {
		t.Fatalf("the labels were %+v, and are %+v", x, again)
	}
	net.X.AwaitLabels(x.all()...)
	net.Send(net.Labelled(x.e)).Expect("E/c")
	contains(t, net.C.Run("curl", "-s", "127.0.0.1:9986/healthz"), "ok")
}

func TestStoreInTrouble(t *testing.T) {
	t.Parallel()
	net := NewReference(t)
	agent := net.C.Agent(EgressConfig)
	net.C.Shell("truncate -s 1M disk; busybox mke2fs -F -m 0 disk; mkdir state; mount -t ext4 -o loop disk state")
	t.Cleanup(func() { _ = syscall.Unmount(agent.StateDir, syscall.MNT_DETACH) })
	x := awaitExits(agent.Launch())
	config, store := EgressConfig, agent.StateDir+"/labels.json"

	for _, trouble := range []struct{ name, begin, end, reason string }{
		{"full", "cat /dev/zero >state/filler || true", "rm state/filler", "no space left"},
		{"read-only", "mount -o remount,ro state", "mount -o remount,rw state", "read-only"},
	} {
		step(t, "the disk is "+trouble.name+": a new label forwards without the P flag, until the write succeeds")
		net.C.Shell(trouble.begin)
		config += fmt.Sprintf("[[set]]\nname = %q\nmembers = [{ asn = 2 }]\n", trouble.name)
		agent.Reload(config)
		added := agent.SID(trouble.name, status.Primary)
		if old := agent.SID(PeerE, status.Primary); added.Persistent || !strings.Contains(added.NotPersistent, trouble.reason) || !old.Persistent {
			t.Fatalf("the new SID is %+v, and an old one %+v", added, old)
		}
		net.Send(net.Labelled(added.Label)).Expect("D/c")
		net.C.Shell(trouble.end)
		agent.Await("it is persistent", func(r *status.Report) bool { return find(r, added.Label).Persistent })
	}

	step(t, "a second agent is locked out")
	refused(t, agent, []string{"run"}, "another epe-agent is using it")

	step(t, "a damaged store, or a newer one, stops the agent before it touches anything")
	agent.Process.Stop(syscall.SIGTERM)
	good, err := os.ReadFile(store)
	net.Must(err)
	net.C.Shell(fmt.Sprint("ip -M route del ", x.d))
	written := watchRoutes(net.C)
	for want, bad := range map[string]string{
		"restore it from a backup":      strings.Replace(string(good), itoa(x.e), "90000", 1),
		"install the newer agent again": strings.Replace(string(good), `"version":1`, `"version":99`, 1),
	} {
		net.Must(os.WriteFile(store, []byte(bad), 0o644))
		refused(t, agent, []string{"run"}, want)
		if now, _ := os.ReadFile(store); string(now) != bad || len(written()) != 0 {
			t.Fatalf("the store is now %s, and these routes were written: %q", now, written())
		}
	}

	step(t, "without the store, labels in the kernel forward on, and go to no other peer")
	net.Must(os.Remove(store))
	fresh := awaitExits(agent.Launch())
	if slices.ContainsFunc(fresh.all(), func(label sr.Label) bool { return label != x.d && slices.Contains(x.all(), label) }) {
		t.Fatalf("the labels were %+v, and are %+v", x, fresh)
	}
	net.Send(net.Labelled(x.e)).Expect("E/c")

	step(t, "on tmpfs, only a pinned label has the P flag")
	agent.Process.Stop(syscall.SIGTERM)
	net.C.Shell("umount state; mount -t tmpfs tmpfs state")
	agent.Rewrite(EgressConfig + "[[peer]]\nmatch = { interface = \"d\" }\nlabel = 1012\n")
	agent.Launch()
	if d, e := agent.SID(PeerD, status.Primary), agent.SID(PeerE, status.Primary); !d.Persistent || e.Persistent || !strings.Contains(e.NotPersistent, "tmpfs") {
		t.Fatalf("the SIDs are %+v and %+v", d, e)
	}
	contains(t, agent.Show("check"), "will not outlive a reboot", `state-dir = "/var/lib/epe-agent"`)
}
