package counters

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

const (
	// maxLabels is the most labels that can be counted.
	maxLabels = 1 << 18
	// slots is the number of labels that are counted in an array, which is quicker
	// than a hash. A label's slot is its lowest bits, if no other label has that one.
	slots = 1 << 14
	// senderBits is the size of the hash by which senders share a rate limit.
	senderBits = 10
)

// tables are the maps that the program and the agent share. The counts are
// pinned, and so outlive the agent. The others live as long as the program that
// uses them, and each agent fills its own before it attaches that program.
type tables struct {
	// counts has an entry for every label that is counted. A label's count is
	// that entry plus its slot, if it has one.
	counts  *ebpf.Map
	slots   *ebpf.Map
	tallies *ebpf.Map // the program adds a label's entry when it first needs one

	rules        *ebpf.Map // by label
	destinations *ebpf.Map // of packets under held labels
	senders      *ebpf.Map // the rate limit of each
	limit        *ebpf.Map // the rate limit of all senders together
	dropped      *ebpf.Map // packets for the agent to answer
}

// A count is a value in the counts map.
type count struct{ Packets, Bytes uint64 }

// A slot is a value in the slots map. It begins as a count does.
type slot struct {
	Packets, Bytes uint64
	Label          uint64
}

// A tally is a value in the tallies map.
type tally struct {
	TooBig, MaybeTooBig, Expired uint64
	Fresh                        int64
	Looped                       uint64
}

func sumTallies(perCPU []tally) (sum tally) {
	for _, t := range perCPU {
		sum = tally{sum.TooBig + t.TooBig, sum.MaybeTooBig + t.MaybeTooBig, sum.Expired + t.Expired, sum.Fresh + t.Fresh, sum.Looped + t.Looped}
	}
	return sum
}

// Offsets in a tally.
const (
	tallyTooBig = 8 * iota
	tallyMaybeTooBig
	tallyExpired
	tallyFresh
	tallyLooped
	tallySize
)

// A rule is an sr.Handling as the program reads it. It is one word, so that a
// packet never sees half of a change. The rule of a label that is not ours is 0.
type rule uint64

// The flags of a rule. Above them are its two MTUs, as lengths that include the label.
const (
	ruleOurs = 1 << iota
	ruleHasSlot
	rulePopNull
	ruleHeld

	ruleLengthBits     = 24
	ruleMaxLengthShift = 64 - 2*ruleLengthBits
	ruleLengthShift    = 64 - ruleLengthBits
)

func newRule(h sr.Handling, hasSlot bool) rule {
	length := func(mtu int) rule {
		const unlimited = 1<<ruleLengthBits - 1
		if mtu == 0 {
			return unlimited
		}
		return rule(min(mtu+entrySize, unlimited))
	}
	r := ruleOurs | length(h.MTU)<<ruleLengthShift | length(h.MaxMTU)<<ruleMaxLengthShift
	if hasSlot {
		r |= ruleHasSlot
	}
	if h.PopNull {
		r |= rulePopNull
	}
	if h.Held {
		r |= ruleHeld
	}
	return r
}

// A table is the place and the shape of one map. It is pinned if it has a pin.
// A later release that changes a pinned map's shape must give it another pin.
type table struct {
	to  **ebpf.Map
	pin string
	ebpf.MapSpec
}

func (t *tables) all() []table {
	spec := func(name string, kind ebpf.MapType, key, value, entries, flags uint32) ebpf.MapSpec {
		return ebpf.MapSpec{Name: "epe_" + name, Type: kind, KeySize: key, ValueSize: value, MaxEntries: entries, Flags: flags}
	}
	return []table{
		{&t.counts, "counts", spec("counts", ebpf.PerCPUHash, 4, 16, maxLabels, unix.BPF_F_NO_PREALLOC)},
		{&t.slots, "slots", spec("slots", ebpf.PerCPUArray, 4, 24, slots, 0)},
		{&t.tallies, "tallies", spec("tallies", ebpf.PerCPUHash, 4, tallySize, maxLabels/4, unix.BPF_F_NO_PREALLOC)},
		{&t.rules, "", spec("rules", ebpf.Array, 4, 8, 1<<20, 0)},
		{&t.destinations, "", spec("held", ebpf.LRUHash, destinationKeySize, destinationSize, 1<<15, 0)},
		{&t.senders, "", spec("senders", ebpf.Array, 4, 8, 1<<senderBits, 0)},
		{&t.limit, "", spec("limit", ebpf.Array, 4, limitSize, 1, 0)},
		{&t.dropped, "", spec("dropped", ebpf.RingBuf, 0, 0, 512<<10, 0)},
	}
}

// pinPath names a map after the network namespace, as /sys/fs/bpf may be
// shared by several. The kernel never gives a cookie out twice.
func pinPath(dir, pin string) (string, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return "", err
	}
	cookie, err := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	return filepath.Join(dir, fmt.Sprint(pin, "-", cookie)), errors.Join(err, unix.Close(fd))
}

// open takes over the map that is pinned in dir, or makes a new one.
func (t *table) open(dir string) (*ebpf.Map, error) {
	if t.pin == "" {
		return ebpf.NewMap(&t.MapSpec)
	}
	path, err := pinPath(dir, t.pin)
	if err != nil {
		return nil, err
	}
	m, err := ebpf.LoadPinnedMap(path, nil)
	if errors.Is(err, fs.ErrNotExist) {
		if m, err = ebpf.NewMap(&t.MapSpec); err == nil {
			err = m.Pin(path)
		}
	}
	return m, err
}

func (t *table) unpin(dir string) error {
	if t.pin == "" || dir == "" {
		return nil
	}
	path, err := pinPath(dir, t.pin)
	if err == nil {
		err = os.Remove(path)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// eachEntry calls visit with each label in a per-CPU hash, and its value on each CPU.
func eachEntry[V any](m *ebpf.Map, visit func(sr.Label, []V)) error {
	const batch = 256
	cpus, err := ebpf.PossibleCPU()
	keys, values := make([]uint32, batch), make([]V, batch*cpus)
	for cursor := new(ebpf.MapBatchCursor); err == nil; {
		var n int
		n, err = m.BatchLookup(cursor, keys, values, nil)
		for i, key := range keys[:n] {
			visit(sr.Label(key), values[i*cpus:(i+1)*cpus])
		}
	}
	if errors.Is(err, ebpf.ErrKeyNotExist) {
		return nil
	}
	return err
}

// A batch is a list of writes to one map.
type batch[V any] struct {
	keys   []uint32
	values []V
}

// add appends a write. A per-CPU map takes a copy of the value for each CPU.
func (b *batch[V]) add(key uint32, value V, copies int) {
	b.keys = append(b.keys, key)
	for range copies {
		b.values = append(b.values, value)
	}
}

// write returns the number of writes that were made.
func (b *batch[V]) write(m *ebpf.Map) (int, error) {
	if len(b.keys) == 0 {
		return 0, nil
	}
	return m.BatchUpdate(b.keys, b.values, nil)
}
