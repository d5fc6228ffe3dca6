package config

import (
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"epe-agent/internal/policy"
	"epe-agent/internal/sr"
)

func TestProbeRules(t *testing.T) {
	c, err := load(t, minimal+`
[[sbfd.probe]]
color = [100, 200]
exit = true
[[sbfd.probe]]
endpoint = "2001:db8::3"
interval = "50ms"
multiplier = 5
hold-down = 0
restart-hold = "1m"
discriminator = "192.0.2.3"
reply-from = "192.0.2.13"
`)
	want := []policy.ProbeRule{{
		Colors: []sr.Color{100, 200}, Exit: true,
		ProbeTimers: policy.ProbeTimers{Interval: 100 * time.Millisecond, Multiplier: 3, HoldDown: 5 * time.Second, RestartHold: 10 * time.Second},
	}, {
		Endpoint: netip.MustParseAddr("2001:db8::3"), Discriminator: 0xc0000203, ReplyFrom: netip.MustParseAddr("192.0.2.13"),
		ProbeTimers: policy.ProbeTimers{Interval: 50 * time.Millisecond, Multiplier: 5, RestartHold: time.Minute},
	}}
	if err != nil || !reflect.DeepEqual(c.SBFD.Probes, want) {
		t.Errorf("got %+v, %v", c.SBFD.Probes, err)
	}
}

func TestBadSBFDKeys(t *testing.T) {
	for text, want := range map[string]string{
		"[sbfd]\nreflect = true":                         "name them in dataplane.core-interfaces",
		"[sbfd]\nsource = ['192.0.2.1', '192.0.2.2']":    "at most one address of each family",
		"[sbfd]\nsource = 'fe80::1'":                     "neither loopback nor link-local",
		"[[sbfd.probe]]\ninterval = 100":                 "a time from 10ms to 10s",
		"[[sbfd.probe]]\nmultiplier = 0":                 "from 1 to 255",
		"[[sbfd.probe]]\ncolor = []":                     "at least one colour",
		"[[sbfd.probe]]\ndiscriminator = 0":              "from 1 to 4294967295",
		"[[sbfd.probe]]\nexit = true\ndiscriminator = 7": "take one of the two keys out",
	} {
		if _, err := load(t, minimal+text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}
