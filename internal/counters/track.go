package counters

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"

	"epe-agent/internal/sr"
)

// A tracked label is one that has an entry in the counts map.
type tracked struct {
	sr.Handling
	rule   rule           // what the rules map has
	before sr.HeldTraffic // its tally when its hold began
	wanted int            // the number of the last Track that wanted it
}

// adopt learns which labels an earlier agent counted, and which of them have slots.
func (c *Counters) adopt() error {
	labels := map[sr.Label]sr.Count{}
	if err := eachEntry(c.counts, func(label sr.Label, _ []count) { labels[label], c.tracked[label] = sr.Count{}, &tracked{} }); err != nil {
		return err
	}
	return c.eachSlot(labels, func(label sr.Label, _ []slot) { c.owners[label%slots] = label })
}

func (c *Counters) handling(label sr.Label) (sr.Handling, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if t := c.tracked[label]; t != nil {
		return t.Handling, true
	}
	return sr.Handling{}, false
}

// Track has these labels counted and handled. The counts of any other are forgotten.
func (c *Counters) Track(labels []sr.Handling) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tracks++
	for _, h := range labels {
		if t := c.tracked[h.Label]; t != nil {
			t.wanted = c.tracks
		}
	}
	var forgetting error
	for label, t := range c.tracked {
		if t.wanted != c.tracks {
			if err := c.forget(label); err != nil {
				forgetting = fmt.Errorf("removing the counters of label %d: %w", label, err)
			}
		}
	}
	// A rule comes last, as it is what makes the program use the rest.
	return errors.Join(forgetting, c.addCounts(labels), c.addSlots(labels), c.writeRules(labels))
}

// forget removes the entry in counts last, as that is how the next agent finds the rest.
func (c *Counters) forget(label sr.Label) error {
	if err := c.rules.Put(uint32(label), rule(0)); err != nil {
		return err
	}
	c.tracked[label].rule = 0
	if c.owners[label%slots] == label {
		if err := c.slots.Put(uint32(label%slots), make([]slot, ebpf.MustPossibleCPU())); err != nil {
			return err
		}
		c.owners[label%slots] = 0
	}
	for _, m := range []*ebpf.Map{c.tallies, c.counts} {
		if err := m.Delete(uint32(label)); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
			return err
		}
	}
	delete(c.tracked, label)
	return nil
}

func (c *Counters) addCounts(labels []sr.Handling) error {
	var b batch[count]
	for _, h := range labels {
		if c.tracked[h.Label] == nil {
			b.add(uint32(h.Label), count{}, ebpf.MustPossibleCPU())
		}
	}
	n, err := b.write(c.counts)
	for _, key := range b.keys[:n] {
		c.tracked[sr.Label(key)] = &tracked{wanted: c.tracks}
	}
	if err != nil {
		return fmt.Errorf("adding counters (there is room for %d): %w", maxLabels, err)
	}
	return nil
}

func (c *Counters) addSlots(labels []sr.Handling) error {
	var b batch[slot]
	for _, h := range labels {
		if key := h.Label % slots; c.owners[key] == 0 && c.tracked[h.Label] != nil {
			c.owners[key] = h.Label
			b.add(uint32(key), slot{Label: uint64(h.Label)}, ebpf.MustPossibleCPU())
		}
	}
	n, err := b.write(c.slots)
	for _, key := range b.keys[n:] {
		c.owners[key] = 0
	}
	if err != nil {
		return fmt.Errorf("adding counters: %w", err)
	}
	return nil
}

func (c *Counters) writeRules(labels []sr.Handling) error {
	var b batch[rule]
	c.held = 0
	for _, h := range labels {
		t := c.tracked[h.Label]
		if t == nil {
			continue
		}
		if h.Held && !t.Held {
			t.before = c.heldSoFar(h.Label)
		}
		if t.Handling = h; h.Held {
			c.held++
		}
		if r := newRule(h, c.owners[h.Label%slots] == h.Label); r != t.rule {
			b.add(uint32(h.Label), r, 1)
		}
	}
	n, err := b.write(c.rules)
	for i, key := range b.keys[:n] {
		c.tracked[sr.Label(key)].rule = b.values[i]
	}
	if err != nil {
		return fmt.Errorf("telling the program about labels: %w", err)
	}
	return nil
}

// heldSoFar returns a label's traffic in earlier holds. If that cannot be read, it
// will be taken for traffic in this one, which only makes the hold longer.
func (c *Counters) heldSoFar(label sr.Label) sr.HeldTraffic {
	var perCPU []tally
	_ = c.tallies.Lookup(uint32(label), &perCPU)
	sum := sumTallies(perCPU)
	return sr.HeldTraffic{Fresh: sum.Fresh, Looped: sum.Looped}
}

// HeldTraffic returns what has arrived under each held label since Track was
// told that it is held. It is for the goroutine that calls Track.
func (c *Counters) HeldTraffic() (map[sr.Label]sr.HeldTraffic, error) {
	traffic := map[sr.Label]sr.HeldTraffic{}
	if c.held == 0 {
		return traffic, nil
	}
	return traffic, c.eachTally(func(label sr.Label, sum tally) {
		if t := c.tracked[label]; t != nil && t.Held {
			traffic[label] = sr.HeldTraffic{Fresh: sum.Fresh - t.before.Fresh, Looped: sum.Looped - t.before.Looped}
		}
	})
}
