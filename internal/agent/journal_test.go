package agent

import (
	"log/slog"
	"strings"
	"testing"
	"time"
)

func TestOneLineForEachChangeAndNoneWhileIdle(t *testing.T) {
	w := withPolicy(t, "16003")
	var log strings.Builder
	w.loop.log = slog.New(slog.NewTextHandler(&log, nil))
	for range 3 {
		w.now = w.now.Add(time.Hour)
		w.settle()
	}
	w.sessions[0].Established, w.sessions[0].State = false, "Idle"
	w.settle()
	w.settle()
	const want = `msg="SID is withdrawn, and forwards by its backup" label=80000 owner="peer-node 10.1.0.2 AS2" via="10.2.0.2 dev e2" reason="its BGP session is not established (FRR's state: Idle)"`
	if strings.Count(log.String(), "\n") != 1 || !strings.Contains(log.String(), want) {
		t.Errorf("the log is\n%s", &log)
	}
}
