package fib

import (
	"errors"
	"maps"
	"sync"
	"time"

	"epe-agent/internal/policy"
)

// ErrNoGroupCounts is the error of a kernel that does not count a group's packets.
var ErrNoGroupCounts = errors.New("the kernel counts the packets of a next-hop group only from Linux 6.9 on")

// counts are the steered packets of each policy. The kernel counts them for each
// member of a group, and starts again when the group changes, so they are added up here.
type counts struct {
	mu      sync.Mutex // apart from the groups' lock, so that a report never waits for a write
	packets map[policy.Key]uint64
	err     error
}

func (c *counts) state() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

// countGroup adds what a group has carried since it was last counted. The caller holds the groups' lock.
func (f *FIB) countGroup(g *group) {
	c := &f.groups.counts
	if g.inherited || errors.Is(c.state(), ErrNoGroupCounts) {
		return
	}
	packets, err := f.kernel.GroupPackets(g.id)
	c.mu.Lock()
	defer c.mu.Unlock()
	if errors.Is(err, ErrNoGroupCounts) {
		c.err = err
	}
	if err != nil { // any other means that the group is gone, which the loop will see
		return
	}
	for id, n := range packets {
		if id.role() == forwarder && n > g.counted[id] {
			c.packets[g.policy] += n - g.counted[id]
		}
	}
	g.counted = packets
}

// CountSteered brings the counts up to date, and returns how soon to do so again.
// When a link fails, the kernel deletes its members with the packets that they
// have carried since then.
func (f *FIB) CountSteered() time.Duration {
	s := &f.groups
	s.mu.Lock()
	wanted := s.wanted
	s.mu.Unlock()
	for _, w := range wanted {
		s.mu.Lock()
		for _, g := range w.parts {
			if !g.gone {
				f.countGroup(g)
			}
		}
		s.mu.Unlock()
	}
	return max(time.Second, time.Duration(len(wanted))*time.Millisecond)
}

// ForgetCounts drops the counts of the policies that no longer exist.
func (f *FIB) ForgetCounts(exists func(policy.Key) bool) {
	c := &f.groups.counts
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.DeleteFunc(c.packets, func(key policy.Key, _ uint64) bool { return !exists(key) })
}

// SteeredPackets returns the packets that were steered into each policy, or why
// they are not counted. It may be called from any goroutine.
func (f *FIB) SteeredPackets() (map[policy.Key]uint64, error) {
	c := &f.groups.counts
	c.mu.Lock()
	defer c.mu.Unlock()
	return maps.Clone(c.packets), c.err
}
