package config

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"epe-agent/internal/rib"
)

func TestTheKeysOfTheSessionWithBGPD(t *testing.T) {
	key := filepath.Join(t.TempDir(), "key")
	if err := os.WriteFile(key, []byte("secret\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	c, err := Parse("test", fmt.Appendf(nil, "headend = { frr-routes = true, frr-port = 1179, frr-password-file = %q, max-frr-routes = 7 }\ncontroller.address = \"192.0.2.100\"", key))
	if err != nil {
		t.Fatal(err)
	}
	if s := c.FRRRoutes.Session; s.Remote.String() != "[::1]:1179" || s.Password != "secret" || c.RIB().Senders[rib.FRR].Routes != 7 {
		t.Errorf("got %+v", c.FRRRoutes)
	}
}
