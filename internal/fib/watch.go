package fib

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// Watch subscribes to the kernel's events. The function that it returns reports
// them to f until ctx ends.
func (k *Linux) Watch(f *FIB) (run func(context.Context) error, err error) {
	// Links have a socket to themselves, so that no burst of routes can crowd out a failure.
	feeds := []struct {
		groups []uint
		lost   Parts
		socket *nl.NetlinkSocket
	}{
		{groups: []uint{unix.RTNLGRP_LINK}, lost: Links},
		{groups: []uint{unix.RTNLGRP_MPLS_ROUTE, unix.RTNLGRP_MPLS_NETCONF, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR}, lost: Everything},
		{groups: []uint{unix.RTNLGRP_IPV4_ROUTE, unix.RTNLGRP_IPV6_ROUTE, unix.RTNLGRP_NEXTHOP}, lost: Matches | Prefixes},
	}
	for i := range feeds {
		if feeds[i].socket, err = nl.Subscribe(unix.NETLINK_ROUTE, feeds[i].groups...); err == nil {
			err = k.ignoreOwn(feeds[i].socket.GetFd())
		}
		if err != nil {
			return nil, fmt.Errorf("subscribing to the kernel's events: %w", err)
		}
		_ = feeds[i].socket.SetReceiveBufferSize(1<<20, true) // without it, overflows only come sooner
	}
	return func(ctx context.Context) error {
		group, ctx := errgroup.WithContext(ctx)
		for _, feed := range feeds {
			context.AfterFunc(ctx, feed.socket.Close)
			group.Go(func() error {
				for {
					messages, _, err := feed.socket.Receive()
					switch {
					case ctx.Err() != nil:
						return nil
					case errors.Is(err, unix.ENOBUFS):
						f.Changed(feed.lost)
					case err != nil && !errors.Is(err, unix.EINTR):
						return fmt.Errorf("reading the kernel's events: %w", err)
					}
					for _, m := range messages {
						k.report(f, m)
					}
				}
			})
		}
		return group.Wait()
	}, nil
}

// ignoreOwn has the kernel drop the events that our own writes cause: ten
// thousand routes would overflow the socket, and have the table read again.
func (k *Linux) ignoreOwn(fd int) error {
	const portOffset = 12 // in struct nlmsghdr; the filter loads it as big-endian
	port := func(s *socket) uint32 { return binary.BigEndian.Uint32(native.AppendUint32(nil, s.port)) }
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: portOffset},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: port(k.labels), Jt: 2},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: port(k.routes), Jt: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: 1 << 20},
		{Code: unix.BPF_RET | unix.BPF_K, K: 0},
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
}

func (k *Linux) report(f *FIB, m syscall.NetlinkMessage) {
	switch m.Header.Type {
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		link := nl.DeserializeIfInfomsg(m.Data)
		name, known := k.indexes.Load().byIndex[int(link.Index)]
		// A bridge reports its ports in another family, and "deletes" one that leaves it.
		if known && link.Family == unix.AF_UNSPEC && (m.Header.Type == unix.RTM_DELLINK || !isUp(link.Flags)) {
			f.LinkDown(name)
		} else {
			f.Changed(Links)
		}
	case unix.RTM_NEWADDR, unix.RTM_DELADDR:
		f.Changed(Links)
	case unix.RTM_NEWNETCONF:
		f.Changed(Settings)
	case unix.RTM_DELNEXTHOP:
		f.nextHopDeleted()
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		r := parseRoute(m.Data, nil)
		if r.family == unix.AF_MPLS {
			f.Changed(Labels)
			return
		}
		if r.table == unix.RT_TABLE_MAIN && r.metric == Metric {
			f.Changed(Prefixes)
		}
		f.RouteChanged(r.prefix)
	}
}
