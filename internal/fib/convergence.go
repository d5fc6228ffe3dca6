package fib

import (
	"sync"
	"time"
)

// A convergence is a burst of routes that the IGP is installing. While the kernel
// announces a large group's routes, it takes no other route. The first label of
// the IGP's repair has us change the group, so without a pause the rest of that
// repair, and all plain traffic with it, would wait for the announcements.
type convergence struct {
	mu          sync.Mutex
	first, last time.Time // the routes of the latest burst
}

const (
	// convergenceGap without a route ends a burst. zebra's queues each hold work for 10 ms.
	convergenceGap = 50 * time.Millisecond
	// longestConvergence is the most that one burst holds the groups back.
	longestConvergence = 250 * time.Millisecond
)

// note records that another program has installed a label, or a route that is not BGP's.
func (c *convergence) note() {
	c.mu.Lock()
	defer c.mu.Unlock()
	now := time.Now()
	if now.Sub(c.last) > convergenceGap {
		c.first = now
	}
	c.last = now
}

func (c *convergence) left() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	return min(time.Until(c.last.Add(convergenceGap)), time.Until(c.first.Add(longestConvergence)))
}

// await returns when no burst is going on.
func (c *convergence) await() {
	for limit := time.Now().Add(longestConvergence); c.left() > 0 && time.Now().Before(limit); {
		time.Sleep(c.left())
	}
}
