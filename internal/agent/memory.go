package agent

import (
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// A thrift gives memory back while the loop rests. Go lets garbage grow to the
// size of the live heap, which makes a pass quick; but between passes there is
// only the garbage of polling FRR, and at an exchange that would double the
// agent's size for nothing. An operator's GOGC switches this off.
type thrift struct {
	rested *time.Timer
	saving bool
}

const (
	restedAfter = 2 * time.Second
	// Below this, collecting more often would cost more CPU than it saves memory.
	worthSaving = 16 << 20
)

func newThrift() *thrift { return &thrift{rested: time.NewTimer(restedAfter)} }

// spend comes before a pass.
func (t *thrift) spend() {
	if t.saving {
		t.saving = false
		debug.SetGCPercent(100)
	}
}

// save comes when rested fires.
func (t *thrift) save() {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	if metrics.Read(live); live[0].Value.Uint64() > worthSaving && os.Getenv("GOGC") == "" {
		t.saving = true
		debug.SetGCPercent(20)
		go debug.FreeOSMemory()
	}
}
