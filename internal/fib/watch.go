package fib

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// A feed is one socket's share of the kernel's events.
type feed struct {
	groups []int
	lost   Parts // what is unknown after the socket has overflowed
	buffer int
	// linger is a pause before waiting for more events. When a full table is being
	// installed, it has them read by the hundred, and not each with a wake-up of its own.
	linger time.Duration
	socket *os.File
}

// Watch subscribes to the kernel's events. The function that it returns reports
// them to f until ctx ends.
func (k *Linux) Watch(f *FIB) (run func(context.Context) error, err error) {
	// Links have a socket to themselves, so that no burst of routes can crowd out a failure.
	feeds := []*feed{
		{groups: []int{unix.RTNLGRP_LINK}, lost: Links, buffer: 1 << 20},
		{groups: []int{
			unix.RTNLGRP_MPLS_ROUTE, unix.RTNLGRP_MPLS_NETCONF, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR,
			unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_IPV6_NETCONF, unix.RTNLGRP_IPV6_RULE,
		}, lost: Everything, buffer: 1 << 20},
		{groups: []int{unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_NEXTHOP}, lost: Labels | Matches | NextHops | Routes, buffer: 16 << 20, linger: 2 * time.Millisecond},
	}
	for _, feed := range feeds {
		if feed.socket, err = k.subscribe(feed); err != nil {
			return nil, fmt.Errorf("subscribing to the kernel's events: %w", err)
		}
	}
	return func(ctx context.Context) error {
		tasks, ctx := errgroup.WithContext(ctx)
		w := watcher{k, f, make(chan struct{}, 1)}
		for _, feed := range feeds {
			context.AfterFunc(ctx, func() { _ = feed.socket.Close() })
			tasks.Go(func() error {
				if err := w.read(feed); ctx.Err() == nil {
					return fmt.Errorf("reading the kernel's events: %w", err)
				}
				return nil
			})
		}
		tasks.Go(func() error { return w.tendGroups(ctx) })
		return tasks.Wait()
	}, nil
}

func (k *Linux) subscribe(feed *feed) (*os.File, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, feed.buffer) // without it, overflows only come sooner
	err = errors.Join(k.ignoreOwn(fd), unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK}))
	for _, group := range feed.groups {
		err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, group))
	}
	if err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), "netlink"), nil
}

// ignoreOwn has the kernel drop the events that our own writes cause: ten
// thousand routes would overflow the socket, and have the table read again.
func (k *Linux) ignoreOwn(fd int) error {
	const portOffset = 12 // in struct nlmsghdr; the filter loads it as big-endian
	port := func(s *socket) uint32 { return binary.BigEndian.Uint32(native.AppendUint32(nil, s.port)) }
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: portOffset},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: port(k.labels), Jt: 3},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: port(k.routes), Jt: 2},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: port(k.nextHops), Jt: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: 1 << 20},
		{Code: unix.BPF_RET | unix.BPF_K, K: 0},
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
}

// A watcher reports events to a FIB.
type watcher struct {
	kernel   *Linux
	fib      *FIB
	linkDown chan struct{}
}

// read reports a feed's events until its socket fails or is closed.
func (w watcher) read(feed *feed) error {
	raw, err := feed.socket.SyscallConn()
	if err != nil {
		return err
	}
	buffer := make([]byte, 64<<10)
	var failure error
	err = raw.Read(func(fd uintptr) (done bool) {
		for busy := false; ; {
			n, err := unix.Read(int(fd), buffer)
			switch {
			case err == nil:
				busy = true
				failure = eachMessage(buffer[:n], func(kind uint16, _ uint32, body []byte) bool {
					w.report(kind, body)
					return true
				})
			case errors.Is(err, unix.ENOBUFS):
				w.fib.Changed(feed.lost)
			case errors.Is(err, unix.EAGAIN) && busy && feed.linger > 0:
				busy = false
				time.Sleep(feed.linger)
				if raw.Control(func(uintptr) {}) != nil { // it has been closed meanwhile
					return false
				}
			case errors.Is(err, unix.EAGAIN):
				return false
			case !errors.Is(err, unix.EINTR):
				failure = err
			}
			if failure != nil {
				return true
			}
		}
	})
	return errors.Join(err, failure)
}

// tendGroups fails the groups over and counts their packets. It has a goroutine
// of its own because replacing a group can take long, and the labels' failover
// on the next link event must not wait for that.
func (w watcher) tendGroups(ctx context.Context) error {
	count := time.NewTimer(time.Second)
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-w.linkDown:
			w.fib.FailOver()
		case <-count.C:
			count.Reset(w.fib.CountSteered())
		}
	}
}

func (w watcher) report(kind uint16, body []byte) {
	f, x := w.fib, w.kernel.indexes.Load()
	switch kind {
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		link := nl.DeserializeIfInfomsg(body)
		name, known := x.byIndex[int(link.Index)]
		// A bridge reports its ports in another family, and "deletes" one that leaves it.
		if !known || link.Family != unix.AF_UNSPEC || kind == unix.RTM_NEWLINK && isUp(link.Flags) {
			f.Changed(Links)
			return
		}
		f.LinkDown(name)
		select {
		case w.linkDown <- struct{}{}:
		default:
		}
	case unix.RTM_NEWADDR, unix.RTM_DELADDR:
		f.Changed(Links)
	case unix.RTM_NEWNETCONF:
		f.Changed(Settings)
	case unix.RTM_NEWRULE, unix.RTM_DELRULE:
		f.Changed(Rules | Matches)
	case unix.RTM_NEWNEXTHOP, unix.RTM_DELNEXTHOP:
		id, _, _ := parseNextHop(body, x)
		f.nextHopChanged(id)
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		r := parseRoute(body, nil)
		if kind == unix.RTM_NEWROUTE && r.protocol != unix.RTPROT_BGP {
			w.kernel.convergence.note()
		}
		switch {
		case r.family == unix.AF_MPLS, r.family == unix.AF_INET6 && r.table == SIDTable:
			f.Changed(Labels)
		case r.protocol == Protocol && r.metric == locatorMetric:
			f.Changed(Rules)
		default:
			f.RouteEvent(x.ipRoute(r), kind == unix.RTM_NEWROUTE)
		}
	}
}
