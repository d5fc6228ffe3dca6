package main

import (
	"context"
	"fmt"
	"net"
	"syscall"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"epe-agent/test/netns"
)

// A flapper takes a link's carrier away and gives it back, from the far end,
// and hears of the MPLS routes that are written as a result.
type flapper struct {
	*netns.Lab
	far    *netlink.Handle
	link   netlink.Link
	routes *nl.NetlinkSocket
}

func newFlapper(near, far *netns.Node, link string) *flapper {
	f := &flapper{Lab: near.Lab}
	f.Must(far.Do(func() (err error) {
		if f.far, err = netlink.NewHandle(unix.NETLINK_ROUTE); err == nil {
			f.link, err = f.far.LinkByName(link)
		}
		return err
	}))
	f.Must(near.Do(func() (err error) {
		f.routes, err = nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_MPLS_ROUTE)
		return err
	}))
	return f
}

// set returns once so many routes have been written.
func (f *flapper) set(up bool, routes int) {
	change := f.far.LinkSetDown
	if up {
		change = f.far.LinkSetUp
	}
	f.Must(change(f.link))
	for routes > 0 {
		messages, _, err := f.routes.Receive()
		f.Must(err)
		routes -= len(messages)
	}
}

// lose takes the carrier away, and returns the time until the kernel answered
// the write that followed. Written tells that time, as the route's event may
// wait for a core before it is read here.
func (f *flapper) lose(written chan time.Time) time.Duration {
	for len(written) > 0 {
		<-written
	}
	start := time.Now()
	f.set(false, 1)
	return (<-written).Sub(start)
}

// minimal is the least that a program could do: on a link event, replace one route.
func minimal(r *rig) (written chan time.Time) {
	written = make(chan time.Time, 8)
	r.Must(r.Do(func() error {
		events, err := nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK)
		r.Must(err)
		handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
		r.Must(err)
		routes := map[bool]*netlink.Route{}
		for up, name := range map[bool]string{true: "own", false: "ix"} {
			link, err := handle.LinkByName(name)
			r.Must(err)
			routes[up] = &netlink.Route{MPLSDst: new(80000), LinkIndex: link.Attrs().Index, Via: &netlink.Via{AddrFamily: unix.AF_INET, Addr: net.IP{10, 1, 0, 2}}}
		}
		go func() {
			for was := true; ; {
				messages, _, _ := events.Receive()
				for _, m := range messages {
					link := nl.DeserializeIfInfomsg(m.Data)
					if up := link.Flags&syscall.IFF_RUNNING != 0; int(link.Index) == routes[true].LinkIndex && up != was {
						r.Must(handle.RouteReplace(routes[up]))
						written <- time.Now()
						was = up
					}
				}
			}
		}()
		return handle.RouteReplace(routes[true])
	}))
	return written
}

func carrier(lab *netns.Lab) {
	for _, size := range []int{100, 10_000} {
		// The kernel walks its whole MPLS table before it reports a lost carrier,
		// so the baseline needs the same table.
		bare := newRig(lab, size)
		bare.live(func(a *running) { a.settle(bare.router) })
		written := minimal(bare)
		baseline := newFlapper(bare.Node, bare.far, "own")

		var ours, least samples
		r := newRig(lab, size)
		r.live(func(a *running) {
			watch, err := a.kernel.Watch(a.FIB())
			r.Must(err)
			ctx, stop := context.WithCancel(context.Background())
			defer stop()
			go func() { r.Must(watch(ctx)) }()
			a.settle(r.router)
			a.kernel.written = make(chan time.Time, 8)
			f, rested := newFlapper(r.Node, r.far, "own"), make(chan struct{})
			go func() {
				defer stop()
				for range 41 {
					<-rested
					ours.took(f.lose(a.kernel.written))
					<-rested
					least.took(baseline.lose(written))
					f.set(true, 1)
					baseline.set(true, 1)
				}
			}()
			for ctx.Err() == nil { // the loop, as the daemon runs it
				select {
				case <-a.woken:
					a.settle(r.router)
				case <-time.After(100 * time.Millisecond):
					select {
					case rested <- struct{}{}:
					default:
					}
				}
			}
		})
		row(fmt.Sprintf("Carrier loss until the backup is in the kernel, among %d SIDs", size), ours, "a minimal program", least, "ms", 2)
	}
}
