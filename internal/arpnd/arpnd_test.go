package arpnd

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"epe-agent/internal/epe"
)

var (
	ip       = netip.MustParseAddr
	theirMAC = mac{2, 0, 0, 0, 0, 2}
)

// A lan runs a Solicitor on a clock of its own, and has the members answer or not.
type lan struct {
	*Solicitor
	all []epe.Solicitation
	now time.Time
}

func newLAN(members int) *lan {
	l := &lan{Solicitor: New(func() {}), now: time.Unix(1e9, 0)}
	for i := range members {
		l.all = append(l.all, epe.Solicitation{Link: 1, Source: ip("10.0.0.1"), Target: netip.AddrFrom4([4]byte{10, 1, byte(i >> 8), byte(i)})})
	}
	l.retarget(l.all)
	return l
}

// run returns a letter for each solicitation: u for unicast, and b for broadcast.
func (l *lan) run(length time.Duration, answer bool) string {
	var sent strings.Builder
	for end := l.now.Add(length); l.now.Before(end); l.now = l.now.Add(tick) {
		for _, r := range l.due(l.now) {
			if sent.WriteByte(map[bool]byte{true: 'u', false: 'b'}[r.to == theirMAC]); answer {
				l.hear(message{neighbor{r.Link, r.Target}, theirMAC, true})
			}
		}
	}
	return sent.String()
}

func (l *lan) count() string {
	counts := map[bool]int{}
	for _, answers := range l.retarget(l.all) {
		counts[answers]++
	}
	return fmt.Sprint(counts[true], " answer, ", counts[false], " silent")
}

func TestAMemberIsAskedQuietlyAndGivenFourTries(t *testing.T) {
	l := newLAN(1)
	for _, step := range []struct {
		seconds    time.Duration
		answer     bool
		sent, then string
	}{
		{0, true, "", "0 answer, 0 silent"},
		{9, true, "buu", "1 answer, 0 silent"},
		{3, false, "uub", "1 answer, 0 silent"},
		{3, true, "b", "1 answer, 0 silent"},
		{5, false, "uubbb", "0 answer, 1 silent"},
		{22, false, "bb", "0 answer, 1 silent"},
	} {
		if sent := l.run(step.seconds*time.Second, step.answer); sent != step.sent || l.count() != step.then {
			t.Fatalf("%+v: it sent %q, and has %s", step, sent, l.count())
		}
	}
	// Its own request is no answer, and has it asked at once. An answer on another link is not its.
	l.hear(message{neighbor{1, l.all[0].Target}, theirMAC, false})
	l.hear(message{neighbor{2, l.all[0].Target}, theirMAC, true})
	if before := l.count(); before != "0 answer, 1 silent" || l.run(tick, true) != "b" || l.count() != "1 answer, 0 silent" {
		t.Errorf("it had %s, and has %s", before, l.count())
	}
}

func TestTheMostExitsThatMayBeConfiguredAreFoundSilentWithinTenSeconds(t *testing.T) {
	l := newLAN(5000)
	if l.run(4*time.Second, true); l.count() != "5000 answer, 0 silent" {
		t.Fatal(l.count())
	}
	if l.run(9*time.Second, false); l.count() != "0 answer, 5000 silent" {
		t.Error(l.count())
	}
}

func TestAnAgentThatWasHeldUpAccusesNobody(t *testing.T) {
	l := newLAN(1)
	l.run(time.Second, true)
	l.now = l.now.Add(time.Hour)
	if l.run(time.Second, false); l.count() != "1 answer, 0 silent" {
		t.Error(l.count())
	}
}
