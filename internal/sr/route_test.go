package sr

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
)

func allUp(string) bool { return true }

func randomSet(r *rand.Rand) Route {
	route := Route{Sticky: true}
	for member := range 2 + r.IntN(12) {
		share := Share{Weight: float64(1 + r.IntN([]int{3, 20, 255}[r.IntN(3)]))}
		for link := range 1 + r.IntN(3) {
			share.Hops = append(share.Hops, NextHop{Link: fmt.Sprint(member), Gateway: netip.AddrFrom4([4]byte{10, byte(member), byte(link), 1})})
		}
		route.Shares = append(route.Shares, share)
	}
	return route
}

// worstError is the most, in percentage points, that a member's slots differ from its weight.
func worstError(shares []Share, hops []NextHop) (worst float64) {
	for _, s := range shares {
		mine := slices.DeleteFunc(slices.Clone(hops), func(h NextHop) bool { return !slices.Contains(s.Hops, h) })
		worst = max(worst, 100*math.Abs(float64(len(mine))/float64(len(hops))-s.Weight/TotalWeight(shares)))
	}
	return worst
}

func TestSetsAreWithinOnePointAndKeepTheirSlots(t *testing.T) {
	for seed := range uint64(500) {
		r := rand.New(rand.NewPCG(seed, 0))
		route, down := randomSet(r), map[string]bool{}
		up := func(link string) bool { return !down[link] }
		before, _, _ := route.Resolve(up, nil)
		for range 10 {
			member := fmt.Sprint(1 + r.IntN(len(route.Shares)-1))
			down[member] = !down[member]
			after, primary, err := route.Resolve(up, before)
			if worst := worstError(Live(route.Shares, up), after); err != nil || !primary || len(after) != stickySlots || worst > 1 {
				t.Fatalf("seed %d: %d slots, %.2f points off, %v", seed, len(after), worst, err)
			}
			if again, _, _ := route.Resolve(up, after); !slices.Equal(again, after) {
				t.Fatalf("seed %d: resolving again moves slots", seed)
			}
			for i := range after {
				if before[i] != after[i] && before[i].Link != member && after[i].Link != member && !forced(Live(route.Shares, up), before, member) {
					t.Errorf("seed %d: slot %d went from %v to %v when %s changed", seed, i, before[i], after[i], member)
				}
			}
			before = after
		}
	}
}

// A multihop peer may be behind the gateway of another member.
func TestMembersThatShareAHopAreResolvedOnce(t *testing.T) {
	for seed := range uint64(300) {
		r := rand.New(rand.NewPCG(seed, 0))
		route, down := randomSet(r), map[string]bool{}
		for _, s := range route.Shares[1:] {
			s.Hops[0] = route.Shares[r.IntN(2)].Hops[0]
		}
		up := func(link string) bool { return !down[link] }
		var hops []NextHop
		for range 10 {
			hops, _, _ = route.Resolve(up, hops)
			if again, _, _ := route.Resolve(up, hops); !slices.Equal(again, hops) {
				t.Fatalf("seed %d: resolving again moves slots", seed)
			}
			shares, off := Live(route.Shares, up), map[NextHop]float64{}
			for _, s := range shares {
				for _, hop := range s.Hops {
					off[hop] += stickySlots * s.Weight / TotalWeight(shares) / float64(len(s.Hops))
				}
			}
			for _, hop := range hops {
				off[hop]--
			}
			for hop, slots := range off {
				if math.Abs(slots) >= 2 {
					t.Fatalf("seed %d: %v is %.2f slots off", seed, hop, slots)
				}
			}
			member := fmt.Sprint(1 + r.IntN(len(route.Shares)-1))
			down[member] = !down[member]
		}
	}
}

// forced reports that the slots of the member that came or went cannot bring all
// the others within one point, and give a slot to each whose weight is worth one; or
// that it is worth less than a slot itself, so that its return leaves no trace.
func forced(shares []Share, before []NextHop, member string) bool {
	held := func(link string) float64 {
		return float64(len(slices.DeleteFunc(slices.Clone(before), func(h NextHop) bool { return h.Link != link })))
	}
	const point = stickySlots/100.0 - epsilon
	need, excess, room := 0.0, 0.0, 0.0
	for _, s := range shares {
		ideal, link := stickySlots*s.Weight/TotalWeight(shares), s.Hops[0].Link
		if link == member && ideal < 1 {
			return true
		}
		if link == member {
			room = math.Floor(ideal + point)
		} else {
			need += max(max(math.Ceil(ideal-point), min(math.Floor(ideal+epsilon), 1))-held(link), 0)
			excess += max(held(link)-math.Floor(ideal+point), 0)
		}
	}
	return need > held(member) || excess > room
}

// The limits are those measured on Linux 6.1.
func TestRoutesFitAsTheKernelSays(t *testing.T) {
	for _, test := range []struct {
		gateway      string
		labels, most int
	}{{"10.0.0.1", 0, 169}, {"2001:db8::1", 0, 127}, {"10.0.0.1", 3, 101}, {"2001:db8::1", 3, 84}, {"10.0.0.1", 10, 63}, {"2001:db8::1", 10, 56}} {
		route, gateway := Route{Sticky: true}, netip.MustParseAddr(test.gateway)
		for range test.most + 1 {
			gateway = gateway.Next()
			route.Shares = append(route.Shares, Share{1, []NextHop{{Link: "e", Gateway: gateway, Push: NewStack(make([]Label, test.labels)...)}}})
		}
		if _, _, err := route.Resolve(allUp, nil); err == nil || !strings.Contains(err.Error(), fmt.Sprint("at most ", test.most)) {
			t.Errorf("%+v: one too many gives %v", test, err)
		}
		route.Shares = route.Shares[1:]
		if hops, _, err := route.Resolve(allUp, nil); err != nil || len(slices.Compact(slices.SortedFunc(slices.Values(hops), NextHop.Compare))) != test.most {
			t.Errorf("%+v: the most gives %d hops, %v", test, len(hops), err)
		}
	}
}

func TestWeightsTakeTheFewestSlotsAndBackupsComeInOrder(t *testing.T) {
	a, b, c := NextHop{Link: "a"}, NextHop{Link: "b"}, NextHop{Link: "c"}
	route := Route{Shares: []Share{{30, []NextHop{a}}, {10, []NextHop{b}}}, Backups: [][]NextHop{{a, c}, {Lookup(DefaultVRF)}}}
	for down, want := range map[string]string{"": "aaab true", "a": "b true", "ab": "c false", "abc": "lo false", "abclo": " false"} {
		hops, primary, _ := route.Resolve(func(link string) bool { return !strings.Contains(down, link) }, nil)
		got := ""
		for _, h := range slices.SortedFunc(slices.Values(hops), NextHop.Compare) {
			got += h.Link
		}
		if got += fmt.Sprint(" ", primary); got != want {
			t.Errorf("with %q down: got %q, want %q", down, got, want)
		}
	}
}
