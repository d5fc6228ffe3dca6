package netns

import (
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"epe-agent/internal/sr"
	"epe-agent/internal/status"
)

// An Agent is the real epe-agent on a node.
type Agent struct {
	*Node
	Process  *Process
	StateDir string
	Path     string // of its configuration
}

// Agent writes a configuration for an agent, and does not start it.
func (n *Node) Agent(config string) *Agent {
	n.Helper()
	a := &Agent{Node: n, StateDir: filepath.Join(n.Dir, "state")}
	a.Rewrite(config)
	n.agent = a
	return a
}

func (a *Agent) socket() string { return filepath.Join(a.Dir, "control.sock") }

// Client is the agent's control socket.
func (a *Agent) Client() status.Client { return status.Client(a.socket()) }

// Rewrite replaces the configuration file, adding the node's own paths.
func (a *Agent) Rewrite(config string) {
	a.Helper()
	if !strings.Contains(config, "[frr]\n") {
		config += "\n[frr]\n"
	}
	config = strings.Replace(config, "[frr]\n", fmt.Sprintf("[frr]\nvty-dir = %q\n", a.VtyDir()), 1)
	a.Path = a.Write("config.toml", fmt.Sprintf("state-dir = %q\nsocket = %q\n%s", a.StateDir, a.socket(), config))
}

// Launch starts the agent and waits until it answers.
func (a *Agent) Launch() *Agent {
	a.Helper()
	a.Process = a.Start("epe-agent", "run", "--config", a.Path)
	a.Await("the agent answers", func(*status.Report) bool { return true })
	return a
}

// Command runs a command of the agent's, and returns what it printed.
func (a *Agent) Command(args ...string) (string, error) {
	return a.Try(append([]string{"epe-agent", "--config", a.Path}, args...)...)
}

// Show runs a command that must succeed.
func (a *Agent) Show(args ...string) string {
	a.Helper()
	out, err := a.Command(args...)
	a.Must(err)
	return out
}

// Reload applies a new configuration.
func (a *Agent) Reload(config string) {
	a.Helper()
	a.Rewrite(config)
	a.Show("reload")
}

// Await waits for a report that satisfies done, and returns it.
func (a *Agent) Await(what string, done func(*status.Report) bool) (r *status.Report) {
	a.Helper()
	a.Until(what, func() (err error) {
		r, err = a.Client().Report(context.Background(), status.SIDs, status.Peers, status.Controllers, status.Policies)
		if err == nil && !done(r) {
			err = fmt.Errorf("the report is %.12000s", fmt.Sprintf("%+v", *r))
		}
		return err
	})
	return r
}

// Report returns the agent's state.
func (a *Agent) Report() *status.Report {
	a.Helper()
	return a.Await("the agent answers", func(*status.Report) bool { return true })
}

// SID waits until the SID that show calls peer is in a state, and returns it.
func (a *Agent) SID(peer, state string) status.SID {
	a.Helper()
	match := func(sid status.SID) bool { return sid.Peer == peer && sid.State == state }
	r := a.Await(peer+" is "+state, func(r *status.Report) bool { return slices.ContainsFunc(r.SIDs, match) })
	return r.SIDs[slices.IndexFunc(r.SIDs, match)]
}

// Label waits until a SID forwards to its own exit, and returns its label.
func (a *Agent) Label(peer string) sr.Label {
	a.Helper()
	return a.SID(peer, status.Primary).Label
}

// AwaitProblem waits for a fault or a warning that contains text.
func (a *Agent) AwaitProblem(text string) {
	a.Helper()
	a.Await("the agent says "+text, func(r *status.Report) bool {
		return strings.Contains(strings.Join(slices.Concat(r.Faults, r.Warnings), "\n"), text)
	})
}
