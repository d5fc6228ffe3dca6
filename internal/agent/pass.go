package agent

import (
	"fmt"
	"time"

	"epe-agent/internal/advertise"
	"epe-agent/internal/bgp"
	"epe-agent/internal/config"
	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/frr"
	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

// A pass is what one turn of the loop saw and did. Once the turn is over it
// does not change, and reports are made from it.
type pass struct {
	now, next time.Time
	config    *config.Config
	frr       frr.State

	// observe
	audit    bool
	view     fib.View
	sessions []epe.Session
	onLink   []string
	matches  map[sr.Target]sr.Match
	entries  []policy.Entry
	groups   []*policy.Group
	usage    map[string]policy.Usage
	awaited  string // a controller that has yet to send End-of-RIB

	// plan
	plan     *epe.Plan
	segments []*segment
	bySID    map[*epe.SID]*segment
	byLabel  map[sr.Label]*segment
	exits    advertise.Exits
	links    []advertise.Link
	policies []policy.Policy
	steering []policy.Steering
	frozen   bool

	// persist, install and advertise
	storeErr  error
	volatile  string // why the store does not outlive a reboot
	uncounted bool
	unsteered map[*policy.Group]fib.Failure
	tables    map[bgp.Config]*bgp.Table

	unread           string // why the kernel could not be read after this pass
	faults, warnings []string
	conflicts        int
}

// A segment is a label and what it is for, or an owner that could get none.
type segment struct {
	*sr.Claim
	label  sr.Label
	sid    *epe.SID       // if it is a peering SID of the plan
	policy *policy.Policy // if it is the binding SID of a policy that is up

	routed  bool // it should have a route, and want says which
	want    fib.Want
	outcome fib.Outcome

	why         string    // why it is not forwarding, or not advertised
	until       time.Time // when its backup or its reservation ends
	configured  bool
	nonvolatile bool // the store on disk has it
}

func (s *segment) live() bool { return s.sid != nil || s.policy != nil }

func (s *segment) pinned() bool { return s.sid != nil && s.label != 0 && s.Pin == s.label }

func (s *segment) persistent() bool { return s.pinned() || s.nonvolatile }

func (p *pass) add(s *segment) {
	p.segments = append(p.segments, s)
	if s.label != 0 {
		p.byLabel[s.label] = s
	}
}

func (p *pass) fault(format string, args ...any) {
	p.faults = append(p.faults, sr.Printable(fmt.Sprintf(format, args...)))
}

// failed records a fault that may pass if the step is tried again.
func (p *pass) failed(err error) {
	if err != nil {
		p.fault("%v", err)
		p.wakeAt(p.now.Add(retryAfter))
	}
}

func (p *pass) warn(format string, args ...any) {
	p.warnings = append(p.warnings, sr.Printable(fmt.Sprintf(format, args...)))
}

func (p *pass) wakeAt(t time.Time) {
	if !t.IsZero() && t.Before(p.next) {
		p.next = t
	}
}
