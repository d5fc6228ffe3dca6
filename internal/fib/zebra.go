package fib

import (
	"math"
	"sync/atomic"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// zebraSocket is what we know of the socket on which zebra hears of routes.
type zebraSocket struct {
	inode  uint64
	buffer int // its size when it was last seen, or 0 if it never was
	// room is the bytes of that buffer that a change to a group may fill.
	room atomic.Int64
	// silent means that such a change is known to announce no routes.
	silent atomic.Bool
}

const (
	// zebraGroups are the events by which its socket is known. Other programs
	// that follow unicast routes have no use for multicast routes.
	zebraGroups = unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE | unix.RTMGRP_IPV4_MROUTE
	// leastZebraBuffer is what it has without its option -s. The kernel doubles the 4 MB that it asks for.
	leastZebraBuffer = 8 << 20
	// eventSize is what the announcement of a route with up to 20 labelled next hops takes of a buffer.
	eventSize = 2304
)

func (l listener) mayBeZebra() bool { return l.groups&zebraGroups == zebraGroups }

// GroupLimit implements Kernel.
func (k *Linux) GroupLimit() int {
	z := &k.zebra
	compat, err := k.Setting("ipv4/nexthop_compat_mode")
	if z.silent.Store(err == nil && compat == 0); z.silent.Load() {
		return math.MaxInt
	}
	z.find(k.listeners.sockets())
	if z.room.Store(int64(z.buffer) * 3 / 4); z.buffer == 0 {
		return math.MaxInt
	}
	return int(z.room.Load()) / eventSize
}

// find looks for zebra among the listeners. If it has gone, it is expected back as it was.
func (z *zebraSocket) find(sockets map[uint64]listener) {
	if _, isStillThere := sockets[z.inode]; isStillThere {
		return
	}
	smallest := math.MaxInt
	for inode, socket := range sockets {
		if !socket.mayBeZebra() {
			continue
		}
		// A smaller buffer is another program's, or one that zebra has yet to enlarge.
		if size := receiveBuffer(inode); size >= leastZebraBuffer/2 && size < smallest {
			smallest, z.inode, z.buffer = size, inode, size
		}
	}
}

// receiveBuffer returns the size of an rtnetlink socket's buffer. If the kernel
// does not say, as without its module netlink_diag, it assumes zebra's least.
func receiveBuffer(inode uint64) int {
	// From linux/netlink_diag.h.
	const showMemory, memoryAttribute, sizeofMessage, inodeOffset = 1, 0, 28, 16
	request := nl.NewNetlinkRequest(unix.SOCK_DIAG_BY_FAMILY, unix.NLM_F_DUMP)
	request.AddRawData(native.AppendUint64(native.AppendUint32([]byte{unix.AF_NETLINK, unix.NETLINK_ROUTE, 0, 0, 0, 0, 0, 0}, showMemory), 0))
	sockets, _ := request.Execute(unix.NETLINK_SOCK_DIAG, unix.SOCK_DIAG_BY_FAMILY)
	for _, socket := range sockets {
		if len(socket) < sizeofMessage || uint64(native.Uint32(socket[inodeOffset:])) != inode {
			continue
		}
		for kind, value := range attrs(socket[sizeofMessage:]) {
			if kind == memoryAttribute && len(value) >= 4*(unix.SK_MEMINFO_RCVBUF+1) {
				return int(native.Uint32(value[4*unix.SK_MEMINFO_RCVBUF:]))
			}
		}
	}
	return leastZebraBuffer
}
