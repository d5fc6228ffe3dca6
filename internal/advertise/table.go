package advertise

import (
	"slices"

	"epe-agent/internal/epe"
	"epe-agent/internal/problem"
)

// A Filter says what one controller may be told.
type Filter struct {
	PeerNode, PeerAdj, PeerSet bool
	PolicyState                bool
	// LabeledUnicast adds a host route for each peer, with these next hops.
	LabeledUnicast bool
	NextHops       NextHops
	// Peers, unless empty, limits the links to those of the peers that match.
	Peers []epe.Selector
}

// Exports reports whether the controller is told anything in BGP-LS.
func (f Filter) Exports() bool { return f.PeerNode || f.PeerAdj || f.PeerSet || f.PolicyState }

func (f Filter) includes(peer *epe.Peer) bool {
	return len(f.Peers) == 0 || slices.ContainsFunc(f.Peers, func(s epe.Selector) bool { return s.Matches(peer) })
}

// A Route is an NLRI and its attribute.
type Route struct{ NLRI, Attribute string }

// Table returns a controller's routes, and what had to be left out of them for
// being larger than limit.
func (e Exits) Table(links []Link, paths []Route, f Filter, limit int) (routes map[string]string, problems problem.List) {
	if !f.PolicyState {
		paths = nil
	}
	routes = make(map[string]string, len(links)+len(paths))
	var t tlvs
	for i := range links {
		l := &links[i]
		some, indexed := e.attribute(&t, l, f)
		switch attribute := t.take(); {
		case !some:
		case len(l.NLRI)+len(attribute) > limit:
			problems.Add(problem.Warning(problem.Controller, l.peer.Owner(), "%s is not advertised: its sets and SRLGs do not fit in one BGP message", l.peer.Owner()))
		default:
			routes[l.NLRI] = attribute
			if indexed {
				nlri, capabilities := e.Node.srgb(e.Node.instance(l.peer.VRF))
				routes[nlri] = capabilities
			}
		}
	}
	for _, path := range paths {
		routes[path.NLRI] = path.Attribute
	}
	return routes, problems
}
