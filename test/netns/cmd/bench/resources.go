package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/frr"
	"epe-agent/internal/status"
	"epe-agent/test/netns"
)

const busyConfig = "[dataplane]\ncore-interfaces = [\"core\"]\n[[controller]]\naddress = \"10.0.0.100\"\n"

// busyRouter returns a node whose FRR has this many sessions up.
func busyRouter(lab *netns.Lab, sessions int) *netns.Node {
	c, x := lab.Node("C"), lab.Node("X")
	lab.Link(c.Port("core", "10.0.0.3/24"), x.Port("core", "10.0.0.100/24"))
	config, addresses := netns.BGP(1, "192.0.2.3"), []string{}
	for n := range sessions {
		config, addresses = config+netns.Passive(nthPeer(n).String(), 100+n), append(addresses, nthPeer(n).String()+"/10")
	}
	lab.Link(c.Port("ix", "100.64.0.1/10"), x.Port("ix", addresses...))
	c.FRR(config)
	c.AwaitSessions(0)
	time.Sleep(2 * time.Second) // bgpd refuses connections until its start timers have run
	for n := range sessions {
		peer := greet(lab, dialFrom(x, nthPeer(n).String(), "100.64.0.1"), uint16(100+n), nthPeer(n).String(), wire.RF_IPv4_UC)
		go func() { _, _ = io.Copy(io.Discard, peer) }()
	}
	c.AwaitSessions(sessions)
	accept := listenOn(x, "10.0.0.100:179")
	go func() {
		for {
			_, _ = io.Copy(io.Discard, greet(lab, accept(), 1, "192.0.2.100", wire.RF_LS))
		}
	}()
	return c
}

func figure(text, name string) float64 {
	v, _ := strconv.ParseFloat(regexp.MustCompile(`(?m)^` + name + `:?\s+(\S+)`).FindStringSubmatch(text)[1], 64)
	return v
}

// megabytes reads VmRSS or VmHWM.
func megabytes(p *netns.Process, name string) float64 {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Process.Pid))
	return figure(string(text), name) * 1024 / 1e6
}

// busy returns the percentage of one core that the processes use for a while.
func busy(period time.Duration, processes ...*netns.Process) float64 {
	used := func() (nanoseconds float64) {
		for _, p := range processes {
			threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.Process.Pid))
			for _, path := range threads {
				text, _ := os.ReadFile(path)
				nanoseconds += figure(" "+string(text), "")
			}
		}
		return nanoseconds
	}
	before := used()
	time.Sleep(period)
	return 100 * (used() - before) / float64(period)
}

func idle(lab *netns.Lab) {
	c := busyRouter(lab, 400)
	agent := c.Agent(strings.Replace(busyConfig, `"core"`, "", 1) + "[sids]\npeer-node = false\n") // it runs without MPLS
	var added samples
	for range 3 {
		alone := busy(5*time.Second, c.Daemon("bgpd"))
		agent.Launch().Await("it has the sessions", func(r *status.Report) bool { return len(r.Peers) == 400 })
		added.add(busy(35*time.Second, c.Daemon("bgpd"), agent.Process) - alone)
		agent.Process.Stop(syscall.SIGTERM)
	}
	row("Idle CPU with 400 FRR sessions: the agent's, and what it adds to bgpd", added, "one core", samples{100}, "%", 0.02)
}

// rested returns the agent's median resident memory once its controller has every
// SID, and the most since it started.
func rested(agent *netns.Agent, sids int) (resident, peak float64) {
	agent.Process = agent.Start("epe-agent", "run", "--config", agent.Path)
	defer agent.Process.Stop(syscall.SIGTERM)
	time.Sleep(5 * time.Second)
	agent.Until("the controller has every SID", func() error {
		time.Sleep(time.Second)
		_, err := agent.Try("sh", "-c", fmt.Sprintf("epe-agent --config %s show controllers | grep -w %d", agent.Path, sids))
		return err
	})
	var readings samples
	for range 30 { // as long as from one full pass to the next
		time.Sleep(time.Second)
		readings.add(megabytes(agent.Process, "VmRSS"))
	}
	return readings.median(), megabytes(agent.Process, "VmHWM")
}

func memory(lab *netns.Lab) {
	c := busyRouter(lab, 400)
	var ours, bgpds, large, peaks samples
	for range 3 {
		resident, _ := rested(c.Agent(busyConfig), 400)
		ours.add(resident)
		bgpds.add(megabytes(c.Daemon("bgpd"), "VmRSS"))
	}
	row("Resident memory with 400 FRR sessions", ours, "bgpd", bgpds, "MB", 0.5)

	standIn(c, 10_000)
	for range 3 {
		c.Shell("rm -r state; ip -M route flush proto 209")
		resident, peak := rested(c.Agent(busyConfig), 10_000)
		large.add(resident)
		peaks.add(peak)
	}
	row("Resident memory with 10,000 SIDs (its peak: "+peaks.in("MB")+")", large, "the limit", samples{60}, "MB", 1)
}

// standIn takes bgpd's place, and repeats what it said of one neighbor for many.
func standIn(c *netns.Node, size int) {
	first := nthPeer(0).String()
	var summary struct {
		IPv4Unicast struct{ Peers map[string]json.RawMessage }
	}
	var neighbors map[string]json.RawMessage
	c.Must(json.Unmarshal([]byte(c.Vtysh("show bgp summary json")), &summary))
	c.Must(json.Unmarshal([]byte(c.Vtysh("show bgp neighbors "+first+" json")), &neighbors))
	many := func(one json.RawMessage) string {
		entries := make([]string, size)
		for n := range entries {
			entries[n] = strings.ReplaceAll(fmt.Sprintf("%q:%s", first, one), first, nthPeer(n).String())
		}
		return "{" + strings.Join(entries, ",") + "}"
	}
	replies := map[string]string{
		"show running-config": "router bgp 1\n",
		"show bgp vrfs json": regexp.MustCompile(`"numConfiguredPeers":\d+`).
			ReplaceAllString(c.Vtysh("show bgp vrfs json"), fmt.Sprint(`"numConfiguredPeers":`, size)),
		"show bgp vrf all summary json":   `{"default":{"ipv4Unicast":{"peers":` + many(summary.IPv4Unicast.Peers[first]) + "}}}",
		"show bgp vrf all neighbors json": `{"default":` + many(neighbors[first]) + "}",
	}
	c.Daemon("bgpd").Stop(syscall.SIGKILL)
	socket := frr.Socket(c.VtyDir(), "bgpd")
	c.Must(os.Remove(socket))
	listener, err := net.Listen("unix", socket)
	c.Must(err)
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				in := bufio.NewReader(conn)
				for command, err := in.ReadString(0); err == nil; command, err = in.ReadString(0) {
					_, _ = io.WriteString(conn, replies[command[:len(command)-1]])
					_, _ = conn.Write([]byte{0, 0, 0, 0})
				}
			}()
		}
	}()
}
