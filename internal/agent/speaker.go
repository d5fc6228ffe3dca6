package agent

import (
	"context"
	"errors"
	"log/slog"
	"sync"

	"epe-agent/internal/bgp"
)

// sessions is the Speaker that really speaks.
type sessions struct {
	sink      bgp.Sink
	log       *slog.Logger
	listeners bgp.Listeners
	running   sync.WaitGroup

	mu    sync.Mutex
	peers map[string]*session
}

type session struct {
	*bgp.Peer
	config bgp.Config
	end    context.CancelCauseFunc
	ended  chan struct{}
}

// Publish implements Speaker. It restarts only the sessions whose settings have
// changed, and waits for none.
func (s *sessions) Publish(tables map[bgp.Config]*bgp.Table, preserved bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.peers
	for _, peer := range old {
		if tables[peer.config] == nil {
			peer.end(errors.New("its configuration changed"))
		}
	}
	s.peers = make(map[string]*session, len(tables))
	for config, table := range tables {
		before := old[config.Name]
		if before != nil && before.config == config {
			before.Publish(table)
			s.peers[config.Name] = before
			continue
		}
		ctx, end := context.WithCancelCause(context.Background())
		peer := &session{bgp.NewPeer(config, s.sink, &s.listeners, preserved, s.log), config, end, make(chan struct{})}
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

// Status implements Speaker.
func (s *sessions) Status(name string) bgp.Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	if peer := s.peers[name]; peer != nil {
		return peer.Status()
	}
	return bgp.Status{State: "Idle", LastError: "waiting for FRR to give our AS and router ID"}
}

// stop closes the sessions so that the controllers keep our routes.
func (s *sessions) stop() {
	s.mu.Lock()
	for _, peer := range s.peers {
		peer.end(bgp.ErrRestart)
	}
	s.mu.Unlock()
	s.running.Wait()
}
