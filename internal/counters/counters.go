// Package counters counts packets and bytes for each label, which the kernel
// does not. An eBPF program on the core interfaces and lo adds to a pinned map,
// so counting goes on while the agent is down. It never drops or alters a packet.
package counters

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// maxLabels is the most labels that can be counted. The map takes 16 bytes for
// each, and the counts only for those in use.
const maxLabels = 1 << 18

// Counters are those of one network namespace. Read may be called from any
// goroutine, the other methods from one.
type Counters struct {
	counts   *ebpf.Map
	program  *ebpf.Program
	tracked  map[sr.Label]int // the number of the last Track that wanted it
	tracks   int
	attached map[string]int // link names to indexes; nil until every link has been looked at
}

// pinPath names the map after the network namespace, as /sys/fs/bpf may be
// shared by several. The kernel never gives a cookie out twice.
func pinPath(dir string) (string, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return "", err
	}
	cookie, err := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	return filepath.Join(dir, fmt.Sprint("counts-", cookie)), errors.Join(err, unix.Close(fd))
}

// Open takes over the counts pinned in dir, or starts new ones there.
func Open(dir string) (_ *Counters, err error) {
	c := &Counters{tracked: map[sr.Label]int{}}
	defer func() {
		if err != nil {
			c.Close()
		}
		if errors.Is(err, fs.ErrPermission) {
			err = fmt.Errorf("eBPF needs CAP_BPF, CAP_NET_ADMIN and access to %s", dir)
		}
	}()
	var stat unix.Statfs_t
	if unix.Statfs(dir, &stat) != nil && unix.Statfs(filepath.Dir(dir), &stat) != nil || uint32(stat.Type) != unix.BPF_FS_MAGIC {
		return nil, fmt.Errorf("%s is not on a BPF file system; run: mount -t bpf bpf %s", dir, filepath.Dir(dir))
	}
	path, err := pinPath(dir)
	if err = errors.Join(err, os.MkdirAll(dir, 0o700)); err != nil {
		return nil, err
	}
	if c.counts, err = ebpf.LoadPinnedMap(path, nil); errors.Is(err, fs.ErrNotExist) {
		c.counts, err = ebpf.NewMap(&ebpf.MapSpec{
			Name: "epe_counts", Type: ebpf.PerCPUHash, KeySize: 4, ValueSize: 16, MaxEntries: maxLabels, Flags: unix.BPF_F_NO_PREALLOC,
		})
		if err == nil {
			err = c.counts.Pin(path)
		}
	}
	if err != nil {
		return nil, err
	}
	if c.program, err = program(c.counts); err != nil {
		return nil, err
	}
	counts, err := c.Read()
	for label := range counts {
		c.tracked[label] = 0
	}
	return c, err
}

// Close lets go of the counters, which go on counting.
func (c *Counters) Close() { _, _ = c.program.Close(), c.counts.Close() }

// Attach has the named links counted, and no others. Unless recheck is set, it
// trusts that the filters that it has seen are still there.
func (c *Counters) Attach(links map[string]sr.Link, names []string, recheck bool) error {
	var errs []error
	attached := map[string]int{}
	for name, link := range links {
		index, was := c.attached[name]
		var err error
		if !slices.Contains(names, name) {
			if was || c.attached == nil {
				err = detach(link)
			}
		} else if index == link.Index && !recheck {
			attached[name] = index
		} else if err = c.attach(link); err == nil {
			attached[name] = link.Index
		}
		if err != nil {
			errs = append(errs, fmt.Errorf("the tc filter on %s: %w", name, err))
		}
	}
	c.attached = attached
	return errors.Join(errs...)
}

// Track has these labels counted. The count of any other is forgotten.
func (c *Counters) Track(labels []sr.Label) error {
	c.tracks++
	var added []sr.Label
	for _, label := range labels {
		if _, known := c.tracked[label]; known {
			c.tracked[label] = c.tracks
		} else {
			added = append(added, label)
		}
	}
	maps.DeleteFunc(c.tracked, func(label sr.Label, last int) bool { return last != c.tracks && c.counts.Delete(uint32(label)) == nil })
	if len(added) == 0 {
		return nil
	}
	keys := make([]uint32, len(added))
	for i, label := range added {
		keys[i] = uint32(label)
	}
	n, err := c.counts.BatchUpdate(keys, make([]sr.Count, len(keys)*ebpf.MustPossibleCPU()), nil)
	for _, label := range added[:n] {
		c.tracked[label] = c.tracks
	}
	if err != nil {
		return fmt.Errorf("adding counters (there is room for %d): %w", maxLabels, err)
	}
	return nil
}

// Read returns the counts.
func (c *Counters) Read() (map[sr.Label]sr.Count, error) {
	const batch = 256
	cpus, err := ebpf.PossibleCPU()
	counts, keys, values := map[sr.Label]sr.Count{}, make([]uint32, batch), make([]sr.Count, batch*cpus)
	for cursor := new(ebpf.MapBatchCursor); err == nil; {
		var n int
		n, err = c.counts.BatchLookup(cursor, keys, values, nil)
		for i, key := range keys[:n] {
			var sum sr.Count
			for _, one := range values[i*cpus : (i+1)*cpus] {
				sum.Packets, sum.Bytes = sum.Packets+one.Packets, sum.Bytes+one.Bytes
			}
			counts[sr.Label(key)] = sum
		}
	}
	if !errors.Is(err, ebpf.ErrKeyNotExist) {
		return nil, fmt.Errorf("reading the counters: %w", err)
	}
	return counts, nil
}

// Remove takes the filters off all links, and unpins the counts.
func Remove(dir string, links map[string]sr.Link) error {
	var errs []error
	for _, link := range links {
		errs = append(errs, detach(link))
	}
	path, err := pinPath(dir)
	if err == nil && dir != "" {
		err = os.Remove(path)
	}
	if !errors.Is(err, fs.ErrNotExist) {
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}
