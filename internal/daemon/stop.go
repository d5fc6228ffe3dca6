package daemon

import (
	"os"
	"path/filepath"
)

// A stopReason says why the agent is stopping, and so whether its routes will go on forwarding.
type stopReason int

const (
	restart  stopReason = iota // the routes stay in the kernel for the next agent
	removal                    // the package is being removed, and the routes with it
	shutdown                   // the router is going down
)

// whyStopping tells the reasons apart, which SIGTERM alone cannot. Before the
// signal, the package's removal script or the unit's ExecStop leaves a marker in
// the unit's runtime directory. systemd deletes that directory when the agent
// has stopped, so a marker never speaks for a later stop.
func whyStopping() stopReason {
	dir := os.Getenv("RUNTIME_DIRECTORY")
	marked := func(name string) bool {
		_, err := os.Lstat(filepath.Join(dir, name))
		return dir != "" && err == nil
	}
	switch {
	case marked("removal"):
		return removal
	case marked("shutdown"):
		return shutdown
	default:
		return restart
	}
}

// stopSessions closes the BGP sessions. Controllers may keep our SIDs by
// graceful restart only if the routes behind them stay.
func (d *Daemon) stopSessions() {
	var text string
	switch whyStopping() {
	case restart:
		d.speaker.Stop()
		return
	case removal:
		text = "epe-agent is being removed"
	case shutdown:
		text = "the router is shutting down"
	}
	d.log.Info("withdrawing everything from the controllers", "reason", text)
	d.speaker.Shutdown(text)
}

// stopProbing ends both halves of S-BFD. The kernel goes on forwarding through a
// restart, so headends are then told to keep their paths. In any other case
// forwarding ends too, so the reflector just falls silent and they move.
func (d *Daemon) stopProbing() {
	d.initiator.Close()
	if whyStopping() == restart {
		d.reflector.SayAdminDown()
	}
	d.reflector.Close()
}
