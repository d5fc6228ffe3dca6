package config

import (
	"strings"
	"testing"
)

func TestARefusedTimeIsGivenItsRangeAsTheFileWouldHaveIt(t *testing.T) {
	for text, want := range map[string]string{
		"[headend]\nrepair-time = \"90s\"":  "from 0s to 1m,",
		"[frr]\nstale-time = 0":             "from 1s to 365d,",
		"[[controller]]\nrestart-time = -1": "from 0s to 4095s,",
	} {
		if _, err := load(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", text, err, want)
		}
	}
}

func TestADescriptionMayBeEmpty(t *testing.T) {
	if _, err := load(t, `controller = { address = "192.0.2.100" }
exit = { address = "192.0.2.50", asn = 2, description = "" }`); err != nil {
		t.Error(err)
	}
}
