package epe_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"epe-agent/internal/config"
	"epe-agent/internal/epe"
	"epe-agent/internal/sr"
)

var ip = netip.MustParseAddr

type router struct {
	sessions []epe.Session
	sr.Network
}

// newRouter has a and b in AS 2, each on its own link; c in AS 3 on b's LAN;
// and m in AS 3, multihop over links 3 and 4.
func newRouter() *router {
	r := &router{Network: sr.Network{Links: map[string]sr.Link{"lo": {Name: "lo", Up: true}, "core": {Name: "core", Up: true}}}}
	for n := 1; n <= 4; n++ {
		subnet := netip.MustParsePrefix(fmt.Sprintf("10.%d.0.0/24", n))
		r.Links[fmt.Sprint("e", n)] = sr.Link{
			Name: fmt.Sprint("e", n), Up: true, VRF: sr.DefaultVRF, Speed: float64(n) * 1e9,
			Addresses: []sr.Address{{Local: subnet.Addr().Next(), Subnet: subnet}},
		}
	}
	r.add("10.1.0.2", 2)
	r.add("10.2.0.2", 2)
	r.add("10.2.0.3", 3)
	r.add("192.0.2.6", 3)
	r.route(sr.Match{Prefix: netip.MustParsePrefix("192.0.2.6/32"), Hops: []sr.NextHop{{Link: "e4", Gateway: ip("10.4.0.2")}, {Link: "e3", Gateway: ip("10.3.0.2")}}})
	return r
}

func (r *router) add(address string, asn sr.ASN) {
	r.sessions = append(r.sessions, epe.Session{
		VRF: sr.DefaultVRF, Neighbor: address, Address: ip(address), RouterID: ip(address), ASN: asn, Established: true, State: "Active",
	})
}

func (r *router) route(m sr.Match) {
	r.Matches = map[sr.Target]sr.Match{{VRF: sr.DefaultVRF, Address: ip("192.0.2.6")}: m}
}

func (r *router) plan(t *testing.T, rules string) *epe.Plan {
	t.Helper()
	c, err := config.Parse("test", []byte(rules+"\ncontroller.address = \"192.0.2.100\"\ndataplane.core-interfaces = \"core\""))
	if err != nil {
		t.Fatal(err)
	}
	return epe.New(c.Rules, r.sessions, r.Network, epe.OnLink(r.sessions, r.Links))
}

func describe(route sr.Route) string {
	var parts []string
	for _, s := range route.Shares {
		parts = append(parts, fmt.Sprint(s.Weight, epe.Links(s.Hops)))
	}
	for _, backup := range route.Backups {
		parts = append(parts, fmt.Sprint("or ", epe.Links(backup)))
	}
	return strings.Join(parts, " ")
}

func TestPlan(t *testing.T) {
	for name, test := range map[string]struct {
		rules  string
		change func(*router)
		want   map[string]string // by subject; "" for no SID
	}{
		"by default": {want: map[string]string{
			"10.1.0.2": "1 [e1] or [e2] or [lo]", "10.2.0.3": "1 [e2] or [e3 e4] or [lo]", "192.0.2.6": "1 [e3 e4] or [e2] or [lo]",
			"10.3.0.2%e3": "1 [e3] or [e4] or [e2] or [lo]", "10.1.0.2%e1": "",
		}},
		"a dead exit is no backup": {
			change: func(r *router) { r.sessions[1].Established, r.Links["e4"] = false, sr.Link{} },
			want:   map[string]string{"10.1.0.2": "1 [e1] or [lo]", "10.2.0.2": "", "10.3.0.2%e3": "1 [e3] or [e2] or [lo]", "10.4.0.2%e4": ""},
		},
		"a second session to the same router on the same link is no backup": {
			change: func(r *router) {
				r.add("10.1.0.9", 2)
				r.sessions[4].RouterID, r.sessions[1].Established = ip("10.1.0.2"), false
			},
			want: map[string]string{"10.1.0.2": "1 [e1] or [lo]"},
		},
		"the same AS in another VRF is no backup": {
			change: func(r *router) { r.sessions[1].VRF, r.sessions[1].Interface = "red", "e2" },
			want:   map[string]string{"10.1.0.2": "1 [e1] or [lo]", "10.2.0.2": "1 [e2] or [red]"},
		},
		"the first rule that matches decides": {
			rules: `peer = [{ match = { address = "10.1.0.2" }, backup = "none", adjacency = true }, { match = { asn = 2 }, enable = false },
				{ match = { interface = "e3" }, adjacency = false, backup = { asn = 2 } }, { backup = "lookup" }]`,
			want: map[string]string{
				"10.1.0.2": "1 [e1]", "10.1.0.2%e1": "1 [e1]", "10.2.0.2": "", "192.0.2.6": "1 [e3 e4] or [e1] or [lo]", "10.3.0.2%e3": "", "10.2.0.3": "1 [e2] or [lo]",
			},
		},
		"sets": {
			rules: `set = [{ name = "w", members = [{ address = "10.1.0.2", weight = 3 }, { asn = 3, link = "e4", weight = 2 }, { asn = 2 }] },
				{ name = "as", per = "asn", members = [{}] }, { name = "bw", weights = "bandwidth", backup = "none", members = [{ asn = 3 }] }]`,
			want: map[string]string{
				"w": "3 [e1] 1 [e2] 2 [e4] or [lo]", "as/AS2": "1 [e1] 1 [e2] or [lo]", "as/AS3": "1 [e2] 1 [e3 e4] or [lo]", "bw": "2e+09 [e2] 7e+09 [e3 e4]",
			},
		},
		"kinds that are switched off": {
			rules: "sids = { peer-node = false, peer-adj = false }\nset = [{ name = \"s\", members = [{ asn = 2 }] }]",
			want:  map[string]string{"10.1.0.2": "", "10.3.0.2%e3": "", "s": "1 [e1] 1 [e2] or [lo]"},
		},
	} {
		r := newRouter()
		if test.change != nil {
			test.change(r)
		}
		routes, got := map[string]string{}, map[string]string{}
		for _, sid := range r.plan(t, test.rules).SIDs {
			routes[sid.Owner.Subject()] = describe(sid.Route)
		}
		for subject := range test.want {
			got[subject] = routes[subject]
		}
		if diff := cmp.Diff(test.want, got); diff != "" {
			t.Errorf("%s (-want +got):\n%s", name, diff)
		}
	}
}

func TestWhichMultihopPeersAreExits(t *testing.T) {
	host, hops := netip.MustParsePrefix("192.0.2.6/32"), []sr.NextHop{{Link: "e3", Gateway: ip("10.3.0.2")}}
	for want, match := range map[string]sr.Match{
		"no route":          {},
		"default route":     {Prefix: netip.MustParsePrefix("0.0.0.0/0"), Hops: hops},
		"learned from BGP":  {Prefix: host, BGP: true, Hops: hops},
		"lists no next hop": {Prefix: host},
		"through the core":  {Prefix: host, Hops: []sr.NextHop{{Link: "core", Gateway: ip("10.0.0.2")}}},
	} {
		r := newRouter()
		r.route(match)
		if peer := r.plan(t, "").Peers[3]; peer.Node != nil || !strings.Contains(peer.Why, want) {
			t.Errorf("the reason is %q, want %q", peer.Why, want)
		}
	}
	r := newRouter()
	r.route(sr.Match{Prefix: host, Hops: []sr.NextHop{{Link: "e3"}}})
	if peer := r.plan(t, "").Peers[3]; peer.Multihop || fmt.Sprint(peer.Live) != "[192.0.2.6 dev e3]" {
		t.Errorf("a peer behind a route with no gateway is %+v", peer)
	}
}

func TestALostLabelFindsItsBackupFromTheStoreAlone(t *testing.T) {
	r := newRouter()
	claim := sr.Claim{Owner: r.sessions[0].Owner()}
	r.sessions[0].ASN = 3
	if plan := r.plan(t, ""); describe(plan.Lost(claim)) != "or [e2] or [lo]" || plan.Configured(claim) || plan.WhyLost(claim) != "the neighbor is now in AS3" {
		t.Errorf("after a change of AS: %s, %q", describe(plan.Lost(claim)), plan.WhyLost(claim))
	}
	r.sessions = r.sessions[1:]
	if got := describe(r.plan(t, `peer = [{ match = { address = "10.1.0.2" }, backup = "lookup" }]`).Lost(claim)); got != "or [lo]" {
		t.Errorf("a neighbor that is gone has %s", got)
	}
}

func TestALostAdjacencyTakesThePeersOtherLink(t *testing.T) {
	r := newRouter()
	claim := r.plan(t, "").Peers[3].Adjacencies[0].Claim
	r.Links["e3"] = sr.Link{}
	if got := describe(r.plan(t, "").Lost(claim)); got != "or [e4] or [e2] or [lo]" {
		t.Errorf("it has %s", got)
	}
}

func TestALostLabelKeepsItsRule(t *testing.T) {
	const rules = `peer = [{ match = { group = "IX", interface = "e1" }, backup = "none" }]`
	r := newRouter()
	r.sessions[0].Group = "IX"
	claim := r.plan(t, rules).SIDs[0].Claim
	r.sessions = r.sessions[1:] // as a dynamic neighbor does
	if got := describe(r.plan(t, rules).Lost(claim)); got != "" {
		t.Errorf("it has the backups %s", got)
	}
}

func TestADeadRoutersOtherSessionIsNoBackup(t *testing.T) {
	r := newRouter()
	r.add("10.1.0.9", 2)
	r.sessions[4].RouterID, r.sessions[0].Established = r.sessions[0].RouterID, false
	if got := describe(r.plan(t, "").Lost(sr.Claim{Owner: r.sessions[0].Owner()})); got != "or [e2] or [lo]" {
		t.Errorf("it has %s", got)
	}
}

func TestAPinThatMatchesTwoSessionsGoesToNeither(t *testing.T) {
	plan := newRouter().plan(t, `peer = [{ match = { interface = "e2" }, label = 100 }]`)
	if plan.Peers[1].Node.Pin+plan.Peers[2].Node.Pin != 0 || !strings.Contains(fmt.Sprint(plan.Problems.Warnings()), "matches 2 sessions") {
		t.Errorf("the warnings are %q", plan.Problems.Warnings())
	}
}

func TestInputOnACoreInterfaceWithANeighbor(t *testing.T) {
	r := newRouter()
	r.sessions[0].Interface, r.sessions[0].ASN, r.sessions[0].Established = "core", 0, false
	for rules, want := range map[string]string{"": "[lo] 1", `peer = [{ match = { asn = 7 }, enable = false }]`: "[core lo] 0"} {
		if plan := r.plan(t, rules); fmt.Sprint(plan.Input, len(plan.Problems.Faults())) != want {
			t.Errorf("with %q: input on %v, faults %q", rules, plan.Input, plan.Problems.Faults())
		}
	}
}

func TestADummysSubnetDoesNotHideAMultihopPeer(t *testing.T) {
	r := newRouter()
	r.Links["dummy0"] = sr.Link{Name: "dummy0", Up: true, AddressOnly: true, VRF: sr.DefaultVRF, Addresses: []sr.Address{{Subnet: netip.MustParsePrefix("192.0.2.0/24")}}}
	if got := epe.Links(r.plan(t, "").Peers[3].Live); fmt.Sprint(got) != "[e3 e4]" {
		t.Errorf("it is reached over %v", got)
	}
}

func TestWarnings(t *testing.T) {
	r := newRouter()
	for n := range 170 {
		r.add(fmt.Sprint("10.1.0.", 10+n), 9)
	}
	plan := r.plan(t, `peer = [{ match = { asn = 2 } }, { match = { address = "10.1.0.2" } }, { match = { group = "X" } }]
		set = [{ name = "big", members = [{ asn = 9 }, { vrf = "red" }] }]`)
	want := []string{
		"the [[peer]] rule {address = 10.1.0.2} has no effect: earlier rules take every session that it matches",
		"the [[peer]] rule {group = X} matches no session",
		"the member {vrf = red} of set big matches no session",
		"set big has no SID: it has more next hops than the kernel takes in one route (169, or 127 with an IPv6 gateway); split it",
	}
	if diff := cmp.Diff(want, plan.Problems.Warnings()); diff != "" {
		t.Error(diff)
	}
}

func TestSteadyTrafficCausesNoUpdate(t *testing.T) {
	var m epe.Meter
	link, now := sr.Link{Name: "e", Speed: 1000e6}, time.Unix(0, 0)
	m.Sample(now, map[string]sr.Link{"e": link}, epe.Rules{}, 0.05)
	for _, step := range []struct{ megabits, want float64 }{{400, 400}, {449, 400}, {351, 400}, {451, 451}, {0, 0}} {
		link.SentBytes, now = link.SentBytes+uint64(step.megabits*1e6/8*10), now.Add(10*time.Second)
		if m.Sample(now, map[string]sr.Link{"e": link}, epe.Rules{}, 0.05); m.Utilized["e"] != step.want*1e6 {
			t.Errorf("at %v Mbit/s the load is %v, want %v Mbit/s", step.megabits, m.Utilized["e"], step.want)
		}
	}
}

func TestADeadLinkIsNamedBeforeItsSession(t *testing.T) {
	r := newRouter()
	r.sessions[0].Established = false
	if why := r.plan(t, "").Peers[0].Why; !strings.Contains(why, "session") {
		t.Errorf("with its link up, the reason is %q", why)
	}
	link := r.Links["e1"]
	link.Up = false
	r.Links["e1"] = link
	if why := r.plan(t, "").Peers[0].Why; why != "link e1 is down" {
		t.Errorf("with its link down, the reason is %q", why)
	}
}
