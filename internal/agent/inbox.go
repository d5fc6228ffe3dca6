package agent

import (
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"epe-agent/internal/bgp"
	"epe-agent/internal/config"
	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// An inbox is where controllers' sessions leave what they receive, for the loop
// to take. It is the receiving side of graceful restart (RFC 4724 §4.2).
type inbox struct {
	wake  func()
	clock func() time.Time

	mu      sync.Mutex
	rib     *policy.RIB
	senders map[string]*sender
	wait    time.Duration
}

// A sender is a controller with accept-policies.
type sender struct {
	limits policy.Limits
	ended  map[policy.Family]bool      // End-of-RIB has come, since the agent started
	stale  map[policy.Family]time.Time // when what is kept of its last session goes
}

func newInbox(wake func(), clock func() time.Time) *inbox {
	return &inbox{wake: wake, clock: clock, rib: policy.NewRIB(), senders: map[string]*sender{}}
}

func (in *inbox) configure(c *config.Config) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.rib.Configure(c.Paths, c.Steers)
	gone := maps.Clone(in.senders)
	for _, controller := range c.Controllers {
		if name := controller.Session.Name; controller.Session.AcceptPolicies {
			if in.senders[name] == nil {
				in.senders[name] = &sender{ended: map[policy.Family]bool{}, stale: map[policy.Family]time.Time{}}
			}
			in.senders[name].limits = controller.Limits
			delete(gone, name)
		}
	}
	for name := range gone {
		for _, f := range bgp.PolicyFamilies {
			in.rib.MarkStale(name, f)
			in.rib.Sweep(name, f)
		}
		delete(in.senders, name)
	}
	in.wait = c.PolicyWait
}

// with runs change if the controller is still configured, and wakes the loop.
func (in *inbox) with(controller string, change func(*sender)) {
	defer in.wake()
	in.mu.Lock()
	defer in.mu.Unlock()
	if s := in.senders[controller]; s != nil {
		change(s)
	}
}

func (in *inbox) sweep(controller string, f policy.Family) {
	in.rib.Sweep(controller, f)
	delete(in.senders[controller].stale, f)
}

// Update implements bgp.Sink.
func (in *inbox) Update(controller string, u policy.Update) {
	in.with(controller, func(s *sender) { in.rib.Apply(controller, u, s.limits) })
}

// Up implements bgp.Sink.
func (in *inbox) Up(controller string, preserved []policy.Family) {
	in.with(controller, func(s *sender) {
		for f := range s.stale {
			if s.stale[f] = in.clock().Add(in.wait); !slices.Contains(preserved, f) {
				in.sweep(controller, f)
			}
		}
	})
}

// EndOfRIB implements bgp.Sink.
func (in *inbox) EndOfRIB(controller string, f policy.Family) {
	in.with(controller, func(s *sender) {
		if _, stale := s.stale[f]; stale {
			in.sweep(controller, f)
		}
		s.ended[f] = true
	})
}

// Disable implements bgp.Sink.
func (in *inbox) Disable(controller string, f policy.Family) {
	in.with(controller, func(s *sender) {
		in.rib.MarkStale(controller, f)
		in.sweep(controller, f)
		s.ended[f] = true
	})
}

// Down implements bgp.Sink.
func (in *inbox) Down(controller string, keep []policy.Family, restart time.Duration) {
	in.with(controller, func(s *sender) {
		for _, f := range bgp.PolicyFamilies {
			in.rib.Sweep(controller, f) // what is still stale from the restart before
			in.rib.MarkStale(controller, f)
			if s.stale[f] = in.clock().Add(restart); !slices.Contains(keep, f) {
				in.sweep(controller, f)
			}
		}
	})
}

func (in *inbox) steers() bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.rib.Steers()
}

// take gives a pass the paths and prefixes as they are at one moment. Without
// steer, the guarded addresses were not looked up, so no prefix may be steered.
func (in *inbox) take(p *pass, guarded []sr.Target, steer bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	p.usage = map[string]policy.Usage{}
	for _, name := range slices.Sorted(maps.Keys(in.senders)) {
		s := in.senders[name]
		for f, deadline := range s.stale {
			if p.now.Before(deadline) {
				p.wakeAt(deadline)
			} else {
				in.sweep(name, f)
			}
		}
		// A first route that has come since the lookups is for the next pass.
		if len(s.ended) < len(bgp.PolicyFamilies) || !steer && in.rib.Steers() {
			p.awaited = name
		}
		if p.usage[name] = in.rib.Usage(name); p.usage[name].Refused > 0 {
			p.warn("controller %s has sent more than its max-paths or max-routes, and the rest were refused: "+
				"raise the limit, and reset the session from the controller", name)
		}
	}
	if p.entries = in.rib.Entries(); !steer {
		return
	}
	routes := make(map[netip.Addr]sr.Match, len(guarded))
	for _, t := range guarded {
		routes[t.Address] = p.matches[t]
	}
	var barred map[netip.Prefix]netip.Addr
	p.groups, barred = in.rib.Groups(routes)
	for prefix, address := range barred {
		p.warn("%s is not steered: it would capture %s, the address of a controller or a BGP neighbor", prefix, address)
	}
}
