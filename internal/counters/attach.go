package counters

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// An attachment is our program on one link.
type attachment struct {
	index  int    // of the link
	tcx    bool   // it is attached with tcx, and not as a tc filter
	behind uint16 // the priority of a filter that may hide packets from it, or 0
}

// Attach puts the program on the named links, and takes it off all others. Unless
// recheck is set, it trusts that the filters that it has seen are still there.
func (c *Counters) Attach(links map[string]sr.Link, names []string, recheck bool) error {
	var errs []error
	attached, keepTCX := map[string]attachment{}, map[int]bool{}
	for name, link := range links {
		known, was := c.attached[name]
		var err error
		if !slices.Contains(names, name) {
			if was || c.attached == nil {
				err = detach(link)
			}
		} else if known.index == link.Index && !recheck {
			attached[name] = known
		} else if known, err = c.attach(link); err == nil {
			attached[name] = known
		}
		// After a failure, an earlier agent's program is better than none.
		keepTCX[link.Index] = attached[name].tcx || err != nil && slices.Contains(names, name)
		if err != nil {
			errs = append(errs, fmt.Errorf("the counting program on %s: %w", name, err))
		}
	}
	if recheck || c.attached == nil || !maps.Equal(attached, c.attached) {
		errs = append(errs, detachTCX(keepTCX))
	}
	c.attached = attached
	return errors.Join(errs...)
}

// Hidden returns an error if, on a link that has the program, another filter
// comes first and may keep labelled packets from it.
func (c *Counters) Hidden() error {
	for _, name := range slices.Sorted(maps.Keys(c.attached)) {
		if behind := c.attached[name].behind; behind != 0 {
			return errHidden(name, behind)
		}
	}
	return nil
}

// WouldBeHidden returns the error that Hidden would, once a link had the program
// and its counts were pinned in dir.
func WouldBeHidden(dir string, link sr.Link) error {
	filters, err := readChain(link)
	if behind := filters.hiding(filters.best()); behind != 0 && (len(filters.ours) > 0 || !canUseTCX(dir)) {
		return errHidden(link.Name, behind)
	}
	return err
}

func errHidden(link string, priority uint16) error {
	return problem.Error{
		What:   fmt.Sprintf("the tc filter with priority %d on %s comes before the agent's, and may hide labelled packets from it", priority, link),
		Remedy: "give that filter a later priority, or only the protocol that it needs",
	}
}

// attach puts the program on a link. A link that has it as a filter keeps it so, as
// a move to tcx could not be made without missing a packet or counting one twice.
func (c *Counters) attach(link sr.Link) (attachment, error) {
	filters, err := readChain(link)
	if err != nil {
		return attachment{}, err
	}
	if c.tcx && len(filters.ours) == 0 {
		return attachment{index: link.Index, tcx: true}, attachTCX(link.Index, c.program)
	}
	priority, err := c.attachFilter(link, filters)
	return attachment{index: link.Index, behind: filters.hiding(priority)}, err
}
