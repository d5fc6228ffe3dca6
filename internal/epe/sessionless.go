package epe

import (
	"cmp"
	"net/netip"
	"slices"

	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
)

// An Exit is a next hop that has no session of its own, such as a member behind a
// route server. It stands among the sessions as one that is up while it answers
// ARP or ND. Its label has the owner that a session to it would have.
type Exit struct {
	VRF         string
	Interface   string // "" if its subnet tells
	Address     netip.Addr
	RouterID    netip.Addr
	ASN         sr.ASN
	Description string
}

// The states of an Exit.
const (
	Answers  = "answers"
	Silent   = "silent"
	NotAsked = "not asked"
	Asked    = "asked" // and it is too early to tell
)

// A Solicitation is an ARP request or a Neighbor Solicitation that is sent again and again.
type Solicitation struct {
	Link           int // the interface's index
	Source, Target netip.Addr
}

// Neighbor names the exit as FRR would name a neighbor at its address.
func (e Exit) Neighbor() string {
	if e.Address.Is6() && e.Address.IsLinkLocalUnicast() {
		return e.Address.WithZone(e.Interface).String()
	}
	return e.Address.String()
}

// AddExits returns FRR's sessions with the exits among them, and how to solicit each
// exit that can be, by its place in that list. The exits are down until Hear says otherwise.
//
// A session that is up takes the place of an exit at its address. One that is down
// gives way to it, so that a member stays in use while its first session is set up.
func AddExits(sessions []Session, exits []Exit, shuttingDown []string, links map[string]sr.Link) ([]Session, map[int]Solicitation, problem.List) {
	if len(exits) == 0 {
		return sessions, nil, nil
	}
	var problems problem.List
	sessions, places := slices.Clone(sessions), make(map[neighbor]int, len(sessions))
	for i := range sessions {
		places[neighbor{sessions[i].VRF, sessions[i].Neighbor}] = i
	}
	own := make([]Session, len(exits))
	for i, e := range exits {
		own[i] = Session{
			VRF: e.VRF, Neighbor: e.Neighbor(), Interface: e.Interface, Address: e.Address, RouterID: e.RouterID, ASN: e.ASN,
			Description: e.Description, State: NotAsked, Exit: true, GracefulShutdown: slices.Contains(shuttingDown, e.VRF),
		}
	}
	solicitations := make(map[int]Solicitation, len(exits))
	for i, link := range OnLink(own, links) {
		s := own[i]
		at, known := places[neighbor{s.VRF, s.Neighbor}]
		if !known {
			at, sessions = len(sessions), append(sessions, Session{})
		}
		frr := &sessions[at]
		if frr.Internal || frr.ASN != 0 && frr.ASN != s.ASN {
			problems.Add(problem.Warning(problem.Configuration, s.Owner(),
				"the [[exit]] %s is ignored: it has AS %d, and FRR has an iBGP neighbor or one in another AS at that address", s.Neighbor, s.ASN).
				WithRemedy("correct its asn, or remove it"))
			continue
		}
		if frr.Up() {
			continue
		}
		s.Group, s.Description, s.GracefulShutdown = frr.Group, cmp.Or(s.Description, frr.Description), s.GracefulShutdown || frr.GracefulShutdown
		if s.attach(link, links) {
			solicitations[at] = Solicitation{Link: links[link].Index, Source: s.Local, Target: s.Address}
		} else if l, exists := links[link]; l.Up || !exists { // a link that is down is no mistake in the file
			problems.Add(problem.Warning(problem.Configuration, s.Owner(), "the [[exit]] %s has no SID: %s", s.Neighbor, s.WhyDown).
				WithRemedy("correct its address, interface or vrf"))
		}
		*frr = s
	}
	return sessions, solicitations, problems
}

// attach puts an exit on its link, and reports whether it can be solicited there.
func (s *Session) attach(name string, links map[string]sr.Link) bool {
	link, exists := links[name]
	at := slices.IndexFunc(link.Addresses, func(a sr.Address) bool { return a.Subnet.Contains(s.Address) })
	switch s.Interface = name; {
	case name == "":
		s.WhyDown = "no single interface in the VRF " + s.VRF + " has a subnet with its address"
	case !exists:
		s.WhyDown = "link " + name + " does not exist"
	case !link.Up:
		s.WhyDown = "link " + name + " is down"
	case link.VRF != s.VRF:
		s.WhyDown = "link " + name + " is in the VRF " + link.VRF + ", and the exit in " + s.VRF
	case at < 0:
		s.WhyDown = "link " + name + " has no subnet with its address"
	default:
		s.Local = link.Addresses[at].Local
		return true
	}
	return false
}

// Hear sets an exit's state to Answers, Silent or Asked.
func (s *Session) Hear(state string) {
	protocol := "ARP"
	if s.Address.Is6() {
		protocol = "ND"
	}
	switch s.State, s.Established = state, state == Answers; state {
	case Silent:
		s.WhyDown = "it does not answer " + protocol + " on " + s.Interface
	case Asked:
		s.WhyDown = "it has yet to answer " + protocol + " on " + s.Interface
	}
}
