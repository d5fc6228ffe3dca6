package agent

import (
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	"epe-agent/internal/bgp"
	"epe-agent/internal/epe"
	"epe-agent/internal/fib"
	"epe-agent/internal/neighbor"
	"epe-agent/internal/report"
	"epe-agent/internal/show"
	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// drainedConfig drains the second neighbor, and keeps FRR from draining the first.
const drainedConfig = `peer = [{ match = { address = "10.2.0.2" }, drain = true }, { match = { address = "10.1.0.2" }, drain = false }]
	set = [{ name = "by", per = "asn", members = [{}] }]` + exitConfig

// exitConfig adds a member with no session, whom the judge knows as theExit.
const exitConfig = `
	exit = [{ address = "10.2.0.4", asn = 2 }]`

var theExit = epe.Session{VRF: sr.DefaultVRF, Neighbor: "10.2.0.4", Address: ip("10.2.0.4"), ASN: 2, Exit: true}

// A solicitor is the world's ARP. Its verdict comes a pass after the question.
type solicitor struct {
	exitIsSilent bool
	asked        []epe.Solicitation
	answers      map[epe.Solicitation]bool
}

func (s *solicitor) restart() *solicitor {
	s.asked, s.answers = nil, map[epe.Solicitation]bool{}
	return s
}

func (s *solicitor) Solicit(all []epe.Solicitation) (map[epe.Solicitation]bool, error) {
	s.asked = all
	maps.DeleteFunc(s.answers, func(old epe.Solicitation, _ bool) bool { return !slices.Contains(all, old) })
	return maps.Clone(s.answers), nil
}

// hear brings the verdicts up to date, and reports whether any was behind.
func (s *solicitor) hear() (changed bool) {
	for _, question := range s.asked {
		answered, known := s.answers[question]
		changed, s.answers[question] = changed || !known || answered == s.exitIsSilent, !s.exitIsSilent
	}
	return changed
}

func silenceExit(w *world) any {
	w.arp.exitIsSilent = !w.arp.exitIsSilent
	return fmt.Sprint("the exit with no session is silent: ", w.arp.exitIsSilent)
}

// exit returns theExit, which is up unless the agent has been told that it is not.
func (w *world) exit() epe.Session {
	exit := theExit
	exit.Established = len(w.config.Rules.Exits) > 0 && !slices.Contains(slices.Collect(maps.Values(w.arp.answers)), false)
	return exit
}

func (w *world) peers() []epe.Session { return append(slices.Clip(w.heard.Sessions), w.exit()) }

// checkLabeled checks that labelled unicast has exactly the PeerNode SIDs that BGP-LS has.
func (w *world) checkLabeled(table *bgp.Table) {
	want := sr.LabeledRoutes{}
	for nlri, attribute := range table.Routes {
		if sid := maps.Collect(fields(attribute))[1101]; sid != "" {
			address, _ := netip.AddrFromSlice([]byte(maps.Collect(fields(nlri[13:]))[260]))
			want[address] = sr.LabeledRoute{Label: sr.Label(number(sid[4:])), NextHop: ip("10.0.0.1")}
		}
	}
	if !maps.Equal(want, table.Labeled) {
		w.violated("labelled unicast has %v, and BGP-LS %v", table.Labeled, want)
	}
}

func TestAnExitIsUsedOnlyOnceItAnswersButARestartDoesNotMoveIt(t *testing.T) {
	w := newWorld(uint64(len(configs) - 1))
	onePass := func() bool {
		w.start()
		w.loop.Pass(w.now, w.frrState())
		return w.loop.labels.Bound(theExit.Owner(), false, nil).Label != 0 && w.loop.last.Plan.ByLabel[w.loop.labels.Bound(theExit.Owner(), false, nil).Label].InUse()
	}
	if onePass() {
		t.Error("it is in use before it has answered")
	}
	w.woken = w.arp.hear()
	w.settle()
	writes := w.kernel.writes
	if w.kill(); !onePass() || w.kernel.writes != writes {
		t.Errorf("a restart takes it out of use, or writes %d routes", w.kernel.writes-writes)
	}
	silenceExit(w)
	w.settle()
	if w.kill(); onePass() {
		t.Error("a restart puts it back in use, though it is silent")
	}
}

func (w *world) isDrained(s epe.Session) bool {
	if overridden := len(w.config.Rules.Drains) > 0; overridden && (s.Neighbor == "10.2.0.2" || s.Neighbor == "10.1.0.2") {
		return s.Neighbor == "10.2.0.2"
	}
	return s.GracefulShutdown
}

// toggleDrain starts or ends a drain, and checks that the exits' own labels stay as they are.
func toggleDrain(w *world) any {
	s, before := &w.sessions[w.random.IntN(len(w.sessions))], map[sr.Label][]sr.NextHop{}
	s.GracefulShutdown = !s.GracefulShutdown
	what := fmt.Sprint(s.Neighbor, " has graceful-shutdown: ", s.GracefulShutdown)
	if !w.quiet || w.risk > 0 || w.loop == nil {
		return what
	}
	for label, sid := range w.loop.last.Plan.ByLabel {
		if sid.Peering != nil && sid.Owner.Kind != sr.PeerSet {
			before[label] = w.kernel.labels[label].Hops
		}
	}
	w.settle()
	for label, was := range before {
		if now := w.kernel.labels[label].Hops; !slices.Equal(was, now) {
			w.violated("%s, and label %d went from %v to %v", what, label, was, now)
		}
	}
	return what
}

// checkDrains checks, at rest, that no peering label leads to a drained exit but
// its own, and those of the sets that have no other member.
func (w *world) checkDrains() {
	drained, own := map[sr.NextHop]bool{}, map[sr.NextHop]string{}
	for _, s := range w.peers() {
		for _, hop := range w.hopsTo(s) {
			drained[hop], own[hop] = w.isDrained(s), s.Neighbor
		}
	}
	for label, entry := range w.kernel.labels {
		s := w.loop.last.Plan.ByLabel[label]
		if entry.Protocol != fib.Protocol || s.Keep || s.Owner.Kind == sr.BindingSID {
			continue
		}
		nowhereElse := s.Owner.Kind == sr.PeerSet && len(s.Route.Shares) > 0 && !slices.ContainsFunc(entry.Hops, func(h sr.NextHop) bool { return !drained[h] })
		for _, hop := range entry.Hops {
			if drained[hop] && !nowhereElse && own[hop] != s.Owner.Neighbor && own[hop] != s.Via {
				w.violated("label %d of %s leads to the drained exit %s", label, s.Owner, hop)
			}
		}
	}
}

func TestShowSaysWhatIsDrainedAndWhatLabeledUnicastCannotName(t *testing.T) {
	w := newWorld(uint64(len(configs) - 1))
	w.sessions[2].VRF, w.sessions[2].Interface = "red", "e2"
	loop, err := NewLoop(w.config, Dependencies{Disk: w.disk, Kernel: w.kernel})
	if err != nil {
		t.Fatal(err)
	}
	pass, err := loop.Preview(w.now, w.frrState().Router)
	if err != nil {
		t.Fatal(err)
	}
	r := pass.Report(report.Live{Session: func(string) neighbor.Status { return neighbor.Status{} }}, status.SIDs, status.Peers)
	const inVRF = "\n +not in labelled unicast: it is in a VRF"
	var sids, peers strings.Builder
	show.Screen{Out: &sids}.SIDs(r, nil)
	show.Screen{Out: &peers}.Peers(r)
	for text, want := range map[string]string{
		sids.String():  `(?s)10.2.0.2 +2 +drained[^\n]*\n +the \[\[peer]] rule {address = 10.2.0.2} has drain = true\n.*10.2.0.3 vrf red[^\n]*` + inVRF,
		peers.String(): `(?s)10.2.0.2 [^\n]*\n +drained: .*10.2.0.3 vrf red[^\n]*` + inVRF + `.*10.2.0.4 +2 +answers +1`,
	} {
		if !regexp.MustCompile(want).MatchString(text) {
			t.Errorf("want %s in\n%s", want, text)
		}
	}
}
