package policy

import (
	"cmp"
	"fmt"
	"slices"
	"sort"

	"epe-agent/internal/igp"
	"epe-agent/internal/sr"
)

// A Headend is what selection needs to know of this router.
type Headend struct {
	// Route returns where a SID leads now, over links that are up: one of our
	// peering SIDs, or another program's route in the kernel.
	Route func(sr.SID) []sr.Share
	// Repairing returns where a SID led until the IGP lost its route a moment
	// ago. It is optional.
	Repairing func(sr.SID) []sr.Share
	// Previous is the result of the selection before, if there was one.
	Previous []Policy
	// Named returns our peering SID that a segment of type C to H names, or 0.
	Named func(Segment) sr.Label
	// IGP resolves the segments that name a prefix or a link of the core.
	IGP igp.View
	// PopsNull reports whether a next hop is a peer that must not be sent explicit null. It may be nil.
	PopsNull func(sr.NextHop) bool
	// Bound returns the binding SID that a policy had last in a dataplane, if it had one.
	Bound func(key Key, srv6 bool) sr.SID
	// Unavailable says why a policy may not have a binding SID, or is "".
	Unavailable func(sr.SID, Key) string
	SRv6        SRv6
	Probing
}

// A Policy is the outcome for one colour and endpoint.
type Policy struct {
	Key
	Paths  []PathState // the candidates first, best first
	Active *PathState  // nil if the policy is down
	// Standby is the next valid path, which takes over on a link event (RFC 9256 §9.3).
	Standby *PathState
	// Dropping means that Active is invalid, and asks for its traffic to be dropped.
	Dropping bool
	// Repairing means that Active is valid only by the route that its first label
	// had a moment ago, and that the IGP is being given time to repair it.
	Repairing bool
	// Outgoing means that Active is no longer among Paths, and stays only until its
	// successor has had its first S-BFD reply.
	Outgoing bool
	// Waiting means that its binding SID keeps its route from before a restart.
	Waiting bool
	// BindingSID is not set if the policy is down, or has yet to be given a dynamic one.
	BindingSID sr.SID
	// Priority orders the work when many policies change, the lowest first.
	Priority uint8
	History

	progress progress
}

// Valid reports whether the policy has a path that can carry traffic.
func (p *Policy) Valid() bool { return p.Active != nil && !p.Dropping }

// BestIn returns the best valid path of one dataplane, or nil.
func (p *Policy) BestIn(srv6 bool) *PathState {
	for i := range p.Paths {
		if path := &p.Paths[i]; path.Valid && path.SRv6 == srv6 {
			return path
		}
	}
	return nil
}

// DropsUponInvalid returns the path that asks for the policy's traffic to be
// dropped when no path is valid, or nil.
func (p *Policy) DropsUponInvalid() *PathState {
	for i := range p.Paths {
		if path := &p.Paths[i]; path.Candidate() && path.DropUponInvalid && !path.Shutdown {
			return path
		}
	}
	return nil
}

// priority follows RFC 9256 §2.12: the lowest value that is not the default.
func (p *Policy) priority() uint8 {
	priority := uint8(DefaultPriority)
	for _, path := range p.Paths {
		if path.Candidate() && path.Priority != DefaultPriority && (priority == DefaultPriority || path.Priority < priority) {
			priority = path.Priority
		}
	}
	return priority
}

// A PathState is a path and the verdict on it.
type PathState struct {
	Entry
	Verdicts []ListState // one for each list, if the path was evaluated
	Shares   []sr.Share
	Valid    bool
	SRv6     bool   // its lists, and so its binding SID, are those of SRv6
	Why      string // why it is not carrying traffic
	// Alert says why its specified binding SID is not available (RFC 9256 §6.2).
	Alert string

	noNull []sr.NextHop // the next hops that must not be given an explicit null
}

// Specified returns the binding SID that the path asks for in its own dataplane, if any.
func (p *PathState) Specified() sr.SID {
	if p.SRv6 {
		return sr.SID{IPv6: p.SRv6BindingSID().Address}
	}
	return p.BindingSID.SID()
}

// HasValidList reports whether any of the path's segment lists is valid.
func (p *PathState) HasValidList() bool { return len(p.Shares) > 0 }

type progress int

const (
	notStarted progress = iota
	started
	finished
)

type selection struct {
	Headend
	policies  []Policy
	routes    map[sr.SID][]sr.Share // what Route has said
	claimants map[sr.SID][]*Policy  // made when claimantsOf is first asked
	taken     map[sr.SID]*Policy
	leniency
}

// A leniency is what is overlooked in a policy that has no valid path otherwise.
type leniency struct {
	// repairing lets a first label resolve by the route that it had a moment ago.
	repairing bool
	// lastResort lets a list be used that has replies again, and is not yet steady.
	lastResort bool
}

// Select validates every path and chooses each policy's active one. The
// policies are in the order of their keys.
func Select(entries []Entry, headend Headend) []Policy {
	states := make([]PathState, len(entries))
	policies := make([]Policy, 0, len(entries))
	first := 0
	for i, entry := range entries {
		states[i].Entry = entry
		if i+1 == len(entries) || entries[i+1].Key != entry.Key {
			policies = append(policies, Policy{Key: entry.Key, Paths: states[first : i+1]})
			first = i + 1
		}
	}
	s := selection{Headend: headend, policies: policies, routes: map[sr.SID][]sr.Share{}, taken: map[sr.SID]*Policy{}}
	for i := range policies {
		s.choose(&policies[i])
	}
	return policies
}

// Find returns the policy with a key among those that Select returned, or nil.
func Find(policies []Policy, key Key) *Policy {
	if rest := startingAt(policies, key); len(rest) > 0 && rest[0].Key == key {
		return &rest[0]
	}
	return nil
}

// startingAt returns the policies whose keys are not below a key.
func startingAt(policies []Policy, key Key) []Policy {
	return policies[sort.Search(len(policies), func(i int) bool { return policies[i].Compare(key) >= 0 }):]
}

// claimantsOf returns the policies that may come to have a label as binding SID.
func (s *selection) claimantsOf(sid sr.SID) []*Policy {
	if s.claimants == nil {
		s.claimants = map[sr.SID][]*Policy{}
		for i := range s.policies {
			p := &s.policies[i]
			labels := []sr.SID{s.Bound(p.Key, false)}
			for _, path := range p.Paths {
				if path.Candidate() {
					labels = append(labels, path.BindingSID.SID())
				}
			}
			for _, label := range labels {
				s.claimants[label] = append(s.claimants[label], p)
			}
		}
		delete(s.claimants, sr.SID{})
	}
	return s.claimants[sid]
}

// choose settles a policy, and on the way those whose binding SIDs it uses.
func (s *selection) choose(p *Policy) {
	if p.progress != notStarted {
		return
	}
	p.progress, p.Priority = started, p.priority()
	defer func(outer leniency) { p.progress, s.leniency = finished, outer }(s.leniency)

	s.leniency = leniency{}
	if s.activate(p); p.Active == nil && s.Repairing != nil && s.previous(p.Key).Valid() {
		s.repairing = true
		s.activate(p)
		p.Repairing = p.Active != nil
	}
	s.keepOutgoing(p)
	if drops := p.DropsUponInvalid(); p.Active == nil && drops != nil && !s.avoidDropping(p) {
		p.Active, p.Dropping = drops, true
	}
	switch {
	case p.Active == nil:
	case p.Active.Specified().IsSet() && p.Active.Alert == "":
		p.BindingSID = p.Active.Specified()
		s.taken[p.BindingSID] = p
	default:
		p.BindingSID = s.Bound(p.Key, p.Active.SRv6)
	}
}

// activate evaluates a policy's paths, and makes the best valid one active.
func (s *selection) activate(p *Policy) {
	for i := range p.Paths {
		p.Paths[i] = PathState{Entry: p.Paths[i].Entry}
		s.evaluate(&p.Paths[i])
	}
	// Evaluating a path may settle other policies, which take binding SIDs. So
	// this policy's are checked only after all its paths have been evaluated.
	for i := range p.Paths {
		path := &p.Paths[i]
		s.checkBindingSID(p, path)
		if path.Valid && p.Active == nil {
			p.Active = path
		} else if path.Valid {
			_, because := prefer(p.Active.CandidatePath, path.CandidatePath)
			path.Why, p.Standby = "beaten: the active path has "+because, cmp.Or(p.Standby, path)
		}
	}
}

// evaluate validates a path's lists (RFC 9256 §5.1).
func (s *selection) evaluate(path *PathState) {
	switch {
	case path.Malformed != "":
		path.Why = "treated as withdrawn: " + path.Malformed
	case path.Beaten != "":
		path.Why = "beaten: BGP prefers the same NLRI from " + path.Beaten
	case path.Unusable != "":
		path.Why = "not usable: " + path.Unusable
	}
	if path.Why != "" {
		return
	}
	mpls, srv6 := path.dataplanes()
	path.SRv6 = srv6 && !mpls && s.SRv6.Enable
	path.Verdicts = make([]ListState, len(path.Lists))
	for i, list := range path.Lists {
		shares := s.monitor(path, &path.Verdicts[i], s.validate(list, &path.Verdicts[i]))
		if path.Verdicts[i].Shares = shares; path.Shares == nil {
			path.Shares = shares
		} else {
			path.Shares = append(slices.Clip(path.Shares), shares...)
		}
	}
	s.popNulls(path)
	switch {
	case path.Shutdown:
		path.Why = "shut down in the configuration"
	case len(path.Lists) == 0:
		path.Why = "invalid: it has no segment list"
	case mpls && srv6 && s.SRv6.Enable: // no binding SID could share its traffic between them (RFC 9256 §5.1)
		path.Why = "invalid: it has both MPLS and SRv6 lists"
	case len(path.Shares) == 0 && len(path.Lists) == 1:
		path.Why = "invalid: its segment list " + path.Verdicts[0].Why
	case len(path.Shares) == 0:
		path.Why = "invalid: none of its segment lists is valid"
	case !sr.Fits(path.Shares):
		path.Why = "invalid: its lists have more next hops than the kernel takes in one route"
	default:
		path.Valid = true
	}
}

// checkBindingSID applies RFC 9256 §6.2 and §6.2.3.
func (s *selection) checkBindingSID(p *Policy, path *PathState) {
	sid := path.Specified()
	if !path.Candidate() || !sid.IsSet() && !path.SpecifiedOnly {
		return
	}
	if !sid.IsSet() && path.SRv6 {
		path.Alert = "it specifies no SRv6 binding SID"
	} else if !sid.IsSet() {
		path.Alert = "it specifies no MPLS binding SID"
	} else if asked := path.SRv6BindingSID(); path.SRv6 && !asked.Bindable() {
		path.Alert = fmt.Sprintf("binding SID %s is not available: it asks for behavior %d, and Linux has only End.B6.Encaps", sid, asked.Behavior)
	} else if other := s.taken[sid]; other != nil {
		path.Alert = fmt.Sprintf("binding SID %s is not available: it is reserved for %s", sid, other.Owner())
	} else if why := s.Unavailable(sid, p.Key); why != "" {
		path.Alert = fmt.Sprintf("binding SID %s is not available: %s", sid, why)
	}
	if path.Alert != "" && path.SpecifiedOnly && path.Valid {
		path.Valid, path.Why = false, "invalid: it takes only its specified binding SID, and "+path.Alert
	}
}
