package agent

import (
	"fmt"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"epe-agent/internal/bgp"
	"epe-agent/internal/status"
)

// A notifier keeps systemd informed. Only the loop's goroutine uses it, so the
// watchdog fires if the loop hangs. Without systemd it does nothing.
type notifier struct {
	watchdog <-chan time.Time
	status   string
	last     time.Time
}

func newNotifier() *notifier {
	n := &notifier{}
	if timeout, _ := daemon.SdWatchdogEnabled(false); timeout > 0 {
		n.watchdog = time.Tick(min(timeout/4, 5*time.Second))
	}
	return n
}

// alive reports readiness, life and the status line.
func (n *notifier) alive(status string) {
	if status != n.status || time.Since(n.last) > 100*time.Millisecond {
		n.status, n.last = status, time.Now()
		_, _ = daemon.SdNotify(false, daemon.SdNotifyReady+"\n"+daemon.SdNotifyWatchdog+"\nSTATUS="+status)
	}
}

func (*notifier) stopping() { _, _ = daemon.SdNotify(false, daemon.SdNotifyStopping) }

// summary is the status line.
func (p *pass) summary(speaker Speaker) string {
	states, connected := map[string]int{}, 0
	for _, s := range p.segments {
		states[s.state()]++
	}
	for _, c := range p.config.Controllers {
		if speaker.Status(c.Session.Name).State == bgp.Established {
			connected++
		}
	}
	line := fmt.Sprintf("SIDs: %d up, %d on backup; controllers: %d of %d up", states[status.Primary], states[status.Backup], connected, len(p.config.Controllers))
	if faults := p.allFaults(); len(faults) > 0 {
		line += "; " + faults[0]
	}
	return line
}
