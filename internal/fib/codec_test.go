package fib

import (
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

var (
	known = newIndexes().with("a", 7).with("b", 8)
	hop4  = sr.NextHop{Link: "a", Gateway: netip.MustParseAddr("10.0.0.1"), Push: sr.NewStack(16003, 0)}
	hop6  = sr.NextHop{Link: "b", Gateway: netip.MustParseAddr("fe80::1")}
)

func TestLabelStacksAreEncodedAsTheNetlinkPackageDoes(t *testing.T) {
	if got, want := message(nil).labels(unix.RTA_NEWDST, hop4.Push), nl.NewRtAttr(unix.RTA_NEWDST, nl.EncodeMPLSStack(16003, 0)).Serialize(); !slices.Equal(got, want) {
		t.Errorf("got %x, want %x", got, want)
	}
}

// A route or next hop that reads back differently would be written again on every pass.
func TestRoutesReadBackAsWritten(t *testing.T) {
	for _, prefix := range []string{"0.0.0.0/0", "2001:db8::/32"} {
		for _, vrf := range []string{sr.DefaultVRF, "table 70000"} {
			op := RouteOp{Create, sr.Destination{VRF: vrf, Prefix: netip.MustParsePrefix(prefix)}, firstGroupID + 5}
			m, _ := known.routeMessage(nil, op)
			if got := known.ipRoute(parseRoute(m[unix.NLMSG_HDRLEN:], known)); !got.Ours() || got.Destination != op.Destination || got.Group != op.Group {
				t.Errorf("%v reads back as %+v", op, got)
			}
		}
	}
	for _, hops := range [][]sr.NextHop{{hop4}, {hop6}, {hop4, hop6}, nil} {
		op := LabelOp{Create, sr.MaxLabel.SID(), hops}
		m, _ := known.labelMessage(nil, op)
		if got := parseRoute(m[unix.NLMSG_HDRLEN:], known); got.label != op.Label || !slices.Equal(got.nextHops(), op.Hops) {
			t.Errorf("%v reads back as %+v", op, got)
		}
	}
	for _, object := range []NextHopObject{
		{Hop: hop4}, {Hop: hop4, IPv6: true}, {Hop: hop6, IPv6: true}, {Blackhole: true}, {Members: []Member{{1, 256}, {2, 1}}},
	} {
		m, _ := known.nextHopMessage(NextHopOp{ID: endOfIDs - 1, Object: object})
		if id, got, _ := parseNextHop(m[unix.NLMSG_HDRLEN:], known); id != endOfIDs-1 || !reflect.DeepEqual(got, object) {
			t.Errorf("%+v reads back as %+v", object, got)
		}
	}
}

func TestWeightsOfMembers(t *testing.T) {
	for want, shares := range map[string][]sr.Share{
		"256 ":     {{Weight: 7, Hops: []sr.NextHop{hop4}}},
		"256 85 ":  {{Weight: 3000, Hops: []sr.NextHop{hop4}}, {Weight: 1000, Hops: []sr.NextHop{hop6}}},
		"256 171 ": {{Weight: 1, Hops: []sr.NextHop{hop4}}, {Weight: 4, Hops: []sr.NextHop{hop4, hop6}}},
		"1 256 ":   {{Weight: 1, Hops: []sr.NextHop{hop4}}, {Weight: 1 << 31, Hops: []sr.NextHop{hop6}}},
	} {
		got := ""
		for _, hop := range weigh(shares) {
			got += fmt.Sprint(hop.Weight, " ")
		}
		if got != want {
			t.Errorf("%v gives %s, want %s", shares, got, want)
		}
	}
}

// If a group's ID changed with a release, the upgrade would write all its prefixes again.
func TestAGroupKeepsItsID(t *testing.T) {
	group := policy.Group{VRF: sr.DefaultVRF, Intent: policy.NewIntent(netip.MustParseAddr("192.0.2.3"), policy.ColorCommunity{Color: 100})}
	if got := nthGroupID(group, 0); got != 0xd18657ba {
		t.Errorf("its ID is %#x", got)
	}
}

func FuzzRouteMessage(f *testing.F) {
	label, _ := known.labelMessage(nil, LabelOp{Create, sr.MinLabel.SID(), []sr.NextHop{hop4, hop6}})
	prefix, _ := known.routeMessage(nil, RouteOp{Create, sr.InDefaultVRF(netip.MustParsePrefix("::/0")), firstGroupID})
	member, _ := known.nextHopMessage(NextHopOp{ID: 1, Object: NextHopObject{Hop: hop4}})
	group, _ := known.nextHopMessage(NextHopOp{ID: 2, Object: NextHopObject{Members: []Member{{1, 256}}}})
	sid, _ := known.labelMessage(nil, sidOp)
	encap, _ := known.nextHopMessage(NextHopOp{ID: 3, Object: NextHopObject{IPv6: true, Hop: hopSRv6}})
	for _, m := range []message{label, prefix, member, group, sid, encap, ruleMessage(Create, aRule)} {
		f.Add([]byte(m[unix.NLMSG_HDRLEN:]))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		_ = answer(unix.NLMSG_ERROR, body)
		_, _ = parseRule(body)
		_, object, _ := parseNextHop(body, known)
		if r := parseRoute(body, known); max(len(r.hops), len(object.Members)) > len(body)/8 {
			t.Fatalf("%d bytes gave %d next hops and %d members", len(body), len(r.hops), len(object.Members))
		}
	})
}
