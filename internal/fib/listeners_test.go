package fib

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"
)

// A slow listener with a large buffer stays behind for as long as zebra is
// installing a full table, however little the agent writes.
func TestAListenerThatNeverCatchesUpIsWaitedForOnlyOnce(t *testing.T) {
	table, err := os.Create(filepath.Join(t.TempDir(), "netlink"))
	if err != nil {
		t.Fatal(err)
	}
	l := &listeners{table: table, stuck: map[uint64]int{}}
	defer l.close()
	setQueued := func(bytes int) {
		if _, err := table.WriteAt(fmt.Appendf(nil, "0000000000000000 0 700 00000440 %9d 0 0 2 0 4711\n", bytes), 0); err != nil {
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
			l.makeRoom(eventsPerLook)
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
