package prefixmap

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"

	"epe-agent/internal/sr"
)

func TestAMapAgreesWithGosOwn(t *testing.T) {
	var all []sr.Destination
	for _, vrf := range []string{sr.DefaultVRF, "red"} {
		for _, prefix := range []string{"0.0.0.0/0", "10.0.0.0/8", "10.0.0.0/24", "255.255.255.255/32", "::/0", "a00::/8", "2001:db8::1/128"} {
			all = append(all, sr.Destination{VRF: vrf, Prefix: netip.MustParsePrefix(prefix)})
		}
	}
	random, want := rand.New(rand.NewPCG(1, 0)), map[sr.Destination]bool{}
	var got Set
	for range 2000 {
		d, value := all[random.IntN(len(all))], random.IntN(2) == 0
		if random.IntN(2) == 0 {
			got.Set(d, value)
			want[d] = value
		} else {
			got.Delete(d)
			delete(want, d)
		}
		v, ok := got.Get(d)
		if _, has := want[d]; ok != has || v != want[d] || got.Len() != len(want) || !maps.Equal(maps.Collect(got.All), want) {
			t.Fatalf("after changing %s: got %v, want %v", d, maps.Collect(got.All), want)
		}
		var popped []sr.Destination
		for q := NewQueue(&got); q.Len() > 0; {
			popped = append(popped, q.Pop())
		}
		if !slices.Equal(popped, slices.DeleteFunc(slices.Clone(all), func(d sr.Destination) bool { return !got.Has(d) })) {
			t.Fatalf("the queue of %v gave %v", want, popped)
		}
	}
}
