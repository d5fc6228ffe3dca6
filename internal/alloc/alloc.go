// Package alloc hands out labels and remembers whose they are. A label keeps
// its owner until that owner has been gone for the retention time or the
// operator releases it, and counts as durable only once the store that says so
// has been synced.
package alloc

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"time"

	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// A Record is one reserved label.
type Record struct {
	Label sr.Label `json:"label"`
	sr.Owner
	sr.Context
	// Retired marks a label whose owner has moved on to another.
	Retired bool `json:"retired,omitempty"`
	// UnusedSince is when the label's owner stopped being configured.
	UnusedSince time.Time `json:"unused_since,omitzero"`

	synced  bool
	stamped bool // UnusedSince was read from the clock since this agent started
}

// Claim returns the claim that made the record.
func (r Record) Claim() sr.Claim { return sr.Claim{Owner: r.Owner, Context: r.Context} }

// An Allocator is the store in memory. It is for one goroutine.
type Allocator struct {
	disk    Disk
	records map[sr.Label]*Record
	current map[sr.Owner]*Record
	linkIDs map[string]uint32
	inputs  []string
	// last is the label handed out last. Going on from there, and not from the
	// lowest free label, puts off reuse for as long as the range allows.
	last sr.Label
	// freed holds labels that are free here and still have an owner on disk.
	freed  map[sr.Label]bool
	dirty  bool
	onDisk [sha256.Size]byte
	// started is when this agent started, by the clock as it was at the last Age.
	started time.Time
}

// Expect makes room for so many labels, if there are none yet.
func (a *Allocator) Expect(labels int) {
	if len(a.records) == 0 {
		a.records, a.current = make(map[sr.Label]*Record, labels), make(map[sr.Owner]*Record, labels)
	}
}

// A Pool says where new labels may come from.
type Pool struct {
	Range sr.Range
	// Pinned reports labels that are set aside for a pin.
	Pinned func(sr.Label) bool
	// Foreign reports labels that another program holds in the kernel.
	Foreign func(sr.Label) bool

	full                      bool
	counted                   bool
	bindings, bindingsInRange int
}

// Assign returns the label of a claim, reserving one if need be. If the claim's
// pin is refused, it returns another label together with the reason.
func (a *Allocator) Assign(claim sr.Claim, pool *Pool) (sr.Label, error) {
	record := a.current[claim.Owner]
	var refused error
	if claim.Pin != 0 && (record == nil || record.Label != claim.Pin) {
		if refused = a.mayPin(claim, pool); refused == nil {
			record = a.reserve(claim.Pin, claim, pool)
		}
	}
	if record == nil {
		if claim.Owner.Kind == sr.BindingSID {
			if err := a.MayBind(pool.Range.First, pool); err != nil {
				return 0, err
			}
		}
		label, err := a.next(pool)
		if err != nil && refused != nil {
			return 0, errors.Join(refused, err)
		} else if err != nil {
			return 0, err
		}
		record = a.reserve(label, claim, pool)
	}
	if record.Context != claim.Context || !record.UnusedSince.IsZero() {
		record.Context, record.UnusedSince, a.dirty = claim.Context, time.Time{}, true
	}
	return record.Label, refused
}

func (a *Allocator) mayPin(claim sr.Claim, pool *Pool) error {
	// With the store lost, a pin is the best evidence of whose a label is.
	if r := a.records[claim.Pin]; r != nil && r.Owner != claim.Owner && r.Kind != sr.Unknown {
		return problem.Error{
			What:   fmt.Sprintf("the pin to %d is refused: that label is reserved for %s", claim.Pin, r.Owner),
			Remedy: fmt.Sprintf("once nothing uses it, run: epe-agent release %d", claim.Pin),
		}
	}
	if pool.Foreign(claim.Pin) {
		return fmt.Errorf("the pin to %d is refused: another program holds that label in the kernel", claim.Pin)
	}
	return nil
}

func (a *Allocator) next(pool *Pool) (sr.Label, error) {
	for tries := pool.Range.Size(); tries > 0 && !pool.full; tries-- {
		if a.last++; !pool.Range.Contains(a.last) {
			a.last = pool.Range.First
		}
		if a.records[a.last] == nil && !a.freed[a.last] && !pool.Pinned(a.last) && !pool.Foreign(a.last) {
			return a.last, nil
		}
	}
	pool.full = true
	return 0, problem.Error{What: fmt.Sprintf("the label range %s is full", pool.Range), Remedy: "widen labels.range, or release labels that are only reserved"}
}

// maxBindings bounds the store under a controller that keeps changing its policies.
const maxBindings = 200_000

// MayBind says why no more binding SIDs like this one may be reserved. They stay
// reserved when their policies go, and must not crowd out the peering SIDs.
func (a *Allocator) MayBind(label sr.Label, pool *Pool) error {
	if !pool.counted {
		pool.counted = true
		for _, r := range a.records {
			pool.count(r)
		}
	}
	if pool.bindings >= maxBindings {
		return problem.Error{What: fmt.Sprintf("%d binding SIDs are reserved, which is the limit", maxBindings), Remedy: "shorten labels.retain"}
	}
	if pool.Range.Contains(label) && pool.bindingsInRange >= pool.Range.Size()*3/4 {
		return problem.Error{
			What:   fmt.Sprintf("binding SIDs have their three quarters of the label range %s", pool.Range),
			Remedy: "widen labels.range, or shorten labels.retain",
		}
	}
	return nil
}

func (p *Pool) count(r *Record) {
	if p.counted && r.Kind == sr.BindingSID {
		if p.bindings++; p.Range.Contains(r.Label) {
			p.bindingsInRange++
		}
	}
}

func (a *Allocator) reserve(label sr.Label, claim sr.Claim, pool *Pool) *Record {
	if old := a.current[claim.Owner]; old != nil {
		old.Retired = true
	}
	record := &Record{Label: label, Owner: claim.Owner, Context: claim.Context}
	a.records[label], a.current[claim.Owner], a.dirty = record, record, true
	pool.count(record)
	return record
}

// Adopt reserves a label that was found in the kernel, if the store does not
// know it, so that it is given to nobody else.
func (a *Allocator) Adopt(label sr.Label) {
	if a.records[label] == nil {
		a.records[label] = &Record{Label: label, Owner: sr.Owner{Kind: sr.Unknown}, Retired: true}
		a.last, a.dirty = max(a.last, label), true
	}
}

// Age frees the labels that have been unwanted for the retention time. Running
// is how long the agent has run, by a clock that nobody sets: a router may boot
// in 1970, and setting its clock must not age a label by decades.
func (a *Allocator) Age(now time.Time, running, retain time.Duration, wanted func(*Record) bool) {
	started := now.Round(0).Add(-running)
	step := started.Sub(a.started).Round(time.Second)
	a.started = started
	for _, r := range a.records {
		if r.stamped && !r.UnusedSince.IsZero() && step.Abs() > time.Second {
			r.UnusedSince, a.dirty = r.UnusedSince.Add(step), true
		}
		switch {
		case wanted(r):
			if !r.UnusedSince.IsZero() {
				r.UnusedSince, a.dirty = time.Time{}, true
			}
		case r.UnusedSince.IsZero():
			r.UnusedSince, r.stamped, a.dirty = now.UTC().Truncate(time.Second).Add(time.Second), true, true
		case now.Sub(r.UnusedSince) >= retain:
			a.free(r)
		}
	}
}

func (a *Allocator) free(r *Record) {
	delete(a.records, r.Label)
	if !r.Retired {
		delete(a.current, r.Owner)
	}
	a.freed[r.Label], a.dirty = true, true
}

// Release frees a label now, and returns whose it was. The caller has made sure
// that it is not in use.
func (a *Allocator) Release(label sr.Label) (sr.Owner, error) {
	r := a.records[label]
	if r == nil {
		return sr.Owner{}, fmt.Errorf("label %d is not reserved", label)
	}
	a.free(r)
	if err := a.Save(); err != nil {
		a.records[label] = r
		if !r.Retired {
			a.current[r.Owner] = r
		}
		return sr.Owner{}, fmt.Errorf("label %d stays reserved: %w", label, err)
	}
	return r.Owner, nil
}

// Record returns the record of a label.
func (a *Allocator) Record(label sr.Label) (Record, bool) {
	if r := a.records[label]; r != nil {
		return *r, true
	}
	return Record{}, false
}

// Records yields every record, in no order.
func (a *Allocator) Records() iter.Seq[*Record] { return maps.Values(a.records) }

// Label returns an owner's label, or 0.
func (a *Allocator) Label(owner sr.Owner) sr.Label {
	if r := a.current[owner]; r != nil {
		return r.Label
	}
	return 0
}

// Synced reports whether the store on disk gives the label the owner it has now.
func (a *Allocator) Synced(label sr.Label) bool {
	r := a.records[label]
	return r != nil && r.synced
}

// LinkID returns the identifier that stands for an interface in BGP-LS.
func (a *Allocator) LinkID(name string) uint32 {
	if a.linkIDs[name] == 0 {
		a.linkIDs[name], a.dirty = uint32(len(a.linkIDs)+1), true
	}
	return a.linkIDs[name]
}

// Inputs returns the interfaces on which the agent switched MPLS input on.
func (a *Allocator) Inputs() []string { return slices.Clone(a.inputs) }

// SetInputs records them, so that cleanup switches off no others.
func (a *Allocator) SetInputs(names []string) {
	if !slices.Equal(a.inputs, names) {
		a.inputs, a.dirty = names, true
	}
}
