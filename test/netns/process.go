package netns

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// Try runs a command in the node, and returns what it printed.
func (n *Node) Try(args ...string) (string, error) { return n.feed("", args...) }

func (n *Node) feed(input string, args ...string) (string, error) {
	var out, errs bytes.Buffer
	// A command that should have failed may run on as a daemon, and must not hang the lab.
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.Dir = strings.NewReader(input), &out, &errs, n.Dir
	if err := n.Do(cmd.Run); err != nil {
		return out.String() + errs.String(), fmt.Errorf("%s: %s: %w\n%s%s%s", n.Name, strings.Join(args, " "), err, input, &out, &errs)
	}
	return out.String(), nil
}

// Run runs a command that must succeed.
func (n *Node) Run(args ...string) string {
	n.Helper()
	out, err := n.Try(args...)
	n.Must(err)
	return out
}

// Shell runs a script that must succeed.
func (n *Node) Shell(script string) string {
	n.Helper()
	return n.Run("sh", "-ec", script)
}

// IP runs commands of ip(8).
func (n *Node) IP(commands ...string) {
	n.Helper()
	_, err := n.feed(strings.Join(commands, "\n")+"\n", "ip", "-batch", "-")
	n.Must(err)
}

// A Process is a daemon in a node.
type Process struct {
	*exec.Cmd
	log     string
	done    chan struct{}
	changed bool // it has been configured or frozen since it started
}

// Start starts a daemon, which is killed when the test ends. Its output is
// shown if the test fails.
func (n *Node) Start(args ...string) *Process {
	n.Helper()
	p := &Process{Cmd: exec.Command(args[0], args[1:]...), done: make(chan struct{})}
	log, err := os.CreateTemp(n.Dir, filepath.Base(args[0])+"-*.log")
	n.Must(err)
	p.log, p.Stdout, p.Stderr, p.Dir = log.Name(), log, log, n.Dir
	p.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // out of reach of Ctrl-C in the lab's shell
	n.Must(n.Do(p.Start))
	n.Must(log.Close())
	go func() {
		_ = p.Wait() // ProcessState has it
		close(p.done)
	}()
	n.Cleanup(func() {
		p.Stop(syscall.SIGKILL)
		if text := p.Log(); n.Failed() && text != "" {
			n.Logf("%s on %s:\n%s", args[0], n.Name, text[max(len(text)-6000, 0):])
		}
	})
	n.daemons[args[0]] = p
	return p
}

// Daemon returns the daemon of that name that was started last.
func (n *Node) Daemon(name string) *Process { return n.daemons[name] }

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(signal syscall.Signal) {
	if signal == syscall.SIGSTOP {
		p.changed = true
	}
	_ = p.Process.Signal(signal)
}

// Stop sends a signal and waits for the process to end.
func (p *Process) Stop(signal syscall.Signal) {
	p.Signal(signal)
	<-p.done
}

// Log returns all that the process has printed.
func (p *Process) Log() string {
	text, _ := os.ReadFile(p.log)
	return string(text)
}
