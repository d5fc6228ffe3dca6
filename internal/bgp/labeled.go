package bgp

import (
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/bgp/message"
	"epe-agent/internal/neighbor"
	"epe-agent/internal/sr"
)

func isLabeled(family wire.RouteFamily) bool {
	return family == wire.RF_IPv4_MPLS || family == wire.RF_IPv6_MPLS
}

// A labeledSender keeps a neighbor's labelled unicast routes equal to ours.
type labeledSender struct {
	*session
	encoder *message.Encoder
	last    *Table           // nil before the first
	sent    sr.LabeledRoutes // of the families that the neighbor takes
	refresh bool
}

func (s *labeledSender) send(table *Table) error {
	if !s.config.LabeledUnicast || table == s.last && !s.refresh {
		return nil
	}
	routes := make(sr.LabeledRoutes, len(table.Labeled))
	for address, route := range table.Labeled {
		if s.Families[message.LabeledFamily(address)] {
			routes[address] = route
		}
	}
	s.encoder.LabeledDifference(s.sent, routes, s.refresh, func(update []byte) { _, _ = s.out.Write(update) })
	for family := range s.Families {
		if isLabeled(family) && s.last == nil { // these wait for no controller, so the first table has them all
			_, _ = s.out.Write(message.EndOfRIB(family))
		}
	}
	if err := s.flush(); err != nil {
		return err
	}
	s.last, s.sent, s.refresh = table, routes, false
	s.update(func(status *neighbor.Status) { status.SentLabeled = routes })
	return nil
}
