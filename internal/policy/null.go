package policy

import "epe-agent/internal/sr"

var nulls = map[sr.Stack]bool{sr.NewStack(sr.IPv4ExplicitNull): true, sr.NewStack(sr.IPv6ExplicitNull): true}

// popNulls is for a list that leaves by one of this router's own peering SIDs. No
// egress router comes after this one to pop an explicit null, so none is pushed.
func (s *selection) popNulls(path *PathState) {
	if s.PopsNull == nil || path.SRv6 {
		return
	}
	for _, share := range path.Shares {
		for i, hop := range share.Hops {
			bare := sr.NextHop{Link: hop.Link, Gateway: hop.Gateway}
			if (hop.Push == "" || nulls[hop.Push]) && s.PopsNull(bare) {
				share.Hops[i], path.noNull = bare, append(path.noNull, bare)
			}
		}
	}
}
