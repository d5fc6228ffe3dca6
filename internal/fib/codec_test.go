package fib

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"epe-agent/internal/sr"
)

var (
	known = &indexes{map[string]int{"a": 7, "b": 8}, map[int]string{7: "a", 8: "b"}}
	hop4  = sr.NextHop{Link: "a", Gateway: netip.MustParseAddr("10.0.0.1"), Push: sr.NewStack(16003, 0)}
	hop6  = sr.NextHop{Link: "b", Gateway: netip.MustParseAddr("fe80::1")}
)

func TestLabelStacksAreEncodedAsTheNetlinkPackageDoes(t *testing.T) {
	if got, want := message(nil).labels(unix.RTA_NEWDST, hop4.Push), nl.NewRtAttr(unix.RTA_NEWDST, nl.EncodeMPLSStack(16003, 0)).Serialize(); !slices.Equal(got, want) {
		t.Errorf("got %x, want %x", got, want)
	}
}

// A route that reads back differently would be written again on every pass.
func TestRoutesReadBackAsWritten(t *testing.T) {
	for _, hops := range []IPRoute{{{hop4, 1}}, {{hop6, 1}}, {{hop4, 256}, {hop6, 3}}, nil} {
		for _, prefix := range []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("2001:db8::/32")} {
			m, _ := known.prefixMessage(nil, PrefixOp{Create, prefix, hops})
			if got := parseRoute(m[unix.NLMSG_HDRLEN:], known); !got.ours() || got.prefix != prefix || !slices.Equal(got.hops, hops) {
				t.Errorf("%s by %v reads back as %+v", prefix, hops, got)
			}
		}
		op := LabelOp{Create, sr.MaxLabel, route{hops: hops}.nextHops()}
		m, _ := known.labelMessage(nil, op)
		if got := parseRoute(m[unix.NLMSG_HDRLEN:], known); got.label != op.Label || !slices.Equal(got.nextHops(), op.Hops) {
			t.Errorf("%v reads back as %+v", op, got)
		}
	}
}

func TestWeightsOfIPRoutes(t *testing.T) {
	for want, shares := range map[string][]sr.Share{
		"3 1 ":   {{Weight: 3000, Hops: []sr.NextHop{hop4}}, {Weight: 1000, Hops: []sr.NextHop{hop6}}},
		"3 2 ":   {{Weight: 1, Hops: []sr.NextHop{hop4}}, {Weight: 4, Hops: []sr.NextHop{hop4, hop6}}},
		"1 256 ": {{Weight: 1, Hops: []sr.NextHop{hop4}}, {Weight: 1 << 31, Hops: []sr.NextHop{hop6}}},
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

func FuzzRouteMessage(f *testing.F) {
	label, _ := known.labelMessage(nil, LabelOp{Create, 16, []sr.NextHop{hop4, hop6}})
	prefix, _ := known.prefixMessage(nil, PrefixOp{Create, netip.MustParsePrefix("::/0"), IPRoute{{hop4, 1}}})
	f.Add([]byte(label[unix.NLMSG_HDRLEN:]))
	f.Add([]byte(prefix[unix.NLMSG_HDRLEN:]))
	f.Fuzz(func(t *testing.T, body []byte) {
		_ = answer(unix.NLMSG_ERROR, body)
		if r := parseRoute(body, known); len(r.hops) > len(body)/8 {
			t.Fatalf("%d bytes gave %d next hops", len(body), len(r.hops))
		}
	})
}
