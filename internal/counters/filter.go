package counters

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

const (
	filterName = "epe-agent"
	// usualPriority is far above the priorities that people type, and below those
	// that the kernel gives to filters without one, which run from 49152 down to 32768.
	usualPriority = 30209
	// leastPriority leaves the first priority, which most examples use, to the operator.
	leastPriority = 2
)

// A chain is a link's ingress filters.
type chain struct {
	ours  []*netlink.BpfFilter
	taken map[uint16]bool // the priorities of the others
	// rival is the first priority of another filter that is given MPLS packets, or
	// 0. If that filter gives a verdict, those after it do not see the packet.
	rival uint16
}

func readChain(link sr.Link) (chain, error) {
	list, err := netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: link.Index}}, netlink.HANDLE_MIN_INGRESS)
	c := chain{taken: map[uint16]bool{}}
	for _, filter := range list {
		attrs := filter.Attrs()
		if attrs.Chain != nil && *attrs.Chain != 0 {
			continue
		}
		if bpf, ok := filter.(*netlink.BpfFilter); ok && bpf.Name == filterName {
			c.ours = append(c.ours, bpf)
			continue
		}
		c.taken[attrs.Priority] = true
		if seesMPLS := attrs.Protocol == unix.ETH_P_ALL || attrs.Protocol == unix.ETH_P_MPLS_UC; seesMPLS && (c.rival == 0 || attrs.Priority < c.rival) {
			c.rival = attrs.Priority
		}
	}
	return c, err
}

// priorities yields the free priorities, best first. The usual one is best, unless
// a rival would come before it: then the last one before the rival is.
func (c chain) priorities(yield func(uint16) bool) {
	for _, last := range []int{min(usualPriority, int(c.rival)-1), usualPriority} {
		for priority := last; priority >= leastPriority; priority-- {
			if !c.taken[uint16(priority)] && !yield(uint16(priority)) {
				return
			}
		}
	}
}

func (c chain) best() uint16 {
	for priority := range c.priorities {
		return priority
	}
	return 0
}

// hiding returns the priority of a filter that may hide packets from one at this priority, or 0.
func (c chain) hiding(priority uint16) uint16 {
	if c.rival < priority {
		return c.rival
	}
	return 0
}

// attachFilter makes the program a filter on a link. It takes the place of an earlier
// agent's without missing a packet or counting one twice, also where the filter has to move.
func (c *Counters) attachFilter(link sr.Link, filters chain) (priority uint16, err error) {
	switch {
	case len(filters.ours) == 0:
		if err := addQdisc(link); err != nil {
			return 0, err
		}
		return place(link, filters, c.program)
	case len(filters.ours) == 1 && filters.ours[0].Priority == filters.best():
		return filters.best(), give(filters.ours[0], c.program)
	default:
		return c.move(link, filters)
	}
}

// move leaves a link with one filter of ours, at the best priority that can be had.
func (c *Counters) move(link sr.Link, filters chain) (priority uint16, err error) {
	m, err := newMigration(c.program)
	if err != nil {
		return 0, err
	}
	defer m.close()
	old := filters.ours[0]
	if err := errors.Join(remove(link, filters.ours[1:]), give(old, m.from)); err != nil {
		return 0, errors.Join(err, give(old, c.program))
	}
	filters.ours = filters.ours[:1]
	if priority, err = place(link, filters, m.to); err != nil || priority == old.Priority {
		return priority, errors.Join(err, give(old, c.program))
	}
	return priority, errors.Join(m.switchOver(), give(newFilter(link, priority), c.program), remove(link, filters.ours))
}

// addQdisc adds the clsact qdisc. An ingress qdisc that is already there serves as well.
func addQdisc(link sr.Link) error {
	err := netlink.QdiscAdd(&netlink.GenericQdisc{QdiscType: "clsact", QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: link.Index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT,
	}})
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("adding the clsact qdisc: %w", err)
	}
	return nil
}

func newFilter(link sr.Link, priority uint16) *netlink.BpfFilter {
	return &netlink.BpfFilter{Name: filterName, DirectAction: true, FilterAttrs: netlink.FilterAttrs{
		LinkIndex: link.Index, Parent: netlink.HANDLE_MIN_INGRESS, Handle: 1, Priority: priority, Protocol: unix.ETH_P_MPLS_UC,
	}}
}

// place adds a filter with a program at the best priority that can be had, and
// returns that. It adds none if a filter of ours already has that priority.
func place(link sr.Link, filters chain, program *ebpf.Program) (uint16, error) {
	err, tries := errors.New("no priority is free"), 16
	for priority := range filters.priorities {
		if slices.ContainsFunc(filters.ours, func(f *netlink.BpfFilter) bool { return f.Priority == priority }) {
			return priority, nil
		}
		filter := newFilter(link, priority)
		filter.Fd = program.FD()
		// The kernel refuses a priority that another kind of filter has, even one that is empty and not listed.
		if err, tries = netlink.FilterAdd(filter), tries-1; tries == 0 || !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.EEXIST) {
			return priority, err
		}
	}
	return 0, err
}

// give replaces a filter's program, in one step.
func give(filter *netlink.BpfFilter, program *ebpf.Program) error {
	if info, err := program.Info(); err == nil {
		if id, _ := info.ID(); int(id) == filter.Id {
			return nil
		}
	}
	filter.Fd, filter.Id = program.FD(), 0
	return netlink.FilterReplace(filter)
}

// detach takes our filter off a link. The qdisc stays: others may use it.
func detach(link sr.Link) error {
	filters, err := readChain(link)
	return errors.Join(err, remove(link, filters.ours))
}

func remove(link sr.Link, filters []*netlink.BpfFilter) error {
	var errs []error
	for _, filter := range filters {
		// By priority alone, or the kernel keeps the empty chain.
		errs = append(errs, netlink.FilterDel(&netlink.GenericFilter{FilterType: "bpf", FilterAttrs: netlink.FilterAttrs{
			LinkIndex: link.Index, Parent: filter.Parent, Priority: filter.Priority, Protocol: filter.Protocol,
		}}))
	}
	return errors.Join(errs...)
}
