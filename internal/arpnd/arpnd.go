// Package arpnd finds out whether next hops are there, by ARP (RFC 826) and by
// Neighbor Discovery (RFC 4861). The kernel's own neighbor table cannot tell: it
// asks only while traffic flows, and trusts an answer for up to 45 seconds.
package arpnd

import (
	"net/netip"
	"sync"
	"time"

	"epe-agent/internal/epe"
)

// A next hop that falls silent is found within interval + tries × retry, which is 7 seconds.
const (
	interval = 3 * time.Second
	retry    = time.Second
	tries    = 4
	// The first tries go to the address that last answered, as a broadcast reaches every
	// member of an exchange. The others find a router that has been replaced.
	unicastTries = 2
	// silentInterval is the wait between broadcasts for a next hop that stays silent.
	silentInterval = 10 * time.Second

	// At most burst solicitations go out in each tick.
	tick  = 100 * time.Millisecond
	burst = 500
)

// A mac is an Ethernet address. The zero mac stands for all who may have the target.
type mac [6]byte

// A message is what has been heard from a neighbor.
type message struct {
	neighbor
	mac    mac  // zero if it does not say
	answer bool // it was sent in reply to us
}

type neighbor struct {
	link    int
	address netip.Addr
}

type target struct {
	epe.Solicitation
	mac       mac
	sent, due time.Time
	// unanswered counts tries and not seconds, so that a pause of the agent's own
	// does not make a next hop look silent.
	unanswered int
	// answers means nothing until known is set.
	known, answers bool
}

// A Solicitor keeps soliciting next hops. It has no socket until there is one to solicit.
type Solicitor struct {
	changed func()
	running sync.WaitGroup

	mu      sync.Mutex
	targets map[neighbor]*target
	sockets *sockets
	stop    chan struct{}
}

// New returns a Solicitor that calls changed when a next hop starts or stops answering.
func New(changed func()) *Solicitor { return &Solicitor{changed: changed} }

// Solicit replaces the solicitations that are being sent. It returns whether each
// is answered, and leaves out those for which it is too early to tell.
func (s *Solicitor) Solicit(all []epe.Solicitation) (map[epe.Solicitation]bool, error) {
	answers := s.retarget(all)
	if len(all) == 0 {
		s.Close()
	} else if s.sockets == nil {
		return answers, s.start()
	}
	return answers, nil
}

func (s *Solicitor) retarget(all []epe.Solicitation) map[epe.Solicitation]bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	targets, answers := make(map[neighbor]*target, len(all)), make(map[epe.Solicitation]bool, len(all))
	for _, solicitation := range all {
		key := neighbor{solicitation.Link, solicitation.Target}
		t := s.targets[key]
		if t == nil {
			t = &target{}
		}
		if t.Solicitation, targets[key] = solicitation, t; t.known {
			answers[solicitation] = t.answers
		}
	}
	s.targets = targets
	return answers
}

func (s *Solicitor) start() error {
	sockets, err := openSockets()
	if err != nil {
		return err
	}
	stop := make(chan struct{})
	s.sockets, s.stop = sockets, stop
	s.running.Go(func() { sockets.readARP(s.hear) })
	s.running.Go(func() { sockets.readND(s.hear) })
	s.running.Go(func() {
		for ticks := time.Tick(tick); ; {
			sockets.send(s.due(time.Now()))
			select {
			case <-ticks:
			case <-stop:
				return
			}
		}
	})
	return nil
}

// Close stops soliciting. It and Solicit are for one goroutine.
func (s *Solicitor) Close() {
	if s.sockets != nil {
		close(s.stop)
		s.sockets.close()
		s.running.Wait()
		s.sockets = nil
	}
}

// A request is one solicitation to send.
type request struct {
	epe.Solicitation
	to mac
}

// due returns what to send now, and gives up on the next hops that have had their tries.
func (s *Solicitor) due(now time.Time) (requests []request) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, t := range s.targets {
		if now.Before(t.due) {
			continue
		}
		wait := retry
		if t.unanswered >= tries {
			s.conclude(t, false)
			wait = silentInterval
		}
		if len(requests) == burst {
			continue
		}
		r := request{Solicitation: t.Solicitation}
		if t.unanswered < unicastTries {
			r.to = t.mac
		}
		requests = append(requests, r)
		t.sent, t.due, t.unanswered = now, now.Add(wait), t.unanswered+1
	}
	return requests
}

func (s *Solicitor) hear(m message) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch t := s.targets[m.neighbor]; {
	case t == nil:
	case m.answer:
		if m.mac != (mac{}) {
			t.mac = m.mac
		}
		t.due, t.unanswered = t.sent.Add(interval), 0
		s.conclude(t, true)
	case !t.answers: // it is back, but only an answer shows that it hears us
		t.due = t.sent.Add(retry)
	}
}

func (s *Solicitor) conclude(t *target, answers bool) {
	if !t.known || t.answers != answers {
		t.known, t.answers = true, answers
		s.changed()
	}
}
