package igp

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"epe-agent/internal/sr"
)

// A Walk follows a segment list from the headend. Routers' SRGBs differ, so the
// label of a segment depends on the router at which the one before it ends.
// Its errors complete a sentence about the segment.
type Walk struct {
	missing string
	places  []place // one for each database
}

// A place is the routers, one of which reads the next label. There are several
// after an anycast SID, and none if the database does not tell.
type place struct {
	db      *Database
	routers []*Router
}

// Walk returns a walk that stands at the headend.
func (v View) Walk() Walk {
	w := Walk{missing: cmp.Or(v.Missing, "the IGP's database has not been read"), places: make([]place, len(v.Databases))}
	for i, db := range v.Databases {
		w.places[i] = place{db, db.self}
	}
	return w
}

// A SID is what a prefix or a link resolves to.
type SID struct {
	// Labels all mean it, and the first is the one to use.
	Labels []sr.Label
	// Arrived says that the packet is already where the SID leads. The label must
	// not be pushed: a router that asks for it to be popped early has no route for it.
	Arrived bool
}

// An absence is the error of a database that has never heard of a segment.
type absence struct{ error }

// Prefix resolves the prefix SID of an address.
func (w Walk) Prefix(address netip.Addr, algorithm uint8) (SID, error) {
	return w.first(func(p place) (SID, error) { return p.prefix(address, algorithm) })
}

// Adjacency resolves the Adjacency SID of the link between two addresses.
func (w Walk) Adjacency(local, remote netip.Addr) (SID, error) {
	return w.first(func(p place) (SID, error) { return p.adjacency(local, remote) })
}

// Verify checks that a label is a SID at the router that reads it.
func (w Walk) Verify(label sr.Label) error {
	if label.IsNull() {
		return nil
	}
	_, err := w.first(func(p place) (SID, error) {
		if _, known := p.after(label); !known {
			return SID{}, absence{fmt.Errorf("%s has no such SID at %s", p.db.Protocol, p)}
		}
		return SID{}, nil
	})
	return err
}

// first returns the first database's answer that is no error, or else the error that says most.
func (w Walk) first(resolve func(place) (SID, error)) (SID, error) {
	var failure error
	for _, p := range w.places {
		sid, err := resolve(p)
		if err == nil {
			return sid, nil
		}
		if failure == nil || errors.As(failure, new(absence)) && !errors.As(err, new(absence)) {
			failure = err
		}
	}
	return SID{}, cmp.Or(failure, errors.New(w.missing))
}

// Take moves the walk to where a label leads.
func (w Walk) Take(label sr.Label) {
	for i := range w.places {
		if label >= sr.MinLabel { // the null labels lead nowhere else
			w.places[i].routers, _ = w.places[i].after(label)
		}
	}
}

// Leave moves the walk past a segment that the IGP does not know.
func (w Walk) Leave() {
	for i := range w.places {
		w.places[i].routers = nil
	}
}

func (p place) String() string {
	switch len(p.routers) {
	case 0:
		return "the end of the segment before it"
	case 1:
		return p.routers[0].Name
	default:
		return "each router of the anycast SID before it"
	}
}

// label returns the label of an index, if every router that may read it has the same.
func (p place) label(index uint32) (sr.Label, error) {
	readers := p.routers
	if len(readers) == 0 {
		readers = p.db.withSRGB
	}
	if len(readers) == 0 {
		return 0, fmt.Errorf("no router in %s has an SRGB", p.db.Protocol)
	}
	for _, r := range readers {
		switch differs := r.SRGB.First != readers[0].SRGB.First; {
		case r.SRGB.Size() == 0:
			return 0, fmt.Errorf("%s, which would read its label, has no SRGB", r.Name)
		case differs && len(p.routers) == 0:
			return 0, fmt.Errorf("%s does not tell which router reads its label, and the routers' SRGBs differ", p.db.Protocol)
		case differs:
			return 0, fmt.Errorf("%s or %s may read its label, and their SRGBs differ", readers[0].Name, r.Name)
		case uint64(index) >= uint64(r.SRGB.Size()):
			return 0, fmt.Errorf("its index %d is beyond the SRGB %s of %s", index, r.SRGB, r.Name)
		}
	}
	return readers[0].SRGB.First + sr.Label(index), nil
}

func (p place) prefix(address netip.Addr, algorithm uint8) (SID, error) {
	var live, dead []advertised
	for _, sid := range p.db.prefixes[address] {
		if sid.Algorithm == algorithm && sid.by.Isolated {
			dead = append(dead, sid)
		} else if sid.Algorithm == algorithm {
			live = append(live, sid)
		}
	}
	switch {
	case len(live) == 0 && len(dead) > 0:
		return SID{}, fmt.Errorf("%s has lost every adjacency to %s", p.db.Protocol, dead[0].by.Name)
	case len(live) == 0 && algorithm != 0:
		return SID{}, absence{fmt.Errorf("%s has no prefix SID of algorithm %d for that address", p.db.Protocol, algorithm)}
	case len(live) == 0:
		return SID{}, absence{fmt.Errorf("%s has no prefix SID for that address", p.db.Protocol)}
	}
	for _, sid := range live {
		if sid.Index != live[0].Index {
			return SID{}, fmt.Errorf("%s gives it the index %d, and %s gives it %d", live[0].by.Name, live[0].Index, sid.by.Name, sid.Index)
		}
	}
	label, err := p.label(live[0].Index)
	if err != nil {
		return SID{}, err
	}
	owners := ownersOf(live)
	elsewhere := slices.ContainsFunc(p.routers, func(r *Router) bool { return !slices.Contains(owners, r) })
	return SID{Labels: []sr.Label{label}, Arrived: len(p.routers) > 0 && !elsewhere}, nil
}

// ownersOf returns the live routers at which a prefix SID ends.
func ownersOf(sids []advertised) (owners []*Router) {
	for _, sid := range sids {
		if !sid.Relayed && !sid.by.Isolated && !slices.Contains(owners, sid.by) {
			owners = append(owners, sid.by)
		}
	}
	return owners
}

// after returns where a label that is read here ends, and whether it is a SID at all.
func (p place) after(label sr.Label) (routers []*Router, known bool) {
	if len(p.routers) == 1 {
		for _, link := range p.routers[0].Links {
			if far := p.db.farEnd(link); slices.Contains(link.SIDs, label) && far != nil {
				return []*Router{far}, true
			} else if slices.Contains(link.SIDs, label) {
				known = true
			}
		}
	}
	if base, err := p.label(0); err == nil && label >= base && !known {
		sids := p.db.indexes[uint32(label-base)]
		if _, err := p.label(uint32(label - base)); err == nil {
			return ownersOf(sids), slices.ContainsFunc(sids, func(sid advertised) bool { return !sid.by.Isolated })
		}
	}
	return nil, known
}
