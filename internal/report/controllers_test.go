package report

import (
	"slices"
	"testing"

	"epe-agent/internal/advertise"
	"epe-agent/internal/neighbor"
)

func TestOnlyAFamilyThatWeWouldSendIsMissed(t *testing.T) {
	if missed := notTaken(neighbor.Status{}, advertise.Filter{}); missed != nil {
		t.Errorf("with nothing to export, %q are missed", missed)
	}
	missed := notTaken(neighbor.Status{LabeledIPv4: true}, advertise.Filter{PeerNode: true, LabeledUnicast: true})
	if !slices.Equal(missed, []string{"BGP-LS", "IPv6 labelled unicast"}) {
		t.Errorf("%q are missed", missed)
	}
}
