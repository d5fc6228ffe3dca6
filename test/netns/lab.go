// Package netns builds networks of namespaces with real FRR, the real agent and
// gobgpd, and judges them by where packets come out. It runs inside the lab that
// package machine provides.
package netns

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// T is the part of a test that the lab needs. The demo has one too.
type T interface {
	Helper()
	Fatalf(format string, args ...any)
	Logf(format string, args ...any)
	Cleanup(func())
	Failed() bool
}

// A Lab is one network. It is taken down when its test ends.
type Lab struct {
	T
	prefix  string
	ports   atomic.Uint32
	taps    []*tap
	flights map[uint32]*Flight
	lent    bool // the lab outlives the test that has it
}

var labs atomic.Uint32

var prepare = sync.OnceValue(func() error {
	if os.Getenv("EPE_LAB") == "" {
		return fmt.Errorf("this is not the lab: use make lab-test")
	}
	return unix.Mount("bpf", "/sys/fs/bpf", "bpf", 0, "")
})

// New returns an empty lab. The first one's namespaces have their nodes' names.
func New(t T) *Lab {
	l := &Lab{T: t, flights: map[uint32]*Flight{}}
	if n := labs.Add(1); n > 1 {
		l.prefix = fmt.Sprint(n, "-")
	}
	if !Systemd() { // which mounts it
		l.Must(prepare())
	}
	return l
}

// Systemd reports whether systemd is PID 1.
func Systemd() bool {
	_, err := os.Stat("/run/systemd/system")
	return err == nil
}

// Must ends the test on an error.
func (l *Lab) Must(err error) {
	l.Helper()
	if err != nil {
		l.Fatalf("%v", err)
	}
}

// patience is long because an emulated machine can be very slow. No test that
// passes waits for it.
const patience = 60 * time.Second

// Until waits for check to return nil.
func (l *Lab) Until(what string, check func() error) {
	l.Helper()
	l.until(patience, what, check)
}

func (l *Lab) until(limit time.Duration, what string, check func() error) {
	l.Helper()
	for start, pause := time.Now(), 5*time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Since(start) > limit {
			l.Fatalf("gave up waiting until %s: %v", what, err)
		}
		time.Sleep(pause)
	}
}

// A Node is a network namespace.
type Node struct {
	*Lab
	Name      string
	Namespace string
	Dir       string   // for its files, on a disk
	FRRFlags  []string // more for the command line of each of FRR's daemons
	handle    netns.NsHandle
	daemons   map[string]*Process
	agent     *Agent
	gobgp4    bool     // the gobgpd that was started last is version 4
	lower     []string // interfaces that only carry another's packets
}

// Node adds a node with these addresses on its loopback.
func (l *Lab) Node(name string, loopbacks ...string) *Node {
	l.Helper()
	n := &Node{Lab: l, Name: name, Namespace: l.prefix + name, daemons: map[string]*Process{}}
	l.Must(onOwnThread(func() (err error) {
		n.handle, err = netns.NewNamed(n.Namespace)
		return err
	}))
	l.Cleanup(func() { _ = netns.DeleteNamed(n.Namespace) })
	n.start(loopbacks)
	return n
}

// Host returns the lab machine's own namespace as a node.
func (l *Lab) Host(name string, loopbacks ...string) *Node {
	l.Helper()
	n := &Node{Lab: l, Name: name, Namespace: name, daemons: map[string]*Process{}}
	l.Must(os.MkdirAll("/run/netns", 0o755))
	l.Must(os.Symlink("/proc/1/ns/net", "/run/netns/"+name))
	var err error
	n.handle, err = netns.GetFromName(name)
	l.Must(err)
	n.start(loopbacks)
	return n
}

func (n *Node) start(loopbacks []string) {
	n.Helper()
	n.Dir = filepath.Join("/var/tmp/lab", n.Namespace)
	n.Must(os.MkdirAll(n.Dir, 0o755))
	n.Cleanup(func() {
		_, _ = n.handle.Close(), os.RemoveAll(n.Dir)
	})
	n.Sysctl("ipv6/conf/default/accept_dad", 0)
	commands := []string{"link set lo up"}
	for _, address := range loopbacks {
		commands = append(commands, "address add "+address+" dev lo")
	}
	n.IP(commands...)
}

// onOwnThread runs work on a thread that ends with it, so that it may change namespace.
func onOwnThread(work func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() == os.Getpid() { // the first thread never ends, and speaks for the process
			defer runtime.UnlockOSThread()
			result <- onOwnThread(work)
			return
		}
		result <- work()
	}()
	return <-result
}

// Do runs work in the node's namespace. The sockets and processes that it makes stay there.
func (n *Node) Do(work func() error) error {
	return onOwnThread(func() error {
		if err := netns.Set(n.handle); err != nil {
			return err
		}
		return work()
	})
}

// Sysctl sets a path under /proc/sys/net, until the test ends.
func (n *Node) Sysctl(path string, value int) {
	n.Helper()
	set := func(text string) error {
		return n.Do(func() error { return os.WriteFile("/proc/sys/net/"+path, []byte(text), 0o644) })
	}
	if n.lent {
		was := n.Setting(path)
		n.Cleanup(func() { _ = set(was) }) // its interface may be gone
	}
	n.Must(set(fmt.Sprint(value)))
}

// Setting reads a path under /proc/sys/net.
func (n *Node) Setting(path string) string {
	n.Helper()
	var text []byte
	n.Must(n.Do(func() (err error) {
		text, err = os.ReadFile("/proc/sys/net/" + path)
		return err
	}))
	return strings.TrimSpace(string(text))
}

// Forward makes the node a router.
func (n *Node) Forward() {
	n.Helper()
	n.Sysctl("ipv4/ip_forward", 1)
	n.Sysctl("ipv6/conf/all/forwarding", 1)
}

// Write writes a file in the node's folder, and returns its path.
func (n *Node) Write(name, text string) string {
	n.Helper()
	path := filepath.Join(n.Dir, name)
	n.Must(os.WriteFile(path, []byte(text), 0o644))
	return path
}

// A Port is one end of a link.
type Port struct {
	Node      *Node
	Name      string
	Addresses []string
	far       net.HardwareAddr
}

// Port describes an interface for Link to make.
func (n *Node) Port(name string, addresses ...string) *Port {
	return &Port{Node: n, Name: name, Addresses: addresses}
}

// Link joins two ports, and returns the first.
func (l *Lab) Link(a, b *Port) *Port {
	l.Helper()
	if a.far == nil { // a link that is made again keeps its addresses
		n := byte(l.ports.Add(1))
		a.far, b.far = net.HardwareAddr{2, 0, 0, 0, n, 2}, net.HardwareAddr{2, 0, 0, 0, n, 1}
	}
	first := fmt.Sprintf("link add name %s address %s type veth peer name %s address %s netns %s", a.Name, b.far, b.Name, a.far, b.Node.Namespace)
	a.Node.IP(append([]string{first}, a.setup()...)...)
	b.Node.IP(b.setup()...)
	return a
}

func (p *Port) setup() []string {
	commands := []string{"link set dev " + p.Name + " up"}
	for _, address := range p.Addresses {
		if strings.HasPrefix(address, "master ") {
			commands = append([]string{"link set dev " + p.Name + " " + address}, commands...)
		} else {
			commands = append(commands, "address add "+address+" dev "+p.Name)
		}
	}
	return commands
}
