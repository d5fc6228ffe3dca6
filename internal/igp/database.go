// Package igp holds the SIDs that IS-IS or OSPF has flooded, and turns a prefix
// or a link into the label that means it at a given place in a segment list
// (RFC 9256 §4 and §5.1). It does no I/O.
package igp

import (
	"net/netip"
	"slices"

	"epe-agent/internal/sr"
)

// A View is all that the headend knows of its IGPs at one moment. The zero View
// is that of a headend that has not looked.
type View struct {
	Databases []*Database
	// Missing says why there is no database, and what to switch on.
	Missing string
	// Silent says why a database cannot be read at present, while its last state stands.
	Silent string
	// Incomplete says that a daemon has yet to answer or has only just started, so
	// that a SID which is not found may still exist.
	Incomplete bool
}

// A Router is a node of the IGP, and what it advertises.
type Router struct {
	ID   string // unique in its database
	Name string
	Self bool // it is the headend
	// Isolated says that no router lists it as a neighbor. What it advertised stays
	// in the database for many minutes after it has died.
	Isolated bool
	SRGB     sr.Range
	Prefixes []PrefixSID
	Links    []Link
	Subnets  []netip.Prefix // of its links, each once
}

// A PrefixSID is the segment that leads to a prefix (RFC 8402 §3.1).
type PrefixSID struct {
	Prefix    netip.Prefix
	Algorithm uint8
	// Index counts from the start of the SRGB of whichever router reads the label.
	Index uint32
	// Relayed says that the router advertises it for another, which may be in another area.
	Relayed bool
}

// A Link is one direction of an adjacency, in one address family. An IGP may
// leave out either address.
type Link struct {
	IPv6          bool
	Local, Remote netip.Addr
	Neighbor      string     // the ID of the router at the far end, if known
	SIDs          []sr.Label // its Adjacency SIDs, the one to use first
}

// A Database is one IGP's routers. It does not change once made.
type Database struct {
	Protocol string // "IS-IS" or "OSPF"
	Routers  []Router

	self     []*Router // one, or none
	withSRGB []*Router
	byID     map[string]*Router
	owners   map[netip.Addr]*Router // by the addresses of their links
	subnets  map[netip.Prefix][]*Router
	prefixes map[netip.Addr][]advertised
	indexes  map[uint32][]advertised
}

// An advertised is a prefix SID together with a router that advertises it.
type advertised struct {
	*PrefixSID
	by *Router
}

// New returns the database of these routers.
func New(protocol string, routers []Router) *Database {
	db := &Database{
		Protocol: protocol, Routers: routers, byID: make(map[string]*Router, len(routers)), owners: map[netip.Addr]*Router{},
		subnets: map[netip.Prefix][]*Router{}, prefixes: map[netip.Addr][]advertised{}, indexes: map[uint32][]advertised{},
	}
	for i := range routers {
		r := &routers[i]
		if db.byID[r.ID] = r; r.Self {
			db.self = []*Router{r}
		}
		if r.SRGB.Size() > 0 && !r.Isolated {
			db.withSRGB = append(db.withSRGB, r)
		}
		for _, subnet := range r.Subnets {
			db.subnets[subnet] = append(db.subnets[subnet], r)
		}
		for k := range r.Prefixes {
			sid := advertised{&r.Prefixes[k], r}
			db.prefixes[sid.Prefix.Addr()] = append(db.prefixes[sid.Prefix.Addr()], sid)
			db.indexes[sid.Index] = append(db.indexes[sid.Index], sid)
		}
	}
	db.findOwners()
	return db
}

// findOwners notes which router has each link address. A router's own word
// counts for more than its neighbor's, and a live router's for more than a dead one's.
func (db *Database) findOwners() {
	claim := func(address netip.Addr, r *Router) {
		if before := db.owners[address]; address.IsValid() && r != nil && (before == nil || before.Isolated) {
			db.owners[address] = r
		}
	}
	for i := range db.Routers {
		for _, link := range db.Routers[i].Links {
			claim(link.Local, &db.Routers[i])
		}
	}
	for i := range db.Routers {
		for _, link := range db.Routers[i].Links {
			claim(link.Remote, db.byID[link.Neighbor])
		}
	}
}

// HasSIDs reports whether any router runs segment routing.
func (db *Database) HasSIDs() bool { return db != nil && len(db.withSRGB) > 0 }

// Over returns the database, completed from an older one. A daemon that has
// restarted takes a while to learn of every router again.
func (db *Database) Over(older *Database) *Database {
	if db == nil {
		return older
	}
	if older == nil {
		return db
	}
	routers := slices.Clone(db.Routers)
	for i := range routers {
		if was := older.byID[routers[i].ID]; was != nil && routers[i].SRGB.Size() == 0 {
			routers[i] = *was
		} else if was != nil {
			routers[i].Isolated = routers[i].Isolated && was.Isolated
		}
	}
	for _, was := range older.Routers {
		if db.byID[was.ID] == nil {
			routers = append(routers, was)
		}
	}
	return New(db.Protocol, routers)
}

// farEnd returns the router that a link leads to, or nil if that is not known.
func (db *Database) farEnd(link Link) *Router {
	if r := db.byID[link.Neighbor]; r != nil {
		return r
	}
	return db.owners[link.Remote]
}
