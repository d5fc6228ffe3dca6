package rib

import (
	"fmt"
	"net/netip"
	"testing"

	"epe-agent/internal/policy"
	"epe-agent/internal/prefixmap"
	"epe-agent/internal/sr"
)

var ip = netip.MustParseAddr

var unlimited = Limits{Paths: 100, Routes: 100}

func path(color sr.Color) *policy.CandidatePath {
	return &policy.CandidatePath{Key: policy.Key{Color: color, Endpoint: ip("192.0.2.9")}, Origin: policy.FromBGP, Controller: "x"}
}

func routes(prefixes ...string) Update {
	r := Routes{Intent: policy.NewIntent(ip("192.0.2.9"), policy.ColorCommunity{Color: 1})}
	for _, p := range prefixes {
		r.Prefixes = append(r.Prefixes, netip.MustParsePrefix(p))
	}
	return Update{Routes: []Routes{r}}
}

// prefixesOf lists the prefixes of the table's first group.
func prefixesOf(table *Table) string {
	prefixes, _ := (&RIB{table: table}).Prefixes(table.Groups()[0], true)
	return fmt.Sprint(prefixes)
}

func TestGuardedAddressesAreNotCaptured(t *testing.T) {
	table := NewTable()
	table.Apply("x", routes("0.0.0.0/0", "10.0.0.0/24", "10.0.0.0/25", "10.0.0.128/25"), unlimited)
	connected := netip.MustParsePrefix("10.0.0.0/24")
	for _, test := range []struct {
		match sr.Match
		want  string
	}{
		{sr.Match{Prefix: connected}, "[0.0.0.0/0 10.0.0.128/25]"},
		{sr.Match{}, "[10.0.0.128/25]"},
		{sr.Match{Prefix: connected, Ours: true}, "[10.0.0.128/25]"},
		{sr.Match{Prefix: netip.MustParsePrefix("10.0.0.2/32")}, "[0.0.0.0/0 10.0.0.0/24 10.0.0.0/25 10.0.0.128/25]"},
	} {
		table.routes.setGuarded(map[sr.Target]sr.Match{{VRF: sr.DefaultVRF, Address: ip("10.0.0.2")}: test.match})
		if got := prefixesOf(table); got != test.want {
			t.Errorf("with the route %v: got %v, want %s", test.match, got, test.want)
		}
	}
}

func TestLimitsAndStaleRoutes(t *testing.T) {
	table, limits := NewTable(), Limits{Paths: 1, Routes: 2}
	u := routes("10.1.0.0/16", "10.2.0.0/16", "10.3.0.0/16")
	u.Paths = []*policy.CandidatePath{path(1), path(2)}
	table.Apply("x", u, limits)
	if got := table.Usage("x"); got != (Usage{Paths: 1, Routes: 2, Refused: 2}) {
		t.Errorf("over the limits: %+v", got)
	}
	table.routes.changed = prefixmap.Set{}
	table.forgetRefusals("x")
	table.MarkStale("x", Family{})
	table.MarkStale("x", Family{Paths: true})
	if table.routes.changed.Len() > 0 || !table.Entries()[0].Stale {
		t.Error("marking routes stale changed their group, or did not mark the path")
	}
	table.Apply("x", routes("10.2.0.0/16"), limits)
	table.Sweep("x", Family{})
	if prefixesOf(table) != "[10.2.0.0/16]" || table.Usage("x") != (Usage{Paths: 1, Routes: 1}) {
		t.Errorf("after the sweep: %v, %+v", prefixesOf(table), table.Usage("x"))
	}
}
