package fib

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// Linux is the Kernel of the network namespace that it was opened in.
type Linux struct {
	handleMu sync.Mutex
	handle   *netlink.Handle
	// Labels and next hops have sockets of their own, so that a failover waits for no IP route.
	labels, nextHops, routes *socket
	listeners                *listeners
	zebra                    zebraSocket
	convergence              convergence
	indexes                  atomic.Pointer[indexes]
	hasSRv6                  *bool // nil until the kernel has been asked
}

// Open opens the kernel's netlink sockets.
func Open() (*Linux, error) {
	k := &Linux{listeners: openListeners()}
	k.indexes.Store(newIndexes())
	var errs [4]error
	k.handle, errs[0] = netlink.NewHandle(unix.NETLINK_ROUTE)
	k.labels, errs[1] = openSocket()
	k.nextHops, errs[2] = openSocket()
	k.routes, errs[3] = openSocket()
	if err := errors.Join(errs[:]...); err != nil {
		return nil, fmt.Errorf("opening netlink: %w", err)
	}
	return k, nil
}

// Close closes the sockets.
func (k *Linux) Close() {
	k.handle.Close()
	k.listeners.close()
	_, _, _ = k.labels.close(), k.nextHops.close(), k.routes.close()
}

// Match implements Kernel.
func (k *Linux) Match(t sr.Target) (match sr.Match, err error) {
	x := k.indexes.Load()
	m := message(nil).start(unix.RTM_GETROUTE, unix.NLM_F_ACK, unix.RtMsg{
		Family: family(t.Address), Dst_len: uint8(t.Address.BitLen()), Flags: unix.RTM_F_FIB_MATCH,
	}).address(unix.RTA_DST, t.Address)
	if t.VRF != sr.DefaultVRF {
		index, exists := x.byName[t.VRF]
		if !exists {
			return match, nil
		}
		m = m.u32(unix.RTA_OIF, uint32(index))
	}
	var r route
	err = k.routes.request(m, func(body []byte) {
		if r = parseRoute(body, x); isLocalSID(body[unix.SizeofRtMsg:], unix.RTA_ENCAP_TYPE) { // its device is only for show
			r.hops, r.nextHop = nil, 0
		}
	})
	// No route; or one that is unreachable, a blackhole, or prohibited.
	for _, none := range []unix.Errno{unix.ENETUNREACH, unix.EHOSTUNREACH, unix.EINVAL, unix.EACCES} {
		if errors.Is(err, none) {
			return sr.Match{}, nil
		}
	}
	if err == nil && len(r.hops) == 0 && r.nextHop != 0 {
		r.hops, err = k.resolve(r.nextHop)
	}
	for i := range r.hops { // a Match says where the route leads, and a label cannot follow it into SRv6
		r.hops[i].Encap = ""
	}
	return sr.Match{Prefix: r.prefix, BGP: r.protocol == unix.RTPROT_BGP, Ours: x.ipRoute(r).Ours(), Hops: r.nextHops()}, err
}

// Labels implements Kernel.
func (k *Linux) Labels() (map[sr.Label]sr.LabelEntry, error) {
	entries, x := map[sr.Label]sr.LabelEntry{}, k.indexes.Load()
	// Asked for a family that it lacks, the kernel dumps all the others.
	if _, err := k.Setting(LabelSpace); errors.Is(err, os.ErrNotExist) {
		return entries, nil
	}
	err := k.labels.request(message(nil).start(unix.RTM_GETROUTE, unix.NLM_F_DUMP, unix.RtMsg{Family: unix.AF_MPLS}), func(body []byte) {
		r := parseRoute(body, x)
		entries[r.label] = sr.LabelEntry{Protocol: r.protocol, Hops: r.nextHops()}
	})
	return entries, err
}

// WriteLabels implements Kernel.
func (k *Linux) WriteLabels(ops []LabelOp) map[int]error {
	x := k.indexes.Load()
	return k.labels.write(len(ops), func(m message, i int) (message, error) { return x.labelMessage(m, ops[i]) })
}

// Routes implements Kernel. Unless all routes are wanted, the kernel does the filtering.
func (k *Linux) Routes(all bool, visit func(IPRoute)) error {
	x, protocols := k.indexes.Load(), []uint8{RouteProtocol, Protocol}
	if all {
		protocols = []uint8{unix.RTPROT_UNSPEC}
	}
	for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
		for _, protocol := range protocols {
			m := message(nil).start(unix.RTM_GETROUTE, unix.NLM_F_DUMP, unix.RtMsg{Family: family, Protocol: protocol})
			err := k.routes.request(m, func(body []byte) {
				r := parseRoute(body, nil)
				if r.protocol == Protocol {
					r = parseRoute(body, x)
					slices.SortFunc(r.hops, func(a, b sr.WeightedHop) int { return a.Compare(b.NextHop) })
				}
				if r.family == family { // asked for a family that it lacks, the kernel dumps the others
					visit(x.ipRoute(r))
				}
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// WriteRoutes implements Kernel.
func (k *Linux) WriteRoutes(ops []RouteOp) map[int]error {
	x := k.indexes.Load()
	k.listeners.makeRoom(len(ops), maxQueued)
	return k.routes.write(len(ops), func(m message, i int) (message, error) { return x.routeMessage(m, ops[i]) })
}

const settings = "/proc/sys/net/"

// Setting implements Kernel.
func (*Linux) Setting(path string) (int, error) {
	text, err := os.ReadFile(settings + path)
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(strings.TrimSpace(string(text)))
}

// Set implements Kernel.
func (*Linux) Set(path string, value int) error {
	return os.WriteFile(settings+path, []byte(strconv.Itoa(value)), 0o644)
}
