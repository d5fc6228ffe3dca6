package report

import (
	"slices"
	"strings"
	"time"

	"epe-agent/internal/problem"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// reportRoom says how large a packet an SRv6 list carries over the smallest of its links.
func reportRoom(shares []sr.Share, links map[string]sr.Link) (room *status.Room) {
	for _, hop := range sr.HopsOf(shares) {
		if mtu := hop.MTU(links); hop.Encap != "" && mtu > 0 && (room == nil || mtu < room.MTU) {
			room = &status.Room{MTU: mtu, Link: sr.Printable(hop.Link), Overhead: hop.Overhead()}
		}
	}
	return room
}

// NoRelay is the problem of an agent that cannot pass on the errors for SRv6 packets.
func NoRelay(err error) problem.Problem {
	return problem.Warning(problem.Kernel, "srv6 icmp", "the senders of SRv6 packets that are too big get no ICMP errors").Because(err)
}

// TooBigProblems warns of an SRv6 packet that was lost in the last minute, and
// whose sender will not send smaller ones.
func (p *Pass) TooBigProblems(last *sr.TooBig, now time.Time) (problems problem.List) {
	if last == nil || now.Sub(last.At) >= time.Minute {
		return nil
	}
	where := "a link of the router " + last.Router.String()
	if names := p.ownLinksThatDrop(last); len(names) > 0 {
		where = "the link " + strings.Join(slices.Compact(slices.Sorted(slices.Values(names))), " or ")
	}
	problems.Add(problem.Warning(problem.Traffic, "srv6 mtu",
		"SRv6 packets of %d bytes are dropped at %s, which has MTU %d, and ICMP cannot make their senders send less", last.Size, where, last.MTU).
		WithRemedy("give that link an MTU of at least %d", last.Size))
	return problems
}

// ownLinksThatDrop returns the links of the SRv6 lists that have the reported MTU, if it was this router that reported it.
func (p *Pass) ownLinksThatDrop(last *sr.TooBig) (names []string) {
	if !p.In.Kernel.HasAddress(last.Router) {
		return nil
	}
	for _, chosen := range p.planned().Policies {
		if !chosen.Valid() || !chosen.Active.SRv6 {
			continue
		}
		for _, hop := range sr.HopsOf(chosen.Active.Shares) {
			if p.In.Kernel.Links[hop.Link].MTU == last.MTU {
				names = append(names, hop.Link)
			}
		}
	}
	return names
}
