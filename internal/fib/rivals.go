package fib

import (
	"net/netip"
	"sync"

	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

// rivals are the routes in the main table that zebra prefers to BGP's: static,
// connected and IGP routes. bgpd sends us its best path even where zebra has
// chosen one of those. zebra installs only its choice, so the kernel can tell.
type rivals struct {
	mu sync.Mutex
	// routes has, for each prefix and metric, the number of the dump during or
	// after which it was last seen. It is nil while they are not followed.
	routes  map[netip.Prefix]map[uint32]int
	dump    int
	changed []sr.Destination // during the dump
	dumping bool
}

// follow switches the following on or off, and reports whether it has just come on.
func (r *rivals) follow(on bool) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	starts := on && r.routes == nil
	if starts {
		r.routes = map[netip.Prefix]map[uint32]int{}
	} else if !on {
		r.routes = nil
	}
	return starts
}

func (r *rivals) has(d sr.Destination) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return d.VRF == sr.DefaultVRF && r.routes[d.Prefix] != nil
}

// ibgpDistance is the highest administrative distance that BGP's routes have by
// default. zebra takes that of another program's route from its metric's top byte.
const ibgpDistance = 200

// note records a route that was added or deleted, and reports whether that has
// given its prefix a first rival or taken away its last.
func (r *rivals) note(route IPRoute, added bool) (changed bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.routes == nil || route.VRF != sr.DefaultVRF || route.Metric>>24 > ibgpDistance {
		return false
	}
	metrics := r.routes[route.Prefix]
	had := metrics != nil
	switch isBGP := route.Protocol == unix.RTPROT_BGP; {
	case isBGP && added: // its rival was replaced or went with its link, and neither gives an event
		clear(metrics)
	case isBGP:
	case added:
		if metrics == nil {
			metrics = map[uint32]int{}
			r.routes[route.Prefix] = metrics
		}
		metrics[route.Metric] = r.dump
	default:
		delete(metrics, route.Metric)
	}
	if had && len(metrics) == 0 {
		delete(r.routes, route.Prefix)
	}
	if changed = had != (len(metrics) > 0); changed && r.dumping {
		r.changed = append(r.changed, route.Destination)
	}
	return changed
}

// beginDump reports whether the dump must have other programs' routes too.
func (r *rivals) beginDump() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.dump++
	r.dumping = r.routes != nil
	return r.dumping
}

// endDump forgets the routes that were not in the dump, and returns the prefixes
// that have changed. An IPv6 route must be missing twice, as a dump can skip one.
func (r *rivals) endDump() (changed []sr.Destination) {
	r.mu.Lock()
	defer r.mu.Unlock()
	changed, r.changed, r.dumping = r.changed, nil, false
	for prefix, metrics := range r.routes {
		for metric, seen := range metrics {
			if missed := r.dump - seen; missed > 1 || missed == 1 && prefix.Addr().Is4() {
				delete(metrics, metric)
			}
		}
		if len(metrics) == 0 {
			delete(r.routes, prefix)
			changed = append(changed, sr.InDefaultVRF(prefix))
		}
	}
	return changed
}
