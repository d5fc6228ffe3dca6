package status

import (
	"fmt"
	"net/netip"
	"slices"
	"time"
)

// ProbeStates are the states of a segment list's probe.
var ProbeStates = []string{"pending", "unanswered", "up", "restarting", "down", "recovering"}

// A Probe is a segment list's S-BFD session. Lists that are the same share one.
type Probe struct {
	State         string       `json:"state"`
	Paused        bool         `json:"paused,omitempty"` // the list's first segment leads nowhere
	Labels        string       `json:"labels"`
	Encap         []netip.Addr `json:"encap,omitempty"`
	Discriminator uint32       `json:"discriminator"`
	Source        netip.Addr   `json:"source"`
	ReplyFrom     netip.Addr   `json:"reply_from"`
	// RoundTrip is 0 while there are no replies to measure it by.
	RoundTrip time.Duration `json:"round_trip_ns,omitempty"`
	Sent      uint64        `json:"sent"`
	Received  uint64        `json:"received"`
	Failures  uint64        `json:"failures"`
}

// A Reflector counts the S-BFD probes that have reached this router, by what became of them.
type Reflector struct {
	Answered uint64 `json:"answered"`
	// Unknown probes ask for a discriminator that is not ours, or whose exit is down or drained.
	Unknown     uint64 `json:"unknown"`
	Refused     uint64 `json:"refused"` // malformed, or from a source that is not allowed
	RateLimited uint64 `json:"rate_limited"`
	Unsent      uint64 `json:"unsent"` // the reply could not be routed
}

func (out scrape) probes(policies []Policy) {
	names := []string{"color", "endpoint", "from", "discriminator", "list"}
	state := out.family("probe_state", "1 for the state that the segment list's S-BFD probe is in.", append(slices.Clip(names), "state")...)
	roundTrip := out.family("probe_round_trip_seconds", "Time from a probe to its reply.", names...)
	sent := out.family("probe_sent_total", "Probes sent along the segment list.", names...)
	received := out.family("probe_replies_total", "Replies to them that came by the route back.", names...)
	failures := out.family("probe_failures_total", "Times that the probe has taken the segment list out of use.", names...)
	for _, p := range policies {
		for _, path := range p.Paths {
			for i, list := range path.Lists {
				probe := list.Probe
				if probe == nil {
					continue
				}
				labels := []string{fmt.Sprint(p.Color), p.Endpoint.String(), path.From, fmt.Sprint(path.Discriminator), fmt.Sprint(i + 1)}
				for _, s := range ProbeStates {
					state(is(probe.State == s), append(labels, s)...)
				}
				if probe.RoundTrip > 0 {
					roundTrip(probe.RoundTrip.Seconds(), labels...)
				}
				sent(float64(probe.Sent), labels...)
				received(float64(probe.Received), labels...)
				failures(float64(probe.Failures), labels...)
			}
		}
	}
}

func (out scrape) reflector(r *Reflector) {
	if r == nil {
		return
	}
	probes := out.family("reflector_probes_total", "S-BFD probes that reached this router, by what became of them.", "result")
	for result, n := range map[string]uint64{
		"answered": r.Answered, "unknown": r.Unknown, "refused": r.Refused, "rate_limited": r.RateLimited, "unsent": r.Unsent,
	} {
		probes(float64(n), result)
	}
}
