package fib

import (
	"bufio"
	"io"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// listeners are the other programs that follow the kernel's routes. Each route
// that we write is an event for them, and so is each route of a group that we
// replace, unless nexthop_compat_mode is 0. We can write much faster than zebra
// reads, and zebra exits if its socket overflows. So we wait while one is behind.
type listeners struct {
	mu     sync.Mutex
	table  *os.File // /proc/net/netlink, or nil if it cannot be opened
	events int      // caused since their sockets were last looked at
	// stuck has the listeners that were given up on. Each counts again once fewer bytes than this wait for it.
	stuck map[uint64]int
}

const (
	// With these two, writes alone fill under half of zebra's smallest buffer.
	eventsPerLook = 1000
	maxQueued     = 1 << 20
	// patience is how long to wait for a listener that reads nothing, unless it is zebra.
	patience = 5 * time.Second
	// longestWait is for one that reads, but that another program keeps behind.
	// It is well within the loop's watchdog.
	longestWait = 20 * time.Second
)

func openListeners() *listeners {
	table, _ := os.Open("/proc/thread-self/net/netlink") // without it, writes are not paced
	return &listeners{table: table, stuck: map[uint64]int{}}
}

func (l *listeners) close() {
	if l.table != nil {
		_ = l.table.Close()
	}
}

// makeRoom comes before a write that will cause so many events. It waits until no
// listener has more than the allowed bytes left to read.
func (l *listeners) makeRoom(events, allowed int) {
	if events == 0 || l.table == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.events += events; l.events < eventsPerLook {
		return
	}
	l.events = events % eventsPerLook
	for start, waited, last := time.Now(), time.Duration(0), 0; ; {
		socket, behind := l.furthestBehind()
		queued := behind.queued
		switch {
		case queued <= allowed:
			return
		case time.Since(start) >= longestWait:
			l.stuck[socket] = maxQueued
		case queued < last:
			waited = 0
		case waited >= patience && !behind.mayBeZebra():
			l.stuck[socket], waited = queued, 0
		}
		const pause = 4 * time.Millisecond
		time.Sleep(pause)
		waited, last = waited+pause, queued
	}
}

// furthestBehind returns the route listener with the most bytes waiting, among
// those that still read.
func (l *listeners) furthestBehind() (socket uint64, behind listener) {
	for inode, candidate := range l.sockets() {
		if was, stuck := l.stuck[inode]; stuck && candidate.queued >= was {
			continue
		}
		if delete(l.stuck, inode); candidate.queued > behind.queued {
			socket, behind = inode, candidate
		}
	}
	return socket, behind
}

// A listener is a socket that follows IP routes.
type listener struct {
	groups uint64 // the events that it takes
	queued int    // the bytes that wait in it
}

// sockets returns the listeners by their inodes.
func (l *listeners) sockets() map[uint64]listener {
	sockets := map[uint64]listener{}
	if l.table == nil {
		return sockets
	}
	// Each read has the kernel walk its table of sockets again, so few are made.
	text, _ := io.ReadAll(bufio.NewReaderSize(io.NewSectionReader(l.table, 0, 1<<20), 8<<10))
	for line := range strings.Lines(string(text)) {
		// The columns are sk, Eth, Pid, Groups, Rmem, Wmem, Dump, Locks, Drops and Inode.
		columns := strings.Fields(line)
		if len(columns) < 10 || columns[1] != strconv.Itoa(unix.NETLINK_ROUTE) {
			continue
		}
		groups, _ := strconv.ParseUint(columns[3], 16, 32)
		if groups&(unix.RTMGRP_IPV4_ROUTE|unix.RTMGRP_IPV6_ROUTE) != 0 {
			inode, _ := strconv.ParseUint(columns[9], 10, 64)
			queued, _ := strconv.Atoi(columns[4])
			sockets[inode] = listener{groups, queued}
		}
	}
	return sockets
}
