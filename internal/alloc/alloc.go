// Package alloc hands out labels and SRv6 SIDs, and remembers whose they are. Each keeps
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

// A Record is one reserved label or SRv6 SID.
type Record struct {
	sr.SID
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
func (r Record) Claim() sr.Claim {
	return sr.Claim{Owner: r.Owner, SRv6: r.IsSRv6(), Context: r.Context}
}

// A holder has at most one SID that is not retired. A policy may be two, as it
// keeps its SID in one dataplane while it uses the other.
type holder struct {
	sr.Owner
	srv6 bool
}

func (r *Record) holder() holder { return holder{r.Owner, r.IsSRv6()} }

// An Allocator is the store in memory. It is for one goroutine.
type Allocator struct {
	disk    Disk
	records map[sr.SID]*Record
	current map[holder]*Record
	linkIDs map[string]uint32
	inputs  []string
	// last is the label handed out last. Going on from there, and not from the
	// lowest free label, puts off reuse for as long as the range allows.
	last sr.Label
	// lastFunction is the same for the functions of SRv6 SIDs.
	lastFunction uint16
	// freed holds labels that are free here and still have an owner on disk.
	freed  map[sr.SID]bool
	dirty  bool
	onDisk [sha256.Size]byte
	// started is when this agent started, by the clock as it was at the last Age.
	started time.Time
}

// Expect makes room for so many labels, if there are none yet.
func (a *Allocator) Expect(labels int) {
	if len(a.records) == 0 {
		a.records, a.current = make(map[sr.SID]*Record, labels), make(map[holder]*Record, labels)
	}
}

// A Pool says where new labels may come from.
type Pool struct {
	Range   sr.Range
	Locator sr.Locator
	// Pinned reports labels that are set aside for a pin.
	Pinned func(sr.SID) bool
	// Foreign reports labels that another program holds in the kernel.
	Foreign func(sr.SID) bool

	full, locatorFull         bool
	counted                   bool
	bindings, bindingsInRange int
}

// Assign returns the label of a claim, reserving one if need be. If the claim's
// pin is refused, it returns another label together with the reason.
func (a *Allocator) Assign(claim sr.Claim, pool *Pool) (sr.SID, error) {
	record := a.usable(holder{claim.Owner, claim.SRv6}, pool)
	var refused error
	if pin := claim.Wanted(); pin.IsSet() && (record == nil || record.SID != pin) {
		if refused = a.mayPin(claim, pool); refused == nil {
			record = a.reserve(pin, claim, pool)
		}
	}
	if record == nil {
		next, like := a.nextLabel, pool.Range.First.SID()
		if claim.SRv6 {
			next, like = a.nextSRv6, sr.SID{IPv6: pool.Locator.Addr()}
		}
		if claim.Owner.Kind == sr.BindingSID {
			if err := a.MayBind(like, pool); err != nil {
				return sr.SID{}, err
			}
		}
		sid, err := next(pool)
		if err != nil && refused != nil {
			return sr.SID{}, errors.Join(refused, err)
		} else if err != nil {
			return sr.SID{}, err
		}
		record = a.reserve(sid, claim, pool)
	}
	if record.Context != claim.Context || !record.UnusedSince.IsZero() {
		record.Context, record.UnusedSince, a.dirty = claim.Context, time.Time{}, true
	}
	return record.SID, refused
}

// usable returns a holder's record, unless that is of an SRv6 SID which the locator has left behind.
func (a *Allocator) usable(h holder, pool *Pool) *Record {
	if r := a.current[h]; r != nil && (!h.srv6 || pool.Locator.Contains(r.IPv6)) {
		return r
	}
	return nil
}

// Bound returns the SID that Assign would give an owner again, if there is one.
func (a *Allocator) Bound(owner sr.Owner, srv6 bool, pool *Pool) sr.SID {
	if r := a.usable(holder{owner, srv6}, pool); r != nil {
		return r.SID
	}
	return sr.SID{}
}

func (a *Allocator) mayPin(claim sr.Claim, pool *Pool) error {
	pin := claim.Wanted()
	// With the store lost, a pin is the best evidence of whose a label is.
	if r := a.records[pin]; r != nil && r.Owner != claim.Owner && r.Kind != sr.Unknown {
		return problem.Error{
			What:   fmt.Sprintf("the pin to %s is refused: that label is reserved for %s", pin, r.Owner),
			Remedy: fmt.Sprintf("once nothing uses it, run: epe-agent release %s", pin),
		}
	}
	if pool.Foreign(pin) {
		return fmt.Errorf("the pin to %s is refused: another program holds that label in the kernel", pin)
	}
	return nil
}

func (a *Allocator) isFree(sid sr.SID, pool *Pool) bool {
	return a.records[sid] == nil && !a.freed[sid] && !pool.Pinned(sid) && !pool.Foreign(sid)
}

func (a *Allocator) nextLabel(pool *Pool) (sr.SID, error) {
	for tries := pool.Range.Size(); tries > 0 && !pool.full; tries-- {
		if a.last++; !pool.Range.Contains(a.last) {
			a.last = pool.Range.First
		}
		if a.isFree(a.last.SID(), pool) {
			return a.last.SID(), nil
		}
	}
	pool.full = true
	return sr.SID{}, problem.Error{What: fmt.Sprintf("the label range %s is full", pool.Range), Remedy: "widen labels.range, or release labels that are only reserved"}
}

// firstFunction leaves the lower half of a locator to the SIDs that paths specify.
const firstFunction = 1 << (sr.FunctionBits - 1)

func (a *Allocator) nextSRv6(pool *Pool) (sr.SID, error) {
	for tries := firstFunction; tries > 0 && !pool.locatorFull; tries-- {
		a.lastFunction = max(a.lastFunction+1, firstFunction)
		if sid := pool.Locator.SID(a.lastFunction); a.isFree(sid, pool) {
			return sid, nil
		}
	}
	pool.locatorFull = true
	return sr.SID{}, problem.Error{
		What:   fmt.Sprintf("all %d dynamic SIDs of the locator %s are taken", firstFunction, pool.Locator),
		Remedy: "shorten labels.retain, or release SIDs that are only reserved",
	}
}

// maxBindings bounds the store under a controller that keeps changing its policies.
const maxBindings = 200_000

// MayBind says why no more binding SIDs like this one may be reserved. They stay
// reserved when their policies go, and must not crowd out the peering SIDs.
func (a *Allocator) MayBind(sid sr.SID, pool *Pool) error {
	if !pool.counted {
		pool.counted = true
		for _, r := range a.records {
			pool.count(r)
		}
	}
	if pool.bindings >= maxBindings {
		return problem.Error{What: fmt.Sprintf("%d binding SIDs are reserved, which is the limit", maxBindings), Remedy: "shorten labels.retain"}
	}
	if pool.Range.Contains(sid.Label) && pool.bindingsInRange >= pool.Range.Size()*3/4 {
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

func (a *Allocator) reserve(sid sr.SID, claim sr.Claim, pool *Pool) *Record {
	record := &Record{SID: sid, Owner: claim.Owner, Context: claim.Context}
	if old := a.current[record.holder()]; old != nil {
		old.Retired = true
	}
	a.records[sid], a.current[record.holder()], a.dirty = record, record, true
	pool.count(record)
	return record
}

// Adopt reserves a label that was found in the kernel, if the store does not
// know it, so that it is given to nobody else.
func (a *Allocator) Adopt(sid sr.SID) {
	if a.records[sid] == nil {
		a.records[sid] = &Record{SID: sid, Owner: sr.Owner{Kind: sr.Unknown}, Retired: true}
		a.last, a.dirty = max(a.last, sid.Label), true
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
	delete(a.records, r.SID)
	if !r.Retired {
		delete(a.current, r.holder())
	}
	a.freed[r.SID], a.dirty = true, true
}

// Release frees a label now, and returns whose it was. The caller has made sure
// that it is not in use.
func (a *Allocator) Release(sid sr.SID) (sr.Owner, error) {
	r := a.records[sid]
	if r == nil {
		return sr.Owner{}, fmt.Errorf("%s is not reserved", sid.Noun())
	}
	a.free(r)
	if err := a.Save(); err != nil {
		a.records[sid] = r
		if !r.Retired {
			a.current[r.holder()] = r
		}
		return sr.Owner{}, fmt.Errorf("%s stays reserved: %w", sid.Noun(), err)
	}
	return r.Owner, nil
}

// Record returns the record of a label.
func (a *Allocator) Record(sid sr.SID) (Record, bool) {
	if r := a.records[sid]; r != nil {
		return *r, true
	}
	return Record{}, false
}

// Records yields every record, in no order.
func (a *Allocator) Records() iter.Seq[*Record] { return maps.Values(a.records) }

// Synced reports whether the store on disk gives the label the owner it has now.
func (a *Allocator) Synced(sid sr.SID) bool {
	r := a.records[sid]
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
