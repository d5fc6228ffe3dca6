package show

import (
	"fmt"
	"time"

	"epe-agent/internal/status"
)

func probeFacts(p *status.Probe) string {
	if p.Paused {
		return "S-BFD paused, as the first segment leads nowhere"
	}
	facts := "S-BFD " + p.State
	if p.RoundTrip > 0 {
		facts += fmt.Sprintf(", round trip %.1f ms", float64(p.RoundTrip)/float64(time.Millisecond))
	}
	return facts + ", " + count(p.Failures, "failure", "failures")
}
