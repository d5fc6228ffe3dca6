package fib

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// Linux is the Kernel of the network namespace that it was opened in.
type Linux struct {
	handle *netlink.Handle
	// Labels have a socket of their own, so that a failover waits for no IP route.
	labels, routes *socket
	indexes        atomic.Pointer[indexes]
}

// Open opens the kernel's netlink sockets.
func Open() (*Linux, error) {
	k := &Linux{}
	k.indexes.Store(&indexes{})
	var errs [3]error
	k.handle, errs[0] = netlink.NewHandle(unix.NETLINK_ROUTE)
	k.labels, errs[1] = openSocket()
	k.routes, errs[2] = openSocket()
	if err := errors.Join(errs[:]...); err != nil {
		return nil, fmt.Errorf("opening netlink: %w", err)
	}
	return k, nil
}

// Close closes the sockets.
func (k *Linux) Close() {
	k.handle.Close()
	_, _ = k.labels.close(), k.routes.close()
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
	err = k.routes.request(m, func(body []byte) {
		r := parseRoute(body, x)
		match = sr.Match{Prefix: r.prefix, BGP: r.protocol == unix.RTPROT_BGP, Ours: r.ours(), Hops: r.nextHops()}
	})
	// No route; or one that is unreachable, a blackhole, or prohibited.
	for _, none := range []unix.Errno{unix.ENETUNREACH, unix.EHOSTUNREACH, unix.EINVAL, unix.EACCES} {
		if errors.Is(err, none) {
			return sr.Match{}, nil
		}
	}
	return match, err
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

// Prefixes implements Kernel. The kernel does the filtering.
func (k *Linux) Prefixes() (map[netip.Prefix]IPRoute, error) {
	routes, x := map[netip.Prefix]IPRoute{}, k.indexes.Load()
	for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
		m := message(nil).start(unix.RTM_GETROUTE, unix.NLM_F_DUMP, unix.RtMsg{Family: family, Table: unix.RT_TABLE_MAIN, Protocol: Protocol})
		err := k.routes.request(m, func(body []byte) {
			if r := parseRoute(body, x); r.family == family && r.ours() {
				slices.SortFunc(r.hops, func(a, b WeightedHop) int { return a.Compare(b.NextHop) })
				routes[r.prefix] = r.hops
			}
		})
		if err != nil && !errors.Is(err, unix.ENOENT) { // a table that has never had a route
			return nil, err
		}
	}
	return routes, nil
}

// WritePrefixes implements Kernel.
func (k *Linux) WritePrefixes(ops []PrefixOp) map[int]error {
	x := k.indexes.Load()
	return k.routes.write(len(ops), func(m message, i int) (message, error) { return x.prefixMessage(m, ops[i]) })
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
