package show

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

const longest = "2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff"

func report(at int64, bytes uint64) *status.Report {
	address, words := netip.MustParseAddr(longest), strings.Repeat("many words ", 20)
	hop := status.NextHop{Link: "fifteen-letters", Gateway: address}
	return &status.Report{
		Time: time.Unix(at, 0), Faults: []string{words},
		SIDs: []status.SID{
			{Label: 80000, Kind: sr.PeerNode, Peer: longest, Neighbor: longest, ASN: 4200000001, State: status.Primary, Bandwidth: 100e9,
				Count: &sr.Count{Packets: bytes / 100, Bytes: bytes}},
			{Label: 1048574, Kind: sr.PeerAdj, Peer: longest + "%fifteen-letters", VRF: "fifteen-letters", State: status.Backup, Reason: words,
				NextHops: []status.NextHop{hop, hop}},
			{SRv6SID: address, Kind: sr.BindingSID, Peer: "color 1 to " + longest, State: status.Primary},
			{Label: 80002, Kind: sr.PeerSet, Peer: "transit", State: status.Reserved, Members: []status.Member{{Peer: longest, Weight: 3, Share: 0.75}}},
		},
		Peers: []status.Peer{
			{Neighbor: longest, ASN: 4200000001, State: "Established", Description: words, Labels: []sr.Label{80000, 80002, 80003, 80004, 80005}},
			{Neighbor: "e1", State: "Idle", Reason: "it is iBGP"},
		},
		Controllers: []status.Controller{{Name: "[" + longest + "]:1790", State: "Established", Since: time.Unix(-1e8, 0), GracefulRestart: true, Sent: 10000, Routes: 200000}},
		Policies: []status.Policy{{Color: 1<<32 - 1, Endpoint: address, State: status.PolicyDropping, BindingSID: 1048574, Name: words, Paths: []status.Path{
			{From: longest, Reason: words, Lists: []status.List{{Segments: strings.Fields(strings.Repeat("1048574 ", 30))}}},
		}}, {Color: 1<<32 - 1, Endpoint: address, State: status.PolicyUp, SRv6BindingSID: address, Paths: []status.Path{{Lists: []status.List{{
			Segments: []string{longest, longest}, NextHops: []status.NextHop{{Link: "e", Gateway: address, Encap: []netip.Addr{address, address, address}}},
		}}}}}},
		Steering: []status.Steering{{Prefixes: []netip.Prefix{netip.PrefixFrom(address, 128)}, PrefixCount: 1, Colors: []sr.Color{1<<32 - 1, 7}, NextHop: address, Action: "plain routing"}},
	}
}

func draw(color bool) string {
	var out strings.Builder
	s, r := Screen{&out, color}, report(2, 10e9)
	s.SIDs(r, nil)
	s.SIDs(r, report(0, 0))
	for _, view := range []func(*status.Report){s.Peers, s.Controllers, s.Policies, s.Details, s.Problems} {
		view(r)
	}
	return out.String()
}

func TestEverythingFitsAndNoAddressIsCut(t *testing.T) {
	out := draw(false)
	for line := range strings.SplitSeq(out, "\n") {
		if width(line) > Width || strings.Count(line, "2001:db8") != strings.Count(line, longest) {
			t.Errorf("%d columns: %s", width(line), line)
		}
	}
	flat := strings.Join(strings.Fields(out), " ")
	for _, want := range []string{"primary -- 100.0M 10.0G", "primary 50.0M 40.0G ####...... 40%", "########.. 75% of flows", "no SID: it is iBGP"} {
		if !strings.Contains(flat, want) {
			t.Errorf("%q is missing from\n%s", want, out)
		}
	}
}

func TestColourOnlyWhenAsked(t *testing.T) {
	if strings.Contains(draw(false), "\x1b") || !strings.Contains(draw(true), "\x1b[32mprimary\x1b[0m") {
		t.Error("colour does not follow the screen's setting")
	}
}

func TestNarrow(t *testing.T) {
	for subject, want := range map[string]int{"80002": 1, "transit": 1, strings.ToUpper(longest): 4, "e1": 0, "nobody": -1} {
		r := report(0, 0)
		if err := Narrow(r, subject); (err != nil) != (want < 0) || len(r.SIDs) != max(want, 0) {
			t.Errorf("%s: %d SIDs, %v; want %d", subject, len(r.SIDs), err, want)
		}
	}
}
