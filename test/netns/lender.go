package netns

import (
	"errors"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Lender lends one Provider network to one test after another, since it takes
// longer to build than most tests take to run.
//
// After each test it runs the agents' cleanup, forgets their labels, and puts
// back sysctls, the state and MTU of links, and the configuration of bgpd and
// isisd. If the test has failed, or has left any other change in a node's
// kernelState, the next test gets a new network.
type Lender struct {
	mu      sync.Mutex
	network *Provider
	owner   *owner
	built   map[*Node]kernelState
}

// An owner is the T of what outlives a test. It reports to the current test,
// and keeps its cleanups for the end of the network.
type owner struct {
	T
	cleanups []func()
}

func (o *owner) Cleanup(f func()) { o.cleanups = append(o.cleanups, f) }

// Lend returns the network, which is the test's alone until the test ends.
func (l *Lender) Lend(t T) *Provider {
	t.Helper()
	l.mu.Lock()
	t.Cleanup(l.mu.Unlock)
	reusable := false
	t.Cleanup(func() {
		if !reusable {
			l.Close()
		}
	})
	if l.network == nil {
		l.build(t)
	}
	l.owner.T, l.network.T, l.network.lent = t, t, true
	t.Cleanup(func() {
		l.network.T, l.network.lent = l.owner, false
		if t.Failed() {
			l.network.logEgress()
		}
		reusable = !t.Failed() && l.restore()
	})
	return l.network
}

func (l *Lender) build(t T) {
	t.Helper()
	l.owner, l.built = &owner{T: t}, map[*Node]kernelState{}
	start := time.Now()
	l.network = NewProvider(l.owner)
	t.Logf("the provider network was built in %s", time.Since(start).Round(time.Second))
	for _, n := range l.network.nodes() {
		l.built[n] = n.kernelState()
	}
}

// Close takes the network down, if there is one.
func (l *Lender) Close() {
	if l.owner != nil {
		for _, f := range slices.Backward(l.owner.cleanups) {
			f()
		}
	}
	l.network, l.owner = nil, nil
}

// restore undoes what a test has done, and reports whether that was all. The
// test's own processes have ended by now.
func (l *Lender) restore() bool {
	p := l.network
	for _, n := range p.nodes() {
		n.removeAgent()
		n.restoreLinks(l.built[n].links)
	}
	p.applySettings()
	for _, n := range p.nodes() {
		if change := l.built[n].difference(n.kernelState()); change != "" {
			p.Logf("the next test gets a new network, because %s %s", n.Name, change)
			return false
		}
		if zebra := n.Daemon("zebra"); zebra != nil && !zebra.untouched() {
			p.Logf("the next test gets a new network, because zebra on %s was configured or stopped", n.Name)
			return false
		}
		for _, name := range []string{"isisd", "bgpd"} {
			if daemon := n.Daemon(name); daemon != nil && !daemon.untouched() {
				daemon.Signal(syscall.SIGCONT)
				daemon.Stop(syscall.SIGTERM)
				n.startConfigured(name)
			}
		}
	}
	p.AwaitConvergence()
	p.drain()
	return true
}

// untouched reports whether a daemon of FRR's still runs as it was started.
func (p *Process) untouched() bool {
	select {
	case <-p.done:
		return false
	default:
		return !p.changed
	}
}

func (n *Node) removeAgent() {
	n.Helper()
	if a := n.agent; a != nil {
		a.Rewrite("") // a test may end on a file that is refused
		a.Show("cleanup")
		n.Must(os.RemoveAll(a.StateDir))
		n.agent = nil
	}
}

// restoreLinks removes the links that a test has added, and gives the others
// their state and MTU back.
func (n *Node) restoreLinks(built []netlink.Link) {
	n.Helper()
	n.Must(n.Do(func() error {
		links, err := netlink.LinkList()
		for errors.Is(err, netlink.ErrDumpInterrupted) { // the kernel is still taking a test's nodes down
			links, err = netlink.LinkList()
		}
		for _, link := range links {
			at := slices.IndexFunc(built, func(old netlink.Link) bool { return old.Attrs().Name == link.Attrs().Name })
			if at < 0 {
				_ = netlink.LinkDel(link) // it may be going already, with the node at its far end
				continue
			}
			if was := built[at].Attrs(); err == nil && was.RawFlags&unix.IFF_UP != 0 {
				err = errors.Join(netlink.LinkSetMTU(link, was.MTU), netlink.LinkSetUp(link))
			}
		}
		return err
	}))
}
