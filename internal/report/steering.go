package report

import (
	"cmp"
	"fmt"
	"slices"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

func colorsOf(intent policy.Intent) (colors []sr.Color) {
	for community := range intent.Colors {
		colors = append(colors, community.Color)
	}
	return colors
}

// reportSteering describes each group of prefixes, with all its prefixes or only its lowest.
func (p *Pass) reportSteering(live Live, allPrefixes bool) []status.Steering {
	steering := []status.Steering{}
	for i, s := range p.planned().Steering {
		r := status.Steering{VRF: sr.Printable(s.VRF), Colors: colorsOf(s.Intent), NextHop: s.Intent.NextHop, Action: status.PlainRouting, Reason: s.Why}
		if r.Prefixes, r.PrefixCount = live.RIB.Prefixes(s.Group, allPrefixes); r.PrefixCount == 0 {
			continue // they have been withdrawn since the pass
		}
		if s.Policy != nil {
			r.Policy = s.Policy.String()
		}
		switch kernel := p.Out.Steered.Groups[i]; {
		case kernel.Held:
			r.Action, r.Reason = status.PolicyWaiting, ""
		case kernel.Err != nil:
			r.Reason = kernel.Err.Error()
		case kernel.Refused >= r.PrefixCount:
			r.Reason = kernel.Refusal()
		case s.Drop || len(s.Shares) > 0:
			if r.Action = status.Steered; s.Drop {
				r.Action = status.Dropped
			}
			r.Reason = cmp.Or(exceptions(kernel, r.PrefixCount), r.Reason)
		}
		r.Reason = sr.Printable(r.Reason)
		steering = append(steering, r)
	}
	slices.SortFunc(steering, func(a, b status.Steering) int {
		return cmp.Or(cmp.Compare(a.VRF, b.VRF), a.Prefixes[0].Compare(b.Prefixes[0]))
	})
	return steering
}

// exceptions says how many prefixes of a group that is steered are not.
func exceptions(kernel sr.SteeredGroup, prefixes int) string {
	switch {
	case kernel.Refused > 0:
		return fmt.Sprintf("except %d, such as %s", kernel.Refused, kernel.Refusal())
	case kernel.Routes < prefixes:
		return fmt.Sprintf("except %d, which have a better route than BGP's or have yet to be written", prefixes-kernel.Routes)
	}
	return ""
}
