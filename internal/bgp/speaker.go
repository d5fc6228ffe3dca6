package bgp

import (
	"context"
	"errors"
	"log/slog"
	"sync"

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
}

type runningPeer struct {
	*Peer
	config neighbor.Config
	end    context.CancelCauseFunc
	ended  chan struct{}
}

// Publish makes the sessions, and what each is told, those given. It restarts
// only the sessions whose settings have changed, and waits for none.
func (s *Speaker) Publish(tables map[neighbor.Config]*Table, preserved bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.peers
	for _, peer := range old {
		if tables[peer.config] == nil {
			peer.end(errors.New("its configuration changed"))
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
		peer := &runningPeer{NewPeer(config, s.Sink, &s.listeners, preserved, s.Log), config, end, make(chan struct{})}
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

// Stop closes the sessions so that the controllers keep our routes.
func (s *Speaker) Stop() {
	s.mu.Lock()
	for _, peer := range s.peers {
		peer.end(ErrRestart)
	}
	s.mu.Unlock()
	s.running.Wait()
}
