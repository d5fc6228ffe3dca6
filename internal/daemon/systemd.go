package daemon

import (
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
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
