package fib

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"
)

func listenersWith(t *testing.T, text string) *listeners {
	table, err := os.Create(filepath.Join(t.TempDir(), "netlink"))
	if err == nil {
		_, err = table.WriteString(text)
	}
	if err != nil {
		t.Fatal(err)
	}
	l := &listeners{table: table, stuck: map[uint64]int{}}
	t.Cleanup(l.close)
	return l
}

func TestOnlyRouteListenersAreWaitedFor(t *testing.T) {
	got := listenersWith(t, `sk               Eth Pid        Groups   Rmem     Wmem     Dump  Locks    Drops    Inode
00000000c8d25d69 0   812        80000555 2097152  0        0     2        0        59910
0000000032eef098 0   813        00000001 9999999  0        0     2        0        59916
000000007b88c1a9 15  814        00000440 9999999  0        0     2        0        59918
`).sockets()
	if len(got) != 1 || got[59910].queued != 2<<20 || got[59910].mayBeZebra() {
		t.Errorf("got %v", got)
	}
}

func TestABusyZebraIsWaitedForLonger(t *testing.T) {
	l := listenersWith(t, "0000000000000000 0 700 800405f5 2097152 0 0 2 0 4711\n")
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		if l.makeRoom(eventsPerLook, maxQueued); time.Since(start).Round(time.Second) != longestWait {
			t.Errorf("the write waited for %s", time.Since(start))
		}
	})
}

// A slow listener with a large buffer stays behind for as long as zebra is
// installing a full table, however little the agent writes.
func TestAListenerThatNeverCatchesUpIsWaitedForOnlyOnce(t *testing.T) {
	l := listenersWith(t, "")
	setQueued := func(bytes int) {
		if _, err := l.table.WriteAt(fmt.Appendf(nil, "0000000000000000 0 700 00000440 %9d 0 0 2 0 4711\n", bytes), 0); err != nil {
			t.Error(err)
		}
	}
	synctest.Test(t, func(t *testing.T) {
		setQueued(100 << 20)
		go func() { // it reads, and catches up after 100 seconds
			for megabytes := 99; megabytes >= 0; megabytes-- {
				time.Sleep(time.Second)
				setQueued(megabytes << 20)
			}
		}()
		waited := func() time.Duration {
			start := time.Now()
			l.makeRoom(eventsPerLook, maxQueued)
			return time.Since(start).Round(time.Second)
		}
		if first := waited(); first != longestWait {
			t.Errorf("the first write waited for %s", first)
		}
		time.Sleep(10 * time.Second)
		if second := waited(); second != 0 {
			t.Errorf("the second write waited for %s", second)
		}

		time.Sleep(2 * time.Minute)
		waited()
		if setQueued(2 << 20); waited() != patience {
			t.Error("it has caught up, and is still not waited for")
		}
	})
}
