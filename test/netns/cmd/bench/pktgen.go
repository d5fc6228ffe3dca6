package main

import (
	"errors"
	"os"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A pktgen is the kernel's own generator, so that the router's work is most of
// what is timed. It sends without a pause, and the router's exit is watched.
type pktgen struct {
	*rig
	handle *netlink.Handle
	exit   string
	done   chan struct{}
}

// newPktgen prepares a generator at the far end of a rig's link.
func newPktgen(r *rig, entry, exit string, settings ...string) *pktgen {
	g := &pktgen{rig: r, exit: exit}
	g.Must(r.Do(func() (err error) {
		g.handle, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		return err
	}))
	mac := strings.Fields(r.Run("ip", "-br", "link", "show", "dev", entry))[2]
	g.set("kpktgend_0", "rem_device_all", "add_device "+entry)
	g.set(entry, append(settings, "count 0", "dst_mac "+mac)...)
	return g
}

func (g *pktgen) set(file string, settings ...string) {
	g.Must(g.far.Do(func() (err error) {
		for _, setting := range settings {
			err = errors.Join(err, os.WriteFile("/proc/thread-self/net/pktgen/"+file, []byte(setting+"\n"), 0))
		}
		return err
	}))
}

// start returns once packets leave by the exit.
func (g *pktgen) start() {
	before := g.forwarded()
	g.done = make(chan struct{})
	go func() {
		defer close(g.done)
		g.set("pgctrl", "start") // which lasts until it is stopped
	}()
	for deadline := time.Now().Add(time.Minute); g.forwarded() < before+100; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			g.Fatalf("%s forwards nothing to %s", g.Name, g.exit)
		}
	}
}

func (g *pktgen) stop() {
	g.set("pgctrl", "stop")
	<-g.done
}

// forwarded returns the packets that have left by the exit.
func (g *pktgen) forwarded() int {
	link, err := g.handle.LinkByName(g.exit)
	g.Must(err)
	return int(link.Attrs().Statistics.TxPackets)
}

// rate measures the forwarding rate once, in kpps. It waits first, for the
// kernel to finish with whatever was changed last.
func (g *pktgen) rate() float64 {
	const settle, window = 30 * time.Millisecond, 30 * time.Millisecond
	time.Sleep(settle)
	before, start := g.forwarded(), time.Now()
	time.Sleep(window)
	return float64(g.forwarded()-before) / time.Since(start).Seconds() / 1000
}
