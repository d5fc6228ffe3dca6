package netns

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Lender lends one Provider network to one test after another, since it takes
// longer to build than most tests take to run.
//
// After each test it runs the agents' cleanup, forgets their labels, and puts
// back sysctls, the state and MTU of links, and the configuration of bgpd and
// isisd. If the test has failed, or has left any other change to links,
// addresses or routes, the next test gets a new network.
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
	l.network = NewProvider(l.owner)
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

// kernelState is what a node's kernel holds, without the routes that FRR looks after.
type kernelState struct {
	links []netlink.Link
	facts []string
}

func (n *Node) kernelState() (s kernelState) {
	n.Helper()
	n.Must(n.Do(func() error {
		links, errLinks := netlink.LinkList()
		addresses, errAddresses := netlink.AddrList(nil, netlink.FAMILY_ALL)
		routes, errRoutes := netlink.RouteList(nil, netlink.FAMILY_ALL)
		s.links = links
		for _, link := range links {
			s.facts = append(s.facts, fmt.Sprintf("the link %s, number %d, with master %d", link.Attrs().Name, link.Attrs().Index, link.Attrs().MasterIndex))
		}
		for _, address := range addresses {
			if address.IP.IsGlobalUnicast() {
				s.facts = append(s.facts, fmt.Sprintf("the address %s on link %d", address.IPNet, address.LinkIndex))
			}
		}
		automatic := []netlink.RouteProtocol{unix.RTPROT_KERNEL, unix.RTPROT_ZEBRA, unix.RTPROT_ISIS, unix.RTPROT_BGP}
		for _, route := range routes {
			if !slices.Contains(automatic, route.Protocol) {
				route.Flags = 0 // a link that has just come back may have no carrier yet
				s.facts = append(s.facts, "the route "+route.String())
			}
		}
		return errors.Join(errLinks, errAddresses, errRoutes)
	}))
	return s
}

// difference describes one way in which a later state differs, if there is any.
func (s kernelState) difference(later kernelState) string {
	for _, fact := range later.facts {
		if !slices.Contains(s.facts, fact) {
			return "has gained " + fact
		}
	}
	for _, fact := range s.facts {
		if !slices.Contains(later.facts, fact) {
			return "has lost " + fact
		}
	}
	return ""
}
