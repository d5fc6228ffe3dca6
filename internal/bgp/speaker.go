package bgp

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"

	"epe-agent/internal/bgp/message"
	"epe-agent/internal/neighbor"
)

// A Speaker runs one Peer for each neighbor that it is given a table for.
type Speaker struct {
	Sink Sink
	Log  *slog.Logger

	listeners Listeners
	running   sync.WaitGroup

	mu    sync.Mutex
	peers map[string]*runningPeer
	// started is set once the sessions that the process starts with have been made.
	started bool
}

type runningPeer struct {
	*Peer
	config neighbor.Config
	end    context.CancelCauseFunc
	ended  chan struct{}
}

// Publish sets which sessions there are, and what each is told. It restarts
// only the sessions whose settings have changed, and waits for none. Nil tables
// mean that the sessions are not known yet. Preserved says that the process has
// restarted, with the routes of the one before still in the kernel.
func (s *Speaker) Publish(tables map[neighbor.Config]*Table, preserved bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	start := Start{Restarted: preserved && !s.started, Preserved: preserved}
	s.started = s.started || tables != nil
	old := s.peers
	for _, peer := range old {
		if tables[peer.config] == nil {
			peer.end(errors.New("its configuration has changed or was removed"))
		}
	}
	s.peers = make(map[string]*runningPeer, len(tables))
	for config, table := range tables {
		before := old[config.Name]
		if before != nil && before.config == config {
			before.Publish(table)
			s.peers[config.Name] = before
			continue
		}
		ctx, end := context.WithCancelCause(context.Background())
		peer := &runningPeer{NewPeer(config, s.Sink, &s.listeners, start, s.Log), config, end, make(chan struct{})}
		peer.Publish(table)
		s.peers[config.Name] = peer
		s.running.Go(func() {
			defer close(peer.ended)
			if before != nil {
				<-before.ended
			}
			peer.Run(ctx)
		})
	}
}

// Status returns the state of the session with a neighbor.
func (s *Speaker) Status(name string) neighbor.Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	if peer := s.peers[name]; peer != nil {
		return peer.Status()
	}
	return neighbor.Status{State: "Idle", LastError: "waiting for FRR to give our AS and router ID"}
}

// Reset restarts the session with a neighbor.
func (s *Speaker) Reset(name string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	peer := s.peers[name]
	switch {
	case len(s.peers) == 0:
		return errors.New("the agent has no BGP session")
	case peer == nil:
		return fmt.Errorf("there is no controller %q; the sessions are with %s", name, strings.Join(slices.Sorted(maps.Keys(s.peers)), ", "))
	}
	peer.Reset()
	return nil
}

// Stop closes the sessions so that the controllers keep our routes.
func (s *Speaker) Stop() { s.stop(ErrRestart) }

// Shutdown closes the sessions so that the controllers drop our routes at once,
// graceful restart or not. Each gets a NOTIFICATION with the text as its shutdown message.
func (s *Speaker) Shutdown(text string) {
	s.stop(&message.Error{Notification: message.Shutdown(text), Reason: text})
}

func (s *Speaker) stop(cause error) {
	s.mu.Lock()
	for _, peer := range s.peers {
		peer.end(cause)
	}
	s.mu.Unlock()
	s.running.Wait()
}
