package agent

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"epe-agent/internal/fib"
	"epe-agent/internal/sr"
)

// traffic is the model's counting program, and the packets that it has seen.
type traffic struct {
	counted bool // whether the agent has the program
	held    map[sr.Label]sr.HeldTraffic
	// promised holds the time until which a label must keep its backup.
	promised map[sr.Label]time.Time
}

func (w *world) startCounters() Counters {
	w.held, w.promised = map[sr.Label]sr.HeldTraffic{}, map[sr.Label]time.Time{}
	if !w.counted {
		return nil
	}
	return &w.traffic
}

// countAgain lets the holds end that last only because nothing is counted.
func (w *world) countAgain() {
	if !w.counted {
		w.counted = true
		w.kill()
	}
}

func (t *traffic) Track(labels []sr.Handling) error {
	held := map[sr.Label]sr.HeldTraffic{}
	for _, h := range labels {
		if h.Held {
			held[h.Label] = t.held[h.Label]
		}
	}
	t.held = held
	return nil
}

func (t *traffic) HeldTraffic() (map[sr.Label]sr.HeldTraffic, error) { return maps.Clone(t.held), nil }
func (*traffic) Attach(map[string]sr.Link, []string, bool) error     { return nil }
func (*traffic) Hidden() error                                       { return nil }
func (*traffic) LimitDropped(int) error                              { return nil }

// withdrawnLabels returns the peering labels whose exits are configured and lost.
func (w *world) withdrawnLabels() (labels []sr.Label) {
	if w.loop == nil || w.loop.last == nil || w.loop.last.Plan == nil {
		return nil
	}
	for _, s := range w.loop.last.Plan.SIDs {
		if s.Label != 0 && !s.InUse() && s.Configured && s.Owner.Kind != sr.BindingSID {
			labels = append(labels, s.Label)
		}
	}
	slices.Sort(labels)
	return labels
}

// sendPackets has a headend use a label that has lost its exit, and checks
// promise 7: whether the packets get a backup, loop or are dropped, the agent says so.
func sendPackets(w *world) any {
	labels := w.withdrawnLabels()
	if len(labels) == 0 || !w.quiet || w.risk > 0 {
		return "no packets"
	}
	label := pick(w, labels...)
	forwards := w.kernel.labels[label].Protocol == fib.Protocol
	loops := forwards && w.random.IntN(4) == 0
	counts := w.held[label]
	if loops {
		counts.Looped += 30
	} else if counts.Fresh++; forwards {
		w.promised[label] = w.now.Add(hold)
	}
	if w.counted {
		w.held[label] = counts
		w.settle()
		if said := fmt.Sprint(w.loop.last.Problems()); !strings.Contains(said, fmt.Sprintf("label %d of", label)) {
			w.violated("promise 7: label %d has traffic and no exit, and the agent says only %s", label, said)
		}
	}
	return fmt.Sprintf("packets under %d; they loop: %v", label, loops)
}

// checkHolds checks that a withdrawn label is held for backup-hold after its last packet.
func (w *world) checkHolds() {
	withdrawn := w.withdrawnLabels()
	for label, until := range w.promised {
		if !slices.Contains(withdrawn, label) || !w.now.Before(until) && w.counted {
			delete(w.promised, label)
		} else if !w.loop.last.Plan.ByLabel[label].Routed {
			w.violated("promise 7: label %d has lost its backup, which its traffic needs until %s", label, until)
		}
	}
}
