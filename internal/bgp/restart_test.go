package bgp

import (
	"fmt"
	"testing"
)

func TestTheStatusHasTheNeighborsRestartCapability(t *testing.T) {
	for _, test := range []struct {
		name, capability, want string
		await                  bool
	}{
		{"none", "", "{false false 0s [] []}", false},
		{"no family", "40 02 0078", "{true false 2m0s [] []}", true},
		{"the R bit", "40 06 8078 0001 49 80", "{true true 2m0s [{true false}] [{true false}]}", false},
		{"the N bit is not the R bit", "40 0a 401e 0001 49 00 0002 01 80", "{true false 30s [{true false} {false true}] [{false true}]}", true},
		{"the last of two counts", "40 06 8078 0001 49 80  40 02 0001", "{true false 1s [] []}", true},
	} {
		c := start(t, &Table{}, nil)
		c.establish(openBody("0001", "005a", linkState, test.capability))
		c.event("up")
		if got := c.peer.Status().Restart; fmt.Sprint(got) != test.want || got.AwaitEndOfRIB() != test.await {
			t.Errorf("%s: got %v, await %v; want %s, await %v", test.name, got, got.AwaitEndOfRIB(), test.want, test.await)
		}
	}
}
