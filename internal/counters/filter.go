package counters

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

const filterName = "epe-agent"

// filters returns a link's ingress filters: ours, if it has one, and the
// priorities that others have.
func filters(link sr.Link) (ours *netlink.BpfFilter, taken []uint16, err error) {
	list, err := netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: link.Index}}, netlink.HANDLE_MIN_INGRESS)
	for _, filter := range list {
		if bpf, ok := filter.(*netlink.BpfFilter); ok && bpf.Name == filterName {
			ours = bpf
		} else {
			taken = append(taken, filter.Attrs().Priority)
		}
	}
	return ours, taken, err
}

// attach puts our program on a link. It takes the place of an earlier agent's
// in one step, so that no packet is missed or counted twice.
func (c *Counters) attach(link sr.Link) error {
	ours, taken, err := filters(link)
	if err != nil {
		return err
	}
	if ours != nil {
		if info, err := c.program.Info(); err == nil {
			if id, _ := info.ID(); int(id) == ours.Id {
				return nil
			}
		}
		ours.Fd = c.program.FD()
		return netlink.FilterReplace(ours)
	}

	// An ingress qdisc that is already there serves as well.
	err = netlink.QdiscAdd(&netlink.GenericQdisc{QdiscType: "clsact", QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: link.Index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT,
	}})
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("adding the clsact qdisc: %w", err)
	}
	// As early as can be: a filter that gives a verdict hides packets from those
	// after it. The kernel refuses a priority that has a filter of another kind.
	const tries = 16
	for priority := uint16(1); int(priority) <= len(taken)+tries; priority++ {
		if slices.Contains(taken, priority) {
			continue
		}
		err = netlink.FilterAdd(&netlink.BpfFilter{Name: filterName, Fd: c.program.FD(), DirectAction: true, FilterAttrs: netlink.FilterAttrs{
			LinkIndex: link.Index, Parent: netlink.HANDLE_MIN_INGRESS, Handle: 1, Priority: priority, Protocol: unix.ETH_P_MPLS_UC,
		}})
		if !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.EEXIST) {
			break
		}
	}
	return err
}

// detach takes our filter off a link. The qdisc stays: others may use it.
func detach(link sr.Link) error {
	ours, _, err := filters(link)
	if ours == nil {
		return err
	}
	// By priority alone, or the kernel keeps the empty chain.
	return netlink.FilterDel(&netlink.GenericFilter{FilterType: "bpf", FilterAttrs: netlink.FilterAttrs{
		LinkIndex: link.Index, Parent: ours.Parent, Priority: ours.Priority, Protocol: ours.Protocol,
	}})
}
