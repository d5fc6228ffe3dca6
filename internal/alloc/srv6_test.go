package alloc

import (
	"bytes"
	"net/netip"
	"os"
	"strings"
	"testing"

	"epe-agent/internal/sr"
)

func poolWithLocator(locator string) *Pool {
	p := pool(199)
	p.Locator.Prefix = netip.MustParsePrefix(locator)
	return p
}

func binding(color sr.Color, endpoint string) sr.Claim {
	return sr.Claim{Owner: sr.Owner{Kind: sr.BindingSID, Color: color, Address: netip.MustParseAddr(endpoint)}, SRv6: true}
}

func TestTheStoreHasFormat2OnlyWhileItHoldsAnSRv6SID(t *testing.T) {
	format2, err := os.ReadFile("testdata/labels-v2.json")
	if err != nil {
		t.Fatal(err)
	}
	disk, p := &memory{data: fixture(t)}, poolWithLocator("fc00:1:0:b::/64")
	dynamic, specified := binding(100, "192.0.2.9"), binding(200, "2001:db8::9") // the first has a label too
	specified.PinSRv6 = netip.MustParseAddr("fc00:1:0:b::100")
	a, _ := Load(disk)
	for _, claim := range []sr.Claim{dynamic, specified} {
		if _, err := a.Assign(claim, p); err != nil {
			t.Fatal(err)
		}
	}
	if err := a.Save(); err != nil || !bytes.Equal(disk.data, format2) {
		t.Fatalf("with SRv6 SIDs, the store is\n%s%v", disk.data, err)
	}

	if a, err = Load(&memory{data: format2}); err != nil {
		t.Fatal(err)
	}
	a.disk = disk
	for want, got := range map[string]sr.SID{
		"80003": a.Bound(dynamic.Owner, false, p), "fc00:1:0:b:8000::": a.Bound(dynamic.Owner, true, p), "fc00:1:0:b::100": a.Bound(specified.Owner, true, p),
	} {
		if got.String() != want || !a.Synced(got) {
			t.Errorf("got %s, want %s", got, want)
		}
		if got.IsSRv6() {
			if _, err := a.Release(got); err != nil {
				t.Fatal(err)
			}
		}
	}
	if !bytes.Equal(disk.data, fixture(t)) {
		t.Errorf("without them again, it is\n%s", disk.data)
	}

	mislabelled := bytes.Replace(format2, []byte(`"version":2`), []byte(`"version":1`), 1)
	if _, err := Load(&memory{data: mislabelled}); err == nil || !strings.Contains(err.Error(), "no valid label") {
		t.Errorf("format 1 with an SRv6 SID gives %v", err)
	}
}

func TestAnSRv6SIDFollowsTheLocator(t *testing.T) {
	a, _ := Load(&memory{})
	claim := binding(1, "::")
	first, _ := a.Assign(claim, poolWithLocator("fc00:1::/44"))
	second, _ := a.Assign(claim, poolWithLocator("fc00:2::/32"))
	if old, _ := a.Record(first); first.String() != "fc00:1:8::" || second.String() != "fc00:2:8001::" || !old.Retired {
		t.Errorf("it was %+v, and is %s", old, second)
	}
}

func TestAFullLocatorLeavesTheLabelsAlone(t *testing.T) {
	a, _ := Load(&memory{})
	p := poolWithLocator("fc00::/112")
	for color := range sr.Color(firstFunction) {
		if _, err := a.Assign(binding(color, "::"), p); err != nil {
			t.Fatal(err)
		}
	}
	if sid, err := a.Assign(binding(firstFunction, "::"), p); sid.IsSet() || !strings.Contains(err.Error(), "all 32768 dynamic SIDs of the locator fc00::/112") {
		t.Errorf("one more gets %s, %v", sid, err)
	}
	if label, err := assign(a, set("a"), p); label != 100 {
		t.Errorf("a set gets %d, %v", label, err)
	}
}
