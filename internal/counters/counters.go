// Package counters does for each label what the kernel's MPLS forwarding does
// not. An eBPF program on the core interfaces and lo counts packets and bytes,
// sees which packets the kernel is about to drop, finds loops under held labels,
// and has explicit null popped from under a peering SID. It never drops a packet,
// and it goes on while the agent is down.
package counters

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// Counters are those of one network namespace. The methods that change something
// are for one goroutine, and those that read are for any.
type Counters struct {
	tables
	program  *ebpf.Program
	tcx      bool // whether the program may be attached with tcx
	ring     *ringbuf.Reader
	rate     int
	attached map[string]attachment // by link; nil until every link has been looked at

	mu      sync.Mutex // guards tracked against EachDropped
	tracked map[sr.Label]*tracked
	held    int             // how many of them are held
	owners  [slots]sr.Label // 0 for a slot that is free
	tracks  int
}

// mounted reports an error if counts cannot be pinned in dir.
func mounted(dir string) error {
	var stat unix.Statfs_t
	if unix.Statfs(dir, &stat) != nil && unix.Statfs(filepath.Dir(dir), &stat) != nil || uint32(stat.Type) != unix.BPF_FS_MAGIC {
		return fmt.Errorf("%s is not on a BPF file system; run: mount -t bpf bpf %s", dir, filepath.Dir(dir))
	}
	return nil
}

// Open takes over the counts pinned in dir, or starts new ones there.
func Open(dir string) (*Counters, error) {
	if err := mounted(dir); err != nil {
		return nil, err
	}
	c := &Counters{tcx: canUseTCX(dir), tracked: map[sr.Label]*tracked{}}
	err := os.MkdirAll(dir, 0o700)
	if err == nil {
		err = c.load(func(t *table) (*ebpf.Map, error) { return t.open(dir) })
	}
	if err == nil {
		err = c.adopt()
	}
	if err != nil {
		c.Close()
		return nil, explain(err, dir)
	}
	return c, nil
}

// Probe returns why Open would fail, as far as that can be told without leaving
// anything behind.
func Probe(dir string) error {
	if err := mounted(dir); err != nil {
		return err
	}
	c := &Counters{tcx: canUseTCX(dir)}
	defer c.Close()
	return explain(c.load(func(t *table) (*ebpf.Map, error) { return ebpf.NewMap(&t.MapSpec) }), dir)
}

func explain(err error, dir string) error {
	// The verifier refuses a program with EACCES.
	if refusal := new(ebpf.VerifierError); errors.Is(err, fs.ErrPermission) && (!errors.As(err, &refusal) || len(refusal.Log) == 0) {
		return fmt.Errorf("eBPF needs CAP_BPF, CAP_NET_ADMIN and access to %s", dir)
	}
	return err
}

func (c *Counters) load(open func(*table) (*ebpf.Map, error)) (err error) {
	for _, t := range c.all() {
		if *t.to, err = open(&t); err != nil {
			return fmt.Errorf("the map %s: %w", t.Name, err)
		}
	}
	if c.program, err = c.tables.program(c.tcx); err != nil {
		return err
	}
	c.ring, err = ringbuf.NewReader(c.dropped)
	return err
}

// Close lets go of the counters, which go on counting.
func (c *Counters) Close() {
	if c.ring != nil {
		_ = c.ring.Close()
	}
	_ = c.program.Close()
	for _, t := range c.all() {
		_ = (*t.to).Close()
	}
}

// Read returns the counts.
func (c *Counters) Read() (map[sr.Label]sr.Count, error) {
	counts := map[sr.Label]sr.Count{}
	err := eachEntry(c.counts, func(label sr.Label, values []count) {
		var sum sr.Count
		for _, v := range values {
			sum.Packets, sum.Bytes = sum.Packets+v.Packets, sum.Bytes+v.Bytes
		}
		counts[label] = sum
	})
	if err == nil {
		err = c.eachSlot(counts, func(label sr.Label, values []slot) {
			sum := counts[label]
			for _, v := range values {
				sum.Packets, sum.Bytes = sum.Packets+v.Packets, sum.Bytes+v.Bytes
			}
			counts[label] = sum
		})
	}
	if err != nil {
		return nil, fmt.Errorf("reading the counters: %w", err)
	}
	return counts, nil
}

// eachSlot calls visit with those of the labels that have a slot, and its value on each CPU.
func (c *Counters) eachSlot(labels map[sr.Label]sr.Count, visit func(sr.Label, []slot)) error {
	values := make([]slot, ebpf.MustPossibleCPU())
	for label := range labels {
		if err := c.slots.Lookup(uint32(label%slots), values); err != nil {
			return err
		}
		if values[0].Label == uint64(label) {
			visit(label, values)
		}
	}
	return nil
}

// Drops returns the drops of the labels that have had any.
func (c *Counters) Drops() (map[sr.Label]sr.Drops, error) {
	drops := map[sr.Label]sr.Drops{}
	return drops, c.eachTally(func(label sr.Label, t tally) {
		drops[label] = sr.Drops{TooBig: t.TooBig, MaybeTooBig: t.MaybeTooBig, Expired: t.Expired}
	})
}

func (c *Counters) eachTally(visit func(sr.Label, tally)) error {
	err := eachEntry(c.tallies, func(label sr.Label, values []tally) { visit(label, sumTallies(values)) })
	if err != nil {
		return fmt.Errorf("reading the counters: %w", err)
	}
	return nil
}

// LimitDropped sets how many packets a second EachDropped is given. Until it
// is called, that is none.
func (c *Counters) LimitDropped(rate int) error {
	if rate == c.rate {
		return nil
	}
	var l limit
	if rate > 0 {
		l.Interval = uint64(time.Second) / uint64(rate)
	}
	var afresh batch[uint64] // or a sender would go on waiting as the old rate said
	for sender := range uint32(1 << senderBits) {
		afresh.add(sender, 0, 1)
	}
	_, err := afresh.write(c.senders)
	if err = errors.Join(err, c.limit.Put(uint32(0), l)); err != nil {
		return fmt.Errorf("setting the rate of ICMP errors: %w", err)
	}
	c.rate = rate
	return nil
}

// EachDropped calls answer with the IP packets that have expired, and those that are
// too big and may not be fragmented, until ctx ends. It can be called only once.
func (c *Counters) EachDropped(ctx context.Context, answer func(sr.Dropped)) error {
	defer context.AfterFunc(ctx, func() { _ = c.ring.Close() })()
	var record ringbuf.Record
	field := func(offset int) uint32 { return binary.NativeEndian.Uint32(record.RawSample[offset:]) }
	for {
		if err := c.ring.ReadInto(&record); ctx.Err() != nil {
			return nil
		} else if err != nil {
			return fmt.Errorf("reading dropped packets: %w", err)
		}
		if handling, ok := c.handling(sr.Label(field(recordLabel))); ok {
			answer(sr.Dropped{Handling: handling, Expired: field(recordReason) == tallyExpired, Packet: record.RawSample[recordPacket:][:field(recordLength)]})
		}
	}
}

// Remove takes the program off all links, and unpins the counts.
func Remove(dir string, links map[string]sr.Link) error {
	errs := []error{detachTCX(nil)}
	for _, link := range links {
		errs = append(errs, detach(link))
	}
	for _, t := range new(tables).all() {
		errs = append(errs, t.unpin(dir))
	}
	return errors.Join(errs...)
}
