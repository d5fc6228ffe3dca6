package fib

import (
	"bytes"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

var (
	twoSIDs = sr.NewEncap(false, netip.MustParseAddr("fc00:1::1"), netip.MustParseAddr("fc00:2::1"))
	hopSRv6 = sr.NextHop{Link: "b", Gateway: hop6.Gateway, Encap: twoSIDs}
	sidOp   = LabelOp{Create, sr.SID{IPv6: netip.MustParseAddr("fc00:b::1")}, []sr.NextHop{{Link: "a", Gateway: hop6.Gateway, Encap: twoSIDs}, hopSRv6, hopSRv6}}
	aRule   = Rule{Kind: Admit, To: netip.MustParsePrefix("fc00:b::/64"), Link: "a"}
)

func TestSegmentsAreEncodedAsTheNetlinkPackageDoes(t *testing.T) {
	want, _ := nl.EncodeSEG6Encap(nl.SEG6_IPTUN_MODE_ENCAP, []net.IP{net.ParseIP("fc00:2::1"), net.ParseIP("fc00:1::1")})
	if got := message(nil).seg6(twoSIDs)[unix.SizeofRtAttr:]; !bytes.Equal(got, want) {
		t.Errorf("got %x, want %x", got, want)
	}
}

func TestWhatSRv6WritesReadsBack(t *testing.T) {
	for _, reduced := range []bool{false, true} {
		hop := hopSRv6
		hop.Encap = sr.NewEncap(reduced, twoSIDs.SIDs()...)
		m, _ := known.nextHopMessage(NextHopOp{ID: 1, Object: NextHopObject{IPv6: true, Hop: hop}})
		if _, got, _ := parseNextHop(m[unix.NLMSG_HDRLEN:], known); got.Hop != hop {
			t.Errorf("%v reads as %v", hop, got.Hop)
		}
	}
	m, _ := known.labelMessage(nil, sidOp)
	if r := parseRoute(m[unix.NLMSG_HDRLEN:], known); r.table != SIDTable || r.prefix.Addr() != sidOp.IPv6 || len(r.hops) != 2 || !slices.Equal(r.slots(), sidOp.Hops) {
		t.Errorf("%v reads as %+v", sidOp, r)
	}
	for _, rule := range []Rule{aRule, {Kind: Refuse, To: aRule.To}, {Kind: Skip, To: aRule.To, LongerThan: 16}, {Kind: Stop, To: aRule.To}} {
		if got, ours := parseRule(ruleMessage(Create, rule)[unix.NLMSG_HDRLEN:]); !ours || got != rule {
			t.Errorf("%v reads as %v", rule, got)
		}
	}
}
