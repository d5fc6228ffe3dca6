package daemon

// stopProbing ends both halves of S-BFD. The kernel goes on forwarding through a
// restart, so headends are then told to keep their paths. In any other case the
// silence is true, and they should move.
func (d *Daemon) stopProbing() {
	d.initiator.Close()
	if whyStopping() == restart {
		d.reflector.SayAdminDown()
	}
	d.reflector.Close()
}
