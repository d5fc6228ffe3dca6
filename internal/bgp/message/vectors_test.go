//go:build vectors

package message

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestOtherProjectsBytes(t *testing.T) {
	vector := func(name string) string {
		text, err := os.ReadFile(filepath.Join(os.Getenv("EPE_VECTORS"), "safi73-"+name+".hex"))
		if err != nil {
			t.Fatal(err)
		}
		return string(text)
	}
	const noTarget = "malformed: it has neither a route target"
	theirTunnel := sized("d0 17", 2, vector("tunnelencap-gobmp"))
	for _, test := range []struct {
		body  []byte
		wants []string
	}{
		{unhex(update(basics, forUs, reach(vector("nlri-v4-gobmp")), theirTunnel)),
			[]string{"2 color 99 to 10.0.0.13: pref 68 prio 128 bsid 900000", "w1 [100010 24001] w3 [100010 24013]" + fine}},
		{unhex(update(basics, forUs, sized("90 0e", 2, "0002 49 04 c0000264 00", vector("nlri-v6-gobmp")), theirTunnel)),
			[]string{"6 color 6 to 2001:420:ffff:1013::1:"}},
		{unhex(vector("update-exabgp-1"))[HeaderSize:], []string{"0 color 100 to 10.0.0.1: pref 100 prio 128 bsid 24000 S=false I=false", "w1 [16001]", noTarget}},
		{unhex(vector("update-exabgp-2"))[HeaderSize:], []string{"1 color 200 to 10.0.0.2: pref 200", `"my-policy" "primary"`, "srv6 {fc00::1", "w2 [fc00::1]", noTarget}},
		{unhex(vector("update-exabgp-3"))[HeaderSize:], []string{"0 color 300 to 10.0.0.3: pref 300 prio 128 bsid 0", "w1 [16001] w2 [16002]", noTarget}},
		{unhex(vector("update-exabgp-4"))[HeaderSize:], []string{"0 color 100 to 2001:db8::1: pref 100", "w1 [2001:db8:1::1]", noTarget}},
	} {
		got, err := decoder.Decode(test.body)
		if err != nil || len(got.Paths) != 1 {
			t.Fatalf("%q: got %+v, %v", test.wants, got, err)
		}
		for _, want := range test.wants {
			if !strings.Contains(describe(got.Paths[0]), want) {
				t.Errorf("%q is missing from %s", want, describe(got.Paths[0]))
			}
		}
		if path := got.Paths[0]; path.Color == 200 && path.Lists[0].Segments[0].SRv6.Behavior != 65 {
			t.Errorf("the segment is %#v, want behavior 65", path.Lists[0].Segments[0])
		}
	}
}
