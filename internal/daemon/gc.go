package daemon

import (
	"os"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// A gcTuner gives memory back while the loop is idle. Go lets garbage grow to the
// size of the live heap, which makes a pass quick; but between passes there is
// only the garbage of polling FRR, and at an exchange that would double the
// agent's size for nothing. An operator's GOGC switches this off.
type gcTuner struct {
	idle   *time.Timer
	saving bool
}

const (
	idleAfter = 2 * time.Second
	// Below this, collecting more often would cost more CPU than it saves memory.
	worthSaving = 16 << 20
)

func newGCTuner() *gcTuner { return &gcTuner{idle: time.NewTimer(idleAfter)} }

// favourSpeed comes before a pass.
func (t *gcTuner) favourSpeed() {
	if t.saving {
		t.saving = false
		debug.SetGCPercent(100)
	}
}

// favourMemory comes when the loop has been idle for a while.
func (t *gcTuner) favourMemory() {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	if metrics.Read(live); live[0].Value.Uint64() > worthSaving && os.Getenv("GOGC") == "" {
		t.saving = true
		debug.SetGCPercent(20)
		go debug.FreeOSMemory()
	}
}
