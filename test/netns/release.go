package netns

import (
	"os"

	"epe-agent/internal/status"
	"epe-agent/test/netns/machine"
)

// LaunchLastRelease is Launch with the last release's binary. A later Launch
// on the same Agent is an upgrade, and the reverse is a roll-back.
func (a *Agent) LaunchLastRelease() *Agent {
	a.Helper()
	if _, err := os.Stat(machine.LastReleaseBinary); err != nil {
		a.Fatalf("the last release was not built, for the reason given before the lab started: %v", err)
	}
	a.Process = a.Start(machine.LastReleaseBinary, "run", "--config", a.Path)
	a.Await("the last release answers", func(*status.Report) bool { return true })
	return a
}

// CommandOfLastRelease is Command with the last release's binary.
func (a *Agent) CommandOfLastRelease(args ...string) (string, error) {
	return a.Try(append([]string{machine.LastReleaseBinary, "--config", a.Path}, args...)...)
}
