package boot_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"epe-agent/internal/status"
)

// The arm64 package's binary runs on the host under qemu-user, in a network
// namespace of its own. That shows that it starts and answers, not that it forwards.
func TestTheARM64BinaryStarts(t *testing.T) {
	dir := t.TempDir()
	onHost(t, `scripts/need qemu-user; make package ARCHES=arm64 FORMATS=deb; dpkg-deb -x build/packages/*_arm64.deb "$1"`, dir)
	binary, config, socket := filepath.Join(dir, "usr/bin/epe-agent"), filepath.Join(dir, "config.toml"), filepath.Join(dir, "socket")
	contains(t, onHost(t, `qemu-aarch64 "$1" version`, binary), "arm64)")

	text := fmt.Sprintf("state-dir = %q\nsocket = %q\nfrr.vty-dir = %[1]q\nmetrics.listen = \"\"\ncounters.enable = false\n%[3]s", dir, socket, firstConfig)
	if err := os.WriteFile(config, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	agent := exec.CommandContext(t.Context(), "unshare", "--map-root-user", "--net", "qemu-aarch64", binary, "run", "--config", config)
	agent.Stderr = t.Output()
	if err := agent.Start(); err != nil {
		t.Fatal(err)
	}
	for start := time.Now(); ; time.Sleep(50 * time.Millisecond) {
		report, err := status.Client(socket).Report(t.Context(), status.Controllers)
		if err == nil && strings.Contains(fmt.Sprint(report.Faults), "waiting for FRR") { // so the loop has run
			break
		}
		if time.Since(start) > time.Minute {
			_ = agent.Process.Kill()
			t.Fatalf("the report is %+v, %v; the agent ended with %v", report, err, agent.Wait())
		}
	}
	_ = agent.Process.Signal(syscall.SIGTERM)
	if err := agent.Wait(); err != nil {
		t.Fatalf("the agent ended with %v", err)
	}
}
