package bgp

import (
	"errors"
	"net"
	"time"

	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"epe-agent/internal/bgp/message"
	"epe-agent/internal/neighbor"
)

// send keeps the controller's table equal to ours until the session ends.
func (s *session) send() error {
	var keepalive <-chan time.Time
	if s.holdTime > 0 {
		ticker := time.NewTicker(s.holdTime / 3)
		defer ticker.Stop()
		keepalive = ticker.C
	}
	for family := range s.Families {
		if family != wire.RF_LS && !isLabeled(family) {
			if err := s.write(message.EndOfRIB(family)); err != nil {
				return err
			}
		}
	}
	e := message.NewEncoder(s.LocalAS, s.Internal, s.FourOctetAS, s.conn.LocalAddr().(*net.TCPAddr).AddrPort().Addr().Unmap())
	sent, sentEndOfRIB, refresh := &Table{}, false, false
	labeled := labeledSender{session: s, encoder: e}
	for {
		if err := labeled.send(s.table.Load()); err != nil {
			return err
		}
		if table := s.table.Load(); s.Families[wire.RF_LS] && (table != sent || refresh) {
			e.Difference(sent.Routes, table.Routes, refresh, func(update []byte) { _, _ = s.out.Write(update) })
			if table.Complete && !sentEndOfRIB {
				_, _ = s.out.Write(e.EndOfRIB())
				sentEndOfRIB = true
			}
			if err := s.flush(); err != nil {
				return err
			}
			sent, refresh = table, false
			s.update(func(status *neighbor.Status) { status.Sent = table.Routes })
		}
		select {
		case <-s.changed:
		case <-s.refresh:
			refresh = true
		case <-s.refreshLabeled:
			labeled.refresh = true
		case <-keepalive:
			if err := s.write(message.Keepalive()); err != nil {
				return err
			}
		case conn := <-s.incoming:
			if s.yieldsToNewConnection() && s.requeue(conn) {
				return errors.New("it connected again")
			}
			refuse(conn)
		case <-s.ctx.Done():
			return s.ctx.Err()
		}
	}
}
