package epe

import (
	"math"
	"slices"
	"time"

	"epe-agent/internal/sr"
)

// Properties are what controllers are told about the links of an exit.
type Properties struct {
	LinkRule
	Measured bool
	Utilized float64 // bit/s
}

// Properties returns those of the links that hops use. Several links add their
// bandwidth and load, join their groups, have the worst of their metrics, and
// have no name.
func (p *Plan) Properties(hops []sr.NextHop, utilized map[string]float64) Properties {
	of := func(link string) Properties {
		one := Properties{LinkRule: p.rules.Links[link]}
		one.Bandwidth = p.rules.Bandwidth(p.network.Links[link])
		one.Utilized, one.Measured = utilized[link]
		return one
	}
	if len(hops) == 1 {
		return of(hops[0].Link)
	}
	links := Links(hops)
	all := of(links[0])
	for _, link := range links[1:] {
		one := of(link)
		all.Name, all.Measured, all.Utilized = "", all.Measured && one.Measured, all.Utilized+one.Utilized
		if all.Bandwidth == 0 || one.Bandwidth == 0 {
			all.Bandwidth = 0
		} else {
			all.Bandwidth += one.Bandwidth
		}
		all.Metric = combine(all.Metric, one.Metric, func(a, b uint32) uint32 { return max(a, b) })
		all.AdminGroup = combine(all.AdminGroup, one.AdminGroup, func(a, b uint32) uint32 { return a | b })
		all.SRLGs = slices.Compact(slices.Sorted(slices.Values(slices.Concat(all.SRLGs, one.SRLGs))))
	}
	return all
}

// RemoteID returns the far end's identifier for a link, or 0 if it is unknown.
func (p *Plan) RemoteID(link string) uint32 { return p.rules.Links[link].RemoteID }

func combine(a, b *uint32, both func(a, b uint32) uint32) *uint32 {
	switch {
	case a == nil:
		return b
	case b == nil:
		return a
	default:
		return new(both(*a, *b))
	}
}

// A Meter turns links' byte counts into the loads to advertise. A load changes
// only when it has moved by a threshold, so steady traffic causes no updates.
type Meter struct {
	// Utilized is in bit/s. Each sample makes a new map.
	Utilized map[string]float64
	At       time.Time
	links    map[string]sr.Link
}

// quietLink is the least load against which a change is judged on a link of
// unknown bandwidth, so that keepalives on an idle one are no change.
const quietLink = 10e6

// Sample takes a reading. The threshold is a fraction of a link's bandwidth.
func (m *Meter) Sample(now time.Time, links map[string]sr.Link, rules Rules, threshold float64) {
	loads := make(map[string]float64, len(links))
	for name, link := range links {
		before, seen := m.links[name]
		if !seen || before.Index != link.Index || before.SentBytes > link.SentBytes {
			continue
		}
		load := 8 * float64(link.SentBytes-before.SentBytes) / now.Sub(m.At).Seconds()
		told, known := m.Utilized[name]
		scale := rules.Bandwidth(link)
		if scale == 0 {
			scale = max(told, quietLink)
		}
		if known && math.Abs(load-told) < threshold*scale {
			load = told
		}
		loads[name] = load
	}
	m.Utilized, m.At, m.links = loads, now, links
}
